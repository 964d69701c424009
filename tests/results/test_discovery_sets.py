import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import confoundreg as cr
from confoundreg.exceptions import DataError, OptionError
from confoundreg.linalg.lasso.native import NativeSolver

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.DroppedColumnsWarning")

COLUMNS = ["lead", "members", "size", "min_correlation", "sign", "pvalue", "pvalue_adjusted"]
COLUMNS += ["robustness_value", "coef", "std_err", "ci_lower", "ci_upper"]
PAIRS = [{"x0", "x1"}, {"x10", "x11"}]


@pytest.fixture(scope="module")
def x():
    """Twenty pairs correlated at 0.995, and twenty independent columns."""
    values = np.random.default_rng(0).standard_normal((300, 60))
    values[:, 1:40:2] = 0.995 * values[:, :40:2] + 0.1 * values[:, 1:40:2]
    return pd.DataFrame(values).add_prefix("x")


@pytest.fixture(scope="module")
def noise():
    return np.random.default_rng(1).standard_normal(300)


@pytest.fixture(scope="module")
def y(x, noise):
    return 0.7 * x.x0 - 0.5 * x.x11 + 0.5 * x.x50 + noise


def fit(y, x, **options):
    return cr.ConfoundedOLS(y, x).fit(n_factors=0, **options)


@pytest.fixture(scope="module")
def twins(y, x):
    return fit(y, x)


def member_sets(results, alpha=0.01):
    return sorted(map(set, results.discovery_sets(alpha)["members"]), key=min)


def test_twins_are_found_as_sets(twins, x):
    assert list(twins.multipletests(0.01).discoveries) == ["x50"]
    sets = twins.discovery_sets(0.01)
    assert list(sets.columns) == COLUMNS
    assert member_sets(twins) == [*PAIRS, {"x50"}]
    assert sets["pvalue"].is_monotonic_increasing
    for row in sets.itertuples():
        assert (row.lead, row.size) == (row.members[0], len(row.members))
        assert row.sign == (-1 if "x11" in row.members else 1)
        assert row.min_correlation == pytest.approx(x[list(row.members)].corr().min(axis=None))


@pytest.mark.parametrize("alpha", [0.001, 0.1, 0.7])
def test_uncorrelated_columns_give_the_single_discoveries(model, alpha, monkeypatch):
    monkeypatch.setattr(NativeSolver, "solve_excluding", lambda *_: pytest.fail("an extra lasso"))
    res = model.fit()
    sets, tests = res.discovery_sets(alpha), res.multipletests(alpha)
    assert set(sets["members"]) == {(name,) for name in tests.discoveries}
    np.testing.assert_array_equal(sets["pvalue_adjusted"], tests.pvals_corrected[sets["lead"]])
    assert "Discovery sets" not in res.summary(fdr=alpha).as_text()


@pytest.mark.parametrize(
    "options",
    [
        {"screen": True},
        {"cov_type": "HC3"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) // 3}},
        {"initial_params": {"x0": 0.7, "x11": -0.5, "x50": 0.5}},
        {"scale": 1.0},
    ],
)
def test_other_options_find_the_same_sets(y, x, options):
    assert member_sets(fit(y, x, **options)) == [*PAIRS, {"x50"}]


def test_a_given_scale_is_respected(y, x):
    assert fit(y, x, scale=30.0).discovery_sets().empty


def test_an_outlier_in_rare_twins_is_no_set(x, noise):
    rare = x.assign(a=np.arange(300) < 2, b=np.arange(300) < 3).astype(float)
    y = noise**3 + 25 * (np.arange(300) == 0)
    assert {"a", "b"} & set().union(*member_sets(fit(y, rare, tails="normal"), 0.1))
    assert not {"a", "b"} & set().union(*member_sets(fit(y, rare), 0.1))


def test_two_effects_that_hide_each_other_are_pooled(x, noise):
    close = x.assign(x1=0.97 * x.x0 + 0.243 * x.x59).drop(columns="x59")
    res = fit(0.8 * (close.x0 + close.x1) + noise, close)
    assert res.pvalues.min() > 1e-12
    assert member_sets(res, 1e-12) == [PAIRS[0]]


@pytest.mark.parametrize("twin", ["x0", "x1"])
def test_a_set_is_reported_whole_if_its_index_variable_is_tested(twins, y, x, twin):
    expected = PAIRS[:2] if twin in set(twins.discovery_sets()["lead"]) else [PAIRS[1]]
    assert member_sets(fit(y, x, terms=[twin, "x10", "x11", "x20"])) == list(expected)


def test_exact_copies_are_members_even_if_untested(y, x):
    res = fit(y, x.assign(a=-2 * x.x50, b=x.x1), terms=list(x))
    assert member_sets(res) == [{"a", "x50"}, {"b", "x0", "x1"}, PAIRS[1]]
    assert "x50" in res.summary().tables[2].as_text()
    assert cr.graphics.plot_manhattan(res, Figure().subplots()).axes[0].has_data()


def test_nothing_found_has_the_same_columns(twins, noise):
    empty = twins.refit(noise).discovery_sets(0.001)
    assert empty.empty
    pd.testing.assert_series_equal(empty.dtypes, twins.discovery_sets().dtypes)


def test_the_summary_counts_sets_and_keeps_names_as_text(x, noise):
    named = x.rename(columns={"x0": "=<b>_&", "x1": "@<i>%"})
    summary = fit(x.x0 + noise, named).summary(fdr=0.01, top=1)
    assert summary.tables[0].data[-1][2:] == ["Discoveries:", "1 set"]
    assert set(summary.tables[2].data[1][:2]) == {"=<b>_&", "@<i>%"}
    assert "<b>" not in summary.as_html()
    assert r"=\textless{}b\textgreater{}\_\&" in summary.as_latex()
    assert '"\'@<i>%"' in summary.as_csv()


def test_sets_outlive_the_data(twins):
    file = io.BytesIO()
    pickle.loads(pickle.dumps(twins)).save(file, remove_data=True)
    file.seek(0)
    loaded = cr.ConfoundedOLSResults.load(file)
    pd.testing.assert_frame_equal(loaded.discovery_sets(0.3), twins.discovery_sets(0.3))
    assert "3 sets (1 single)" in loaded.summary(fdr=0.01).as_text()


def test_results_without_sets(twins, model):
    def without_sets():
        old = pickle.loads(pickle.dumps(twins))
        old._record = replace(old._record, candidates=None)
        return old

    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(without_sets())).discovery_sets(), twins.discovery_sets()
    )
    bare = without_sets()
    bare.remove_data()
    assert len(bare.summary().tables) == 2
    with pytest.raises(DataError, match="Fit the model again"):
        bare.discovery_sets()
    with pytest.raises(OptionError, match="method='adjusted'"):
        model.fit("decorrelate", cv=2).discovery_sets()


def test_calibrate_plants_the_index_variables(twins):
    found = twins.calibrate(reps=12, n_jobs=1)
    assert found.n_signals >= 3
    assert found.sets_power > found.power + 0.3
    assert found.sets_fdr < 0.3
    assert "FDR of discovery sets" in repr(found)
    assert replace(found, sets_fdr=0.5, sets_fdr_se=0.01).trouble


def test_factor_sensitivity_follows_the_sets(twins):
    table = twins.factor_sensitivity([0, 1], 0.01)
    leads = twins.discovery_sets(0.01).query("size == 2")["lead"]
    assert list(table.index) == ["x50", *(f"{lead} (set of 2)" for lead in leads)]
    assert table.dtypes.eq(bool).all()
    assert table.all(axis=None)
    pd.testing.assert_frame_equal(twins.factor_sensitivity([0, 1], 0.01, sets=False), table[:1])


def test_the_manhattan_plot_places_the_sets(twins, x):
    ax, places = Figure().subplots(), pd.Series(np.arange(60) % 20 * 10.0, x.columns)
    chromosomes = np.repeat(["10", "X", "2"], 20)
    cr.graphics.plot_manhattan(twins, ax, fdr=0.01, positions=places[::-1], chromosomes=chromosomes)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["2", "10", "X"]
    sets = twins.discovery_sets(0.01).query("size == 2")
    across, up = np.asarray(ax.collections[-1].get_offsets()).T
    np.testing.assert_allclose(across - ax.get_xticks()[1], places[sets["lead"]] - 95)
    np.testing.assert_allclose(10**-up, sets["pvalue"])
    assert len(ax.collections[-2].get_offsets()) == 4


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([1, 2], "one value for each of the 60"),
        ({"x0": 1}, "no value for 'x1'"),
        (["left"] * 60, "finite numbers"),
        (pd.Series(range(60)).add_prefix("m"), "names of the terms"),
    ],
)
def test_bad_positions_are_refused(twins, positions, message):
    with pytest.raises(OptionError, match=message):
        cr.graphics.plot_manhattan(twins, positions=positions)


def test_a_huge_effect_leaves_the_null_region_of_the_qq_plot_legible(x, noise):
    ax = Figure().subplots()
    cr.graphics.plot_qq(fit(3 * x.x50 + noise, x), ax)
    highest = ax.collections[1].get_offsets()[:, 1].max()
    heights = (ax.transData + ax.transAxes.inverted()).transform([(1, 3), (1, highest)])[:, 1]
    assert highest > 100
    assert 0.4 < heights[0] < heights[1] < 1
