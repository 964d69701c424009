import numpy as np
import pytest

import confoundreg as cr
from confoundreg.exceptions import OptionError


@pytest.fixture(scope="module")
def larger():
    sim = cr.datasets.make_confounded(300, 150, 15, 3, rng=0)
    return cr.ConfoundedOLS.from_formula("y ~ .", sim.data)


def test_a_sound_fit_calibrates_well(larger):
    found = larger.fit().calibrate(reps=150)
    assert found.fdr < 0.1 + 3 * found.fdr_se
    assert found.coverage == pytest.approx(0.95, abs=0.02)
    assert found.size == pytest.approx(0.05, abs=0.01)
    assert found.power > 0.5
    assert not found.trouble


def test_too_few_factors_are_reported(larger):
    found = larger.fit("decorrelate", n_factors=1).calibrate(reps=30)
    assert found.n_factors == 3
    assert found.trouble


def test_too_few_factors_on_the_hiv_design_are_reported(shared):
    data = cr.datasets.load_hiv("3TC", shared / "data/hiv").data
    x = data.drop(columns="y")
    x = ((x - x.mean()) / x.std()).to_numpy()
    rng, top = np.random.default_rng(0), np.linalg.svd(x, full_matrices=False)[0][:, :3]
    y = 0.3 * x[:, rng.choice(524, 20, replace=False)].sum(axis=1) + rng.standard_normal(629)
    model = cr.ConfoundedOLS(y + 2 * np.sqrt(629) * top.sum(axis=1), x)
    paper, defaults = model.fit("decorrelate").calibrate(reps=16), model.fit().calibrate(reps=60)
    assert paper.trouble
    assert paper.fdr > 0.3
    assert not defaults.trouble


def test_heteroskedasticity_is_reported_and_robust_errors_cure_it():
    rng = np.random.default_rng(0)
    spread = np.exp(0.6 * rng.standard_normal((500, 1)))
    x = spread * rng.standard_normal((500, 150))
    model = cr.ConfoundedOLS(
        0.4 * x[:, :10].sum(axis=1) + spread[:, 0] * rng.standard_normal(500), x
    )
    plain, robust = (
        model.fit(n_factors=0, cov_type=c).calibrate(reps=60) for c in ("nonrobust", "HC3")
    )
    assert plain.trouble
    assert not robust.trouble


def test_calibration_is_seeded_and_takes_planted_signals(res):
    first, second = (res.calibrate(reps=8, rng=1, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert vars(first) == vars(second)
    assert first.size != res.calibrate(reps=8, rng=2).size
    planted = res.calibrate(reps=8, params={"x1": 5.0})
    assert (planted.n_signals, planted.power) == (1, 1)
    assert np.isnan(res.calibrate(reps=8, params={}).power)


def test_sensitivity_equals_separate_fits(model, res):
    table = res.factor_sensitivity(n_factors=[5, 0, 2])
    assert list(table.columns) == [0, 2, 5]
    for count in table:
        expected = model.fit(n_factors=count).multipletests().discoveries
        assert set(table.index[table[count]]) == set(expected)
    assert table.sum(axis=1).is_monotonic_decreasing
    assert list(res.factor_sensitivity().columns) == [1, 2, 3, 4, 7]


def test_refusals(model):
    with pytest.raises(OptionError, match="removes no factors"):
        model.fit("standard").factor_sensitivity()
    with pytest.raises(OptionError, match="initial_params"):
        model.fit(initial_params={"x1": 1}).calibrate()


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
def test_calibrate_traces_trouble_to_unequal_variances():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 60))
    x[:, :4] = np.arange(300)[:, None] // 15 == np.arange(4)
    carriers = x[:, :4].sum(axis=1)
    y = 8 * carriers + (1 + 2 * carriers) * rng.normal(size=300)
    found = cr.ConfoundedOLS(y, x).fit().calibrate(reps=60)
    assert found.coverage_is_low
    assert not found.shuffled.trouble
    assert "variance differs between rows" in " ".join(str(found).split())
