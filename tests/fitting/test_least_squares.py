"""On tall data with no factors the fit is statsmodels' least squares, bar the rare levels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import confoundreg as cr

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
N = 600
FIRM, YEAR = np.divmod(np.arange(N), 20)
FORMULA = "y ~ a + b + c + age + square"
TERMS = ["a", "b", "c", "age", "square"]
TYPES = {
    "nonrobust": ("nonrobust", {}),
    **{name: (name, {}) for name in ("HC0", "HC1", "HC2", "HC3")},
    "cluster": ("cluster", {"groups": FIRM}),
    "two-way": ("cluster", {"groups": np.column_stack([FIRM, YEAR])}),
    "HAC": ("HAC", {"maxlags": 3, "use_correction": True}),
    "hac-panel": ("hac-panel", {"groups": FIRM, "maxlags": 3, "use_correction": "hac"}),
    "hac-groupsum": ("hac-groupsum", {"time": YEAR, "maxlags": 2, "use_correction": False}),
}
ROBUST = [name for name in TYPES if name != "nonrobust"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    # Shocks to firms and years keep the two-way covariance well clear of singular.
    draws = rng.normal(size=(N, 5)) + rng.normal(size=(30, 5))[FIRM]
    draws += rng.normal(size=(20, 5))[YEAR]
    data = pd.DataFrame(draws[:, :3], columns=["a", "b", "c"])
    age = 42 + 7 * draws[:, 3]
    noise = draws[:, 4] * (1 + data.a.abs() / 2) / 2
    y = data.a + 0.2 * age - 0.0022 * age**2 + noise
    return data.assign(age=age, square=age**2, w=rng.uniform(0.5, 2, N), y=y)


def ours(data, kind="nonrobust", formula=FORMULA, weights=None):
    cov_type, kwds = TYPES[kind]
    if kind == "HAC":
        kwds = kwds | {"prewhiten": False}
    model = cr.ConfoundedOLS.from_formula(formula, data, weights=weights)
    return model.fit(n_factors=0, cov_type=cov_type, cov_kwds=kwds)


def theirs(data, kind="nonrobust", formula=FORMULA, weights=None):
    cov_type, kwds = TYPES[kind]
    model = smf.wls(formula, data, weights=data[weights] if weights else 1.0)
    return model.fit(cov_type=cov_type, cov_kwds=dict(kwds))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", TYPES)
def test_it_is_statsmodels_fit(data, kind, weights):
    res, ols = (fit(data, kind, weights=weights) for fit in (ours, theirs))
    # statsmodels' factor for clusters has n - 1 where ours has n.
    factor = N / (N - 1) if TYPES[kind][0] == "cluster" else 1
    covariance = factor * ols.cov_params().loc[TERMS, TERMS]
    np.testing.assert_allclose(res.params, ols.params[TERMS], rtol=1e-8)
    np.testing.assert_allclose(res.bse**2, np.diag(covariance), rtol=1e-8)
    np.testing.assert_allclose(res.cov_params(), covariance, rtol=1e-7)
    np.testing.assert_allclose(res.predict(data[:9]), ols.predict(data[:9]), rtol=1e-8)
    assert (res.scale, res.df_resid) == pytest.approx((ols.scale, ols.df_resid))
    found, expected = (
        each.wald_test("age = 0, square = 0", use_f=False, scalar=True) for each in (res, ols)
    )
    assert found.statistic == pytest.approx(expected.statistic / factor)


def test_collinear_columns_leave_the_others_as_they_are(data):
    res = ours(data.assign(total=data.b + data.c), formula=FORMULA + " + total")
    ols = theirs(data)
    others = ["a", "age", "square"]
    np.testing.assert_allclose(res.params[others], ols.params[others], rtol=1e-8)
    np.testing.assert_allclose(res.bse[others], ols.bse[others], rtol=1e-8)
    np.testing.assert_allclose(res.fittedvalues, ols.fittedvalues, rtol=1e-8)


def test_an_exact_fit_gives_its_coefficients(data):
    res = ours(data.assign(y=1 + 2 * data.a - data.age + 0.01 * data.square))
    np.testing.assert_allclose(res.params, [2, 0, 0, -1, 0.01], atol=1e-8)
    assert list(res.multipletests().discoveries) == ["a", "age", "square"]


def levels(data):
    """A level of one row, and one of two neighbouring rows."""
    return data.assign(one=1.0 * (data.index == 50), two=1.0 * data.index.isin([100, 101]))


@pytest.mark.parametrize("kind", ROBUST)
def test_a_rare_level_gets_at_least_its_plain_error(data, kind):
    data = levels(data)
    data.loc[[50, 100, 101], "y"] += 3 - theirs(data).resid[[50, 100, 101]]
    formula = FORMULA + " + one + two"
    rare = ["one", "two"]
    plain = theirs(data, formula=formula)
    res = ours(data, kind, formula)
    np.testing.assert_allclose(res.bse[rare], plain.bse[rare], rtol=1e-8)
    if kind in ("HAC", "hac-panel"):
        # Two windows leave no degrees of freedom for a joint test.
        with pytest.raises(cr.exceptions.OptionError, match="effective rank"):
            res.wald_test(rare)
        return
    expected = plain.wald_test("one = 0, two = 0", use_f=False, scalar=True).statistic
    found = res.wald_test(rare, use_f=False, scalar=True).statistic
    estimates = res.params[rare]
    assert found == pytest.approx(
        estimates @ np.linalg.solve(res.cov_params(column=rare), estimates)
    )
    assert found < 1.02 * expected


@pytest.mark.parametrize("rows", [3, 4, 6, 8])
def test_the_floor_fades_with_the_rows(data, rows):
    marked = data.index < rows
    data = data.assign(level=1.0 * marked, y=np.where(marked, 0, data.y))
    plain, white = (theirs(data, kind, "y ~ level").bse["level"] for kind in ("nonrobust", "HC0"))
    z = marked - marked.mean()
    concentration = np.sum(z**4) / np.sum(z**2) ** 2
    share = np.clip((concentration - 1 / 7) / (1 / 2.5 - 1 / 7), 0, 1)
    expected = max(white, plain * np.sqrt(share))
    assert ours(data, "HC0", "y ~ level").bse["level"] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["HC1", "cluster"])
def test_levels_share_the_noise_of_a_rare_reference_level(data, kind):
    data = data.assign(g=np.where(data.index == 0, "a", np.array(list("bcde"))[data.index % 4]))
    res, plain = ours(data, kind, "y ~ g"), theirs(data, formula="y ~ g")
    factor = N / (N - 1) if kind == "cluster" else 1
    robust = factor * theirs(data, kind, "y ~ g").cov_params().to_numpy()[1:, 1:]
    plain = plain.cov_params().to_numpy()[1:, 1:]
    shortfalls = np.sqrt(1 - np.diag(robust) / np.diag(plain))
    expected = robust + plain * np.outer(shortfalls, shortfalls)
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-8)
    contrast = np.array([1, -1, 0, 0])
    assert res.t_test(contrast).sd.item() ** 2 == pytest.approx(contrast @ expected @ contrast)


def test_arrays_with_a_control(data):
    x = data[TERMS].to_numpy()
    res = cr.ConfoundedOLS(data.y.to_numpy(), x[:, 1:], controls=x[:, :1]).fit(n_factors=0)
    ols = sm.OLS(data.y.to_numpy(), sm.add_constant(x)).fit()
    np.testing.assert_allclose(res.tvalues, ols.tvalues[2:], rtol=1e-8)


@pytest.mark.parametrize("kind", ["nonrobust", "HC3", "HAC"])
@pytest.mark.parametrize("rows", [100, N])
def test_a_results_settings_reproduce_it(data, kind, rows):
    data = data[:rows].assign(y=np.exp(data.y / 3))
    model = cr.ConfoundedOLS.from_formula(FORMULA, data)
    res = model.fit(n_factors=0, cov_type=kind)
    settings = {"tails": res.tails, "use_t": res.use_t, "cov_kwds": res.cov_kwds}
    for given in [settings, *({name: value} for name, value in settings.items())]:
        again = model.fit(n_factors=0, cov_type=res.cov_type, **given)
        pd.testing.assert_frame_equal(again.summary_frame(), res.summary_frame())
