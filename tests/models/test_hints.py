"""Inputs that are easy to give, and that once gave a wrong or an empty answer in silence."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import confoundreg as cr
from confoundreg.exceptions import (
    DataError,
    FailedResponseWarning,
    ReliabilityWarning,
    SuspectColumnWarning,
)

M, F = cr.ConfoundedOLS, cr.ConfoundedOLS.from_formula


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def data():
    return cr.datasets.make_confounded(n=300, p=100, n_signals=0, rng=0).data


@pytest.mark.parametrize(("groups", "size"), [(1, 5), (1, 15), (6, 4)])
def test_near_duplicates_are_no_factor(data, rng, groups, size):
    blocks = np.repeat(rng.normal(size=(300, groups)), size, axis=1)
    blocks = pd.DataFrame(blocks + 0.1 * rng.normal(size=blocks.shape)).add_prefix("t")
    res = F("y ~ .", data.join(blocks).assign(y=data.y + blocks.t0)).fit()
    assert res.n_factors == 5
    assert set(res.discovery_sets().members[0]) <= set(blocks.columns[:size])


@pytest.mark.parametrize("effect", [0.05, 0.15, 1.0])
def test_one_predictor_has_the_robust_errors_of_ols(rng, effect):
    x = rng.standard_t(2, 200)
    y = effect * x + rng.normal(size=200)
    expected = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC0")
    res = M(y, x).fit(n_factors=0, cov_type="HC0")
    np.testing.assert_allclose(
        [res.params[0], res.bse[0]], [expected.params[1], expected.bse[1]], 1e-6
    )


def test_a_contrast_of_twins_points_to_their_set(data, rng):
    twins = data.assign(t=data.x9 + 0.01 * rng.normal(size=300), y=data.y + 5 * data.x9)
    res = F("y ~ .", twins).fit()
    with pytest.warns(ReliabilityWarning, match="'x9', 't' are too correlated"):
        res.t_test("x9 - t")
    total = res.t_test("x9 + t")
    assert total.sd < 0.2
    assert total.pvalue < 1e-10


@pytest.mark.parametrize(
    ("columns", "warns"),
    [
        ({"year": 2000 + np.arange(300) // 30}, True),
        ({"year": 2000 + np.arange(300) % 10}, True),
        ({"year": 2000 + np.arange(300) // 12}, False),
        ({"month": np.arange(300) % 12}, False),
        ({"year": 2000 + np.arange(300) // 50, "week": np.arange(300) % 50}, False),
    ],
)
def test_hac_sees_a_panel_whose_times_are_a_column(data, columns, warns, recwarn):
    model = F(f"y ~ . - {' - '.join(columns)}", data.assign(**columns))
    res = model.fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    assert any("as a panel does" in note for note in res.notes) == warns
    assert bool(recwarn.list) == warns


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
def test_dependence_between_distant_rows_is_noted(rng):
    series = lfilter([1], [1, -0.8], rng.normal(size=(10, 100, 61)), axis=0).reshape(-1, 61)
    res = M(series[:, 0], series[:, 1:]).fit()
    assert any("distant rows are correlated" in note for note in res.notes)
    shuffled = rng.permutation(series)
    assert not any("correlated" in note for note in M(shuffled[:, 0], shuffled[:, 1:]).fit().notes)


def test_a_response_among_the_predictors_shows_the_formula_to_use(data):
    with pytest.warns(FailedResponseWarning, match=r"other responses are fitted given.*\. - y2"):
        F("y ~ .", data).fit_many(["y", "x1"])


def test_a_code_for_gaps_may_be_text_or_a_number(data, rng):
    counts = rng.integers(0, 3, 300)
    coded = np.where(np.arange(300) < 9, 5, counts)
    assert F("y ~ .", data.assign(a=coded), missing_values="5").n_missing == 9
    text = data.assign(a=np.where(coded == 5, "./.", counts.astype(str)))
    model = F("y ~ .", text, missing="mean", missing_values="./.")
    np.testing.assert_allclose(model.exog[:, -1], np.where(coded == 5, counts[9:].mean(), counts))
    res = model.fit()
    np.testing.assert_allclose(res.predict(text), res.fittedvalues)
    np.testing.assert_allclose(res.predict(text.iloc[20:30]), res.fittedvalues[20:30])


def test_weights_are_not_tested_in_silence(data, rng):
    table = data.assign(w=rng.uniform(1, 2, 300))
    assert "w" not in M(table.y, table.drop(columns="y"), weights=table.w).exog_names
    with pytest.warns(SuspectColumnWarning, match="weights='w'"):
        F("y ~ .", table, weights=table.w.to_numpy())


def test_arithmetic_on_codes_and_swapped_arguments(data):
    table = data.assign(state=np.arange(300) % 5, year=np.arange(300) % 4)
    with pytest.warns(SuspectColumnWarning, match=r"C\(state\):C\(year\)"):
        F("y ~ .", table, controls="C(state*year)")
    with pytest.raises(DataError, match="response comes first"):
        M(data.drop(columns="y"), data.y)
