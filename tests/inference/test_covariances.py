"""The panel types against double sums over pairs of rows, and the faults that panels invite."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats import sandwich_covariance as sandwich

import confoundreg as cr
from confoundreg.exceptions import DataError, OptionError, ReliabilityWarning
from confoundreg.inference.covariance.influence import InfluenceVectors
from confoundreg.inference.covariance.timeline import induced_dependence, lay_out

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
FORMULA, TERMS = "y ~ . - firm - year - day", ["x1", "x2", "x3"]
TYPES = {
    "plain": ("nonrobust", None),
    "HC0": ("HC0", None),
    "HC1": ("HC1", None),
    "HC3": ("HC3", None),
    "cluster": ("cluster", {"groups": "firm"}),
    "two-way": ("cluster", {"groups": ["firm", "year"]}),
    "HAC": ("HAC", {"time": "day"}),
    "hac-panel": ("hac-panel", {"groups": "firm", "time": "year"}),
    "hac-groupsum": ("hac-groupsum", {"time": "year"}),
}
DEPENDENT = ["cluster", "two-way", "HAC", "hac-panel", "hac-groupsum"]


def panel(firms, years, seed=0, p=20):
    data = cr.datasets.make_confounded(firms * years, p, 3, 2, rng=seed).data
    firm, year = np.divmod(np.arange(len(data)), years)
    return data.assign(firm=firm, year=2000 + year, day=np.arange(len(data)))


@pytest.fixture(scope="module")
def data():
    """Unbalanced, and with two years that nobody has."""
    whole = panel(30, 22).sample(frac=0.8, random_state=0).sort_index()
    return whole[~whole.year.isin([2007, 2008])]


def fit(data, kind, controls=None, formula=FORMULA, n_factors=2, **more):
    cov_type, kwds = TYPES[kind]
    model = cr.ConfoundedOLS.from_formula(formula, data, controls=controls)
    return model.fit(n_factors=n_factors, cov_type=cov_type, cov_kwds=kwds and kwds | more)


def pair_weights(data, kind, lags):
    """The weight of each pair of rows, with the small-sample factors for clusters."""
    firm, year, day = (
        np.abs(np.subtract.outer(values, values))
        for values in data[["firm", "year", "day"]].to_numpy().T
    )
    by_firm, by_year, by_cell = (
        count / (count - 1) for count in (data.firm.nunique(), data.year.nunique(), len(data))
    )
    bartlett = np.maximum(1 - (day if kind == "HAC" else year) / (lags + 1), 0)
    return {
        "cluster": by_firm * (firm == 0),
        "two-way": by_firm * (firm == 0) + by_year * (year == 0) - by_cell * (day == 0),
        "HAC": bartlett,
        "hac-panel": bartlett * (firm == 0),
        "hac-groupsum": by_year * bartlett,
    }[kind]


@pytest.mark.parametrize("kind", DEPENDENT)
def test_covariances_are_sums_over_pairs_of_rows(data, kind):
    more = {"maxlags": 3} if "hac" in kind.lower() else {}
    res = fit(data, kind, **more, **({"prewhiten": False} if kind == "HAC" else {}))
    # HC1 is tested on its own, and gives each term's scale.
    white = fit(data, "HC1")
    scores = white._fit.prepared.nodewise.vectors(np.arange(3)) * white.resid.to_numpy()
    scores *= (white.bse[TERMS].to_numpy() / np.linalg.norm(scores, axis=1))[:, None]
    expected = scores @ pair_weights(data, kind, 3) @ scores.T
    np.testing.assert_allclose(res.bse[TERMS] ** 2, np.diag(expected))
    np.testing.assert_allclose(res.cov_params(column=TERMS), expected)
    contrast, params = np.array([1, -2, 0]), res.params[TERMS].to_numpy()
    np.testing.assert_allclose(res.t_test("x1 - 2 * x2").sd ** 2, contrast @ expected @ contrast)
    wald = res.wald_test(TERMS, use_f=False).statistic
    np.testing.assert_allclose(wald, params @ np.linalg.solve(expected, params))


def test_two_way_degrees_of_freedom_count_both_dimensions(data):
    res = fit(data, "two-way")
    terms = pd.DataFrame(res._fit.prepared.nodewise.vectors(np.arange(20)).T, data.index)
    terms = terms.mul(res.resid, axis=0)
    sums = [terms.groupby(data[name]).sum() for name in ("firm", "year", "day")]
    firm, year, cell = (each**2 * len(each) / (len(each) - 1) for each in sums)
    variance = firm.sum() + year.sum() - cell.sum()
    matched = 3 * variance**2 / ((firm**2).sum() + (year**2).sum())
    np.testing.assert_allclose(res.df_resid_inference, np.clip(matched, 1, 19))


def test_driscoll_kraay_degrees_of_freedom_come_from_the_periods(data):
    res = fit(data, "hac-groupsum", maxlags=1)
    terms = pd.DataFrame(res._fit.prepared.nodewise.vectors(np.arange(20)).T, data.index)
    sums = terms.mul(res.resid, axis=0).groupby(data.year).sum()
    windows = sums.reindex(range(1999, 2023), fill_value=0).rolling(2).sum()
    matched = 3 * (windows**2).sum() ** 2 / (windows**4).sum() / (1 + 2 * 0.5**2)
    np.testing.assert_allclose(res.df_resid_inference, np.clip(matched, 1, 19))


@pytest.mark.parametrize("kind", DEPENDENT)
def test_row_order_does_not_matter(data, kind):
    res, shuffled = (fit(d, kind, "C(firm)") for d in (data, data.sample(frac=1, random_state=1)))
    np.testing.assert_allclose(shuffled.pvalues, res.pvalues, rtol=1e-4)
    joint = [each.conf_int(simultaneous=True, reps=200) for each in (res, shuffled)]
    np.testing.assert_allclose(*joint, atol=1e-5)


@pytest.mark.parametrize("kind", TYPES)
def test_singletons_change_nothing(data, kind):
    alone = panel(60, 1, seed=1).assign(firm=100 + np.arange(60), day=1000 + np.arange(60))
    alone["year"] = 1990 + np.arange(60)
    res, more = (
        fit(d, kind, "C(firm)") for d in (data, pd.concat([alone, data], ignore_index=True))
    )
    np.testing.assert_allclose(more.summary_frame().iloc[:, :4], res.summary_frame().iloc[:, :4])
    assert more.cov_kwds == res.cov_kwds
    assert len(more.resid) == more.nobs == len(data) + 60
    np.testing.assert_allclose(more.resid, np.append(np.zeros(60), res.resid), atol=1e-9)


@pytest.mark.parametrize("kind", DEPENDENT)
def test_saved_fits_keep_their_type(data, kind):
    res, file = fit(data, kind, "C(firm)"), io.BytesIO()
    res.save(file)
    file.seek(0)
    again = cr.load(file).refit(data.y)
    np.testing.assert_allclose(again.pvalues, res.pvalues, rtol=1e-4)
    assert (again.cov_kwds, again.notes) == (res.cov_kwds, res.notes)


@pytest.mark.parametrize("kind", ["cluster", "HAC", "hac-panel"])
def test_two_periods_with_unit_effects_have_the_errors_of_first_differences(kind):
    data = panel(4000, 2)
    differences = data.groupby("firm").diff().dropna().assign(firm=0)
    options = {"formula": "y ~ x1 + x2 + x3", "n_factors": 0}
    ratios = fit(data, kind, "C(firm)", **options).bse / fit(differences, "HC1", **options).bse
    assert ratios.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("controls", "counted"),
    [("C(firm)", 1), ("C(firm) + C(year)", 20), ("C(year)", 20), ("C(firm) + C(firm):day", 1)],
)
def test_what_is_nested_in_the_clusters_is_not_counted(data, controls, counted):
    res, raw = (fit(data, "cluster", controls, use_correction=flag) for flag in (True, False))
    factor = len(data) / (len(data) - counted - 2) * 30 / 29
    np.testing.assert_allclose((res.bse / raw.bse) ** 2, factor)


@pytest.mark.parametrize("kind", ["HAC", "hac-panel", "hac-groupsum"])
def test_induced_dependence_is_its_double_sum(data, kind):
    firm, times = data.firm.to_numpy(), data["day" if kind == "HAC" else "year"].to_numpy()
    same = np.equal.outer(firm, firm)
    squared = (np.eye(len(firm)) - same / same.sum(axis=0)) ** 2
    weights = pair_weights(data, kind, 4)
    slots = lay_out(times, 4, firm if kind == "hac-panel" else None)
    expected = np.sum(weights / weights[0, 0] * squared) / np.trace(squared)
    assert induced_dependence((firm // 3, firm), slots, 4) == pytest.approx(expected)


@pytest.mark.parametrize("kind", DEPENDENT)
def test_signs_keep_the_dependence_that_the_type_allows(data, kind):
    more = {"maxlags": 3} if "hac" in kind.lower() else {}
    prepared, rng = fit(data, kind, **more)._fit.prepared, np.random.default_rng(0)
    draw = prepared.settings.covariance.draw_signs
    signs = np.array([draw(prepared.design, rng) for _ in range(2000)])
    expected = pair_weights(data, kind, 3)
    expected = expected / expected[0, 0]
    if kind == "two-way":
        expected = (np.eye(len(data)) + (expected != 0)) / 2
    np.testing.assert_allclose(signs.T @ signs / 2000, expected, atol=0.13)


def test_a_difference_that_is_not_safely_positive_is_not_taken():
    vectors = InfluenceVectors.of(np.eye(3), np.diag(np.sqrt([0.5, 0.95, 2])))
    np.testing.assert_allclose(vectors.variances, [0.5, 1, 1])
    # Each variance is 0.4, but that of the sum would be 2 - 2.4.
    vectors = InfluenceVectors.of(np.eye(2), np.full((2, 1), np.sqrt(0.6)))
    np.testing.assert_allclose(vectors.root() @ vectors.root().T, 0.4 * np.eye(2), atol=1e-12)
    np.testing.assert_allclose(vectors.combined(np.array([[1, 1], [1, -1]])).variances, [2, 2])


def test_a_whole_two_way_covariance_is_positive_with_few_clusters():
    res = fit(panel(6, 8, p=30), "two-way")
    matrix = res.cov_params().to_numpy()
    assert np.isfinite(res.bse).all()
    np.testing.assert_allclose(np.diag(matrix), res.bse**2)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12
    with pytest.raises(OptionError, match="at most 5"):
        res.wald_test([f"x{j}" for j in range(1, 8)])


def test_statsmodels_spellings(data):
    model = cr.ConfoundedOLS.from_formula(FORMULA, data)

    def errors(cov_type, **kwds):
        return model.fit(n_factors=2, cov_type=cov_type, cov_kwds=kwds).bse

    both = data[["firm", "year"]]
    for groups in (both, both.to_numpy(), (data.firm, data.year), ["year", "firm"]):
        np.testing.assert_allclose(errors("cluster", groups=groups), fit(data, "two-way").bse)
    for groups in (["firm"], [data.day, data.firm]):
        np.testing.assert_allclose(errors("cluster", groups=groups), fit(data, "cluster").bse)
    kwds = {"groups": data.firm.to_numpy(), "time": data.year.to_numpy(), "df_correction": True}
    found = errors(
        "nw-panel", **kwds, use_correction="cluster", weights_func=sandwich.weights_bartlett
    )
    np.testing.assert_allclose(found, fit(data, "hac-panel").bse * np.sqrt(30 / 29))
    found = errors("hac-groupsum", time="year", use_correction="hac", kernel="bartlett")
    np.testing.assert_allclose(found, fit(data, "hac-groupsum").bse * np.sqrt(19 / 20))


def test_default_lags_follow_the_number_of_periods(data):
    lags = [fit(data, kind).cov_kwds["maxlags"] for kind in ("HAC", "hac-panel", "hac-groupsum")]
    assert lags == [5, 19, 2]
    assert fit(panel(4, 100), "hac-panel").cov_kwds["maxlags"] == 20


def test_without_time_each_unit_is_taken_in_order():
    data = panel(10, 20).sort_values(["year", "firm"])
    with pytest.warns(ReliabilityWarning, match="No time was given"):
        res = fit(data, "hac-panel", time=None)
    np.testing.assert_allclose(res.bse, fit(data, "hac-panel").bse)


@pytest.mark.parametrize(
    ("kind", "more", "error", "message"),
    [
        ("HAC", {"time": "year"}, DataError, "hac-panel"),
        ("hac-panel", {"time": "firm"}, DataError, "one row for each unit and period"),
        ("hac-panel", {"groups": None}, OptionError, "needs cov_kwds={'groups'"),
        ("hac-panel", {"groups": ["firm", "year"]}, OptionError, "one column as groups"),
        ("hac-panel", {"use_correction": "crv"}, OptionError, "'hac', 'cluster'"),
        ("hac-panel", {"maxlags": 450}, OptionError, "amounts to clustering"),
        ("hac-groupsum", {"maxlags": 22}, OptionError, "less than the 22 periods"),
        ("hac-groupsum", {"weights_func": sandwich.weights_uniform}, OptionError, "bartlett"),
        ("cluster", {"groups": ["firm", "year", "day"]}, OptionError, "at most 2"),
        ("cluster", {"df_correction": False}, OptionError, "use_t=False"),
    ],
)
def test_refusals_name_the_remedy(data, kind, more, error, message):
    with pytest.raises(error, match=message):
        fit(data, kind, **more)


@pytest.mark.parametrize("order", [["year", "firm"], ["firm", "year"]])
def test_plain_hac_on_a_panel_index_is_never_silent(data, order):
    indexed = data.sort_values(order).set_index(["firm", "year"], drop=False)
    with pytest.warns(ReliabilityWarning, match="repeated values.*hac-panel"):
        fit(indexed, "HAC", time=None)


def test_plain_hac_warns_of_an_unsorted_series_alone():
    series = panel(1, 200, p=40).set_axis(pd.period_range("2000-01", periods=200, freq="M"))
    shuffled = series.sample(frac=1, random_state=0)
    with pytest.warns(ReliabilityWarning, match="not in increasing order"):
        fit(shuffled, "HAC", time=None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res, timed = fit(series, "HAC", time=None), fit(shuffled, "HAC", time=shuffled.index)
    np.testing.assert_allclose(timed.bse, res.bse, rtol=1e-5)


def test_labels_that_are_probably_a_mistake(data):
    with pytest.warns(ReliabilityWarning, match=r"'y ~ \. - firm'"):
        fit(data, "cluster", formula="y ~ . - year - day")
    with pytest.warns(ReliabilityWarning, match=r"'y ~ \. - year'"):
        fit(data, "hac-groupsum", formula="y ~ . - firm - day")
    indexed = data.set_index(["firm", "year"])
    with pytest.raises(DataError, match="MultiIndex"):
        fit(indexed, "cluster", formula="y ~ . - day", groups=indexed.index)
    assert any("single row" in note for note in fit(data, "cluster", groups="day").notes)


@pytest.mark.parametrize("kind", ["two-way", "hac-panel", "hac-groupsum"])
def test_few_periods_get_a_warning(kind):
    with pytest.warns(ReliabilityWarning, match="Only 5 (periods|clusters in one)"):
        fit(panel(40, 5), kind)
