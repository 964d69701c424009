"""Responses of every kind, separation, and fits that go wrong."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import confoundreg as cr
from confoundreg.debias.glm import likelihood
from confoundreg.exceptions import (
    ConvergenceWarning,
    DataError,
    OptionError,
    ReliabilityWarning,
    SeparationWarning,
)

Logit = cr.ConfoundedLogit
Poisson = cr.ConfoundedPoisson


def words(res):
    return " ".join(res.summary().as_text().split())


@pytest.mark.parametrize(
    ("other", "event", "dtype", "shown"),
    [
        (False, True, bool, "1"),
        (False, True, "boolean", "1"),
        (1, 2, int, "2"),
        (-1, 1, float, "1"),
        ("control", "case", object, "case"),
        ("No", "Yes", "category", "Yes"),
        ("<b>", "<i>", "string", "<i>"),
    ],
)
def test_two_values_of_any_kind(tall, other, event, dtype, shown):
    tall["y"] = tall["case"].map({0: other, 1: event}).astype(dtype)
    expected = Logit(tall["case"], tall[["a", "b"]]).fit(n_factors=0)
    for res in (
        Logit.from_formula("y ~ a + b", tall).fit(n_factors=0),
        Logit(tall["y"], tall[["a", "b"]]).fit(n_factors=0),
        expected.refit(tall["y"][::-1]),
    ):
        assert_allclose(res.params, expected.params)
        assert res.event == shown
        assert f"Event: {shown} ({tall['case'].sum()} rows)" in words(res)
        assert "<i>" not in res.summary().as_html()


def test_rows_without_a_label_or_an_exposure_are_dropped(tall):
    tall["y"] = tall["sex"].where(tall.index > 2)
    tall.loc[5, "time"] = np.nan
    assert Logit.from_formula("y ~ a", tall).n_missing == 3
    model = Poisson.from_formula("visits ~ .", tall[["visits", "a", "time"]], exposure=tall["time"])
    assert (model.n_missing, model.exog_names) == (1, ["a"])
    assert_allclose(model.offset, np.log(tall["time"].dropna()))


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (Logit, [0, 1, 9], r"3 values \('0', '1', '9'\).*exactly 2"),
        (Logit, ["a", "b", "c"], "3 values"),
        (Logit, [1], "single class"),
        (Logit, ["case"], "single class: it is 'case'"),
        (Poisson, [0, 2, -9], "negative in 200 rows, down to -9"),
        (Poisson, [0], "constant"),
        (Poisson, ["no", "yes"], "ConfoundedLogit"),
        (cr.ConfoundedOLS, ["no", "yes"], "ConfoundedLogit"),
    ],
)
def test_a_response_that_does_not_suit(tall, model, values, message):
    with pytest.raises(DataError, match=message):
        model(np.resize(values, 600), tall[["a", "b"]])


def test_a_refit_checks_its_response(fitted):
    with pytest.raises(DataError, match=r"3 values|negative"):
        fitted.refit(np.resize([0, 1, -1], 400))


def test_the_linear_model_points_here(confounded):
    x, case, _ = confounded
    assert "use ConfoundedLogit" in words(cr.ConfoundedOLS(case, x).fit())
    with pytest.raises(OptionError, match=r"ConfoundedLogit.*ConfoundedPoisson"):
        cr.ConfoundedOLS(case, x, family="binomial")


def test_offsets_and_exposures(tall):
    x = tall[["a", "b"]]
    with pytest.raises(DataError, match="exposure is 0 or less"):
        Poisson(tall["visits"], x, exposure=tall["year"])
    with pytest.raises(DataError, match="infinite"):
        Poisson(tall["visits"], x, offset=np.full(600, np.inf))
    with pytest.raises(OptionError, match="offset="):
        Logit(tall["case"], x, exposure=tall["time"])
    res = Poisson(tall["visits"], x, exposure=tall["time"].to_numpy()).fit(n_factors=0)
    with pytest.raises(DataError, match="pass that of the new rows as exposure="):
        res.predict(x)
    assert_allclose(res.predict(x, exposure=tall["time"][::-1]), res.fittedvalues)


def test_a_weighted_logit_needs_robust_errors(tall):
    with pytest.raises(OptionError, match="sampling weights"):
        Logit.from_formula("case ~ a + b", tall, weights="time").fit(cov_type="nonrobust")


def test_a_logit_refuses_tiny_groups(tall):
    tall["pair"] = tall.index // 3
    with pytest.raises(DataError, match=r"cannot absorb 'C\(pair\)'.*cluster on them"):
        Logit.from_formula("case ~ a + b", tall, controls="C(pair)")
    res = Poisson.from_formula("visits ~ a + b", tall, controls="C(pair)").fit(n_factors=0)
    assert res.pvalues["a"] < 1e-6


def test_overdispersion_under_plain_errors(tall):
    model = Poisson.from_formula("visits ~ a + b", tall)
    assert "overdispersed" in model.fit(cov_type="nonrobust").notes[0]
    assert model.fit(cov_type="HC1").notes == []
    with pytest.warns(ReliabilityWarning, match="overdispersed"):
        model.fit(cov_type="nonrobust", initial_penalty=0.01)


def test_no_convergence(confounded, monkeypatch):
    monkeypatch.setattr(likelihood, "_MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning):
        Poisson(confounded[2], confounded[0][["x1", "x2"]]).fit(n_factors=0)


@pytest.mark.parametrize("n_factors", [0, "auto"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("culprits", [["x3"], ["x1", "x2"]])
def test_complete_separation_is_found_with_no_estimate(confounded, n_factors, cov_type, culprits):
    x = confounded[0].iloc[:, :20] if n_factors == 0 else confounded[0]
    with pytest.warns(SeparationWarning, match=f"Separation by [^:]*'{culprits[0]}'"):
        res = Logit(x[culprits].sum(axis=1) > 0, x).fit(n_factors=n_factors, cov_type=cov_type)
    assert res.summary_frame().loc[culprits, ["coef", "std_err", "ci_lower"]].isna().all(axis=None)
    assert sorted(res.multipletests().positive) == culprits
    assert not len(res.multipletests().negative)


@pytest.fixture(scope="module")
def decided():
    """A marker in a third of the rows makes each of them a control. Its effect is not estimable."""
    rng = np.random.default_rng(0)
    hidden = rng.standard_normal((600, 2)) @ rng.standard_normal((2, 60))
    x = pd.DataFrame(hidden + rng.standard_normal((600, 60))).add_prefix("x")
    x["marker"] = rng.random(600) < 1 / 3
    y = (rng.random(600) < special.expit(3 + x["x1"])) & ~x["marker"]
    with pytest.warns(SeparationWarning, match="'marker'"):
        return Logit(y, x).fit(n_factors=2)


def test_a_term_with_no_estimate_is_tested_at_the_null(decided):
    # The likelihood ratio is the reference: the saddlepoint tail of a score is close to its root.
    y = decided.model.endog
    exog = np.asarray(decided.model.exog, float)
    x = sm.add_constant(np.column_stack([exog[:, 1], decided.factors]))
    free = exog[:, -1] == 0
    whole = sm.Logit(y[free], x[free]).fit(disp=0)
    null = sm.Logit(y, x).fit(disp=0)
    root = np.sqrt(2 * (whole.llf - null.llf))
    assert decided.tvalues["marker"] == pytest.approx(-root, rel=0.1)
    assert decided.pvalues["marker"] == pytest.approx(2 * special.ndtr(decided.tvalues["marker"]))


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.SeparationWarning")
def test_no_report_gives_that_estimate(decided):
    assert decided.discovery_sets().set_index("lead").loc["marker", "sign"] == -1
    assert np.isnan(decided.odds_ratios().loc["marker", "odds_ratio"])
    assert np.isnan(decided.get_margeff().margeff["marker"])
    assert np.isnan(decided.adjustment().table.loc["marker", "coef"])
    assert np.isnan(decided.conf_int(simultaneous=True).loc["marker"]).all()
    assert "marker" in decided.multipletests(method="maxT").discoveries
    assert decided.wald_test_terms().table.loc["marker", "pvalue"] == decided.pvalues["marker"]
    with pytest.raises(OptionError, match="no finite standard error"):
        decided.t_test("marker = 0")
    texts = cr.graphics.plot_coefficients(decided, top=3).axes[0].texts
    assert [text.get_text() for text in texts] == ["no finite estimate"]
    assert decided.calibrate(reps=4).power > 0.5


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.SeparationWarning")
@pytest.mark.parametrize("n_factors", [0, 2])
def test_a_column_of_zeros_is_only_as_significant_as_they_are(confounded, n_factors):
    """A robust error would give any 30 zeros a z-score above 5."""
    x = confounded[0].iloc[:, :15] if n_factors == 0 else confounded[0]
    y = np.random.default_rng(0).poisson(0.1, 400)
    x = x.assign(mark=np.isin(np.arange(400), np.flatnonzero(y == 0)[:30]))
    res = Poisson(y, x).fit(n_factors=n_factors)
    assert "Separation by 'mark'" in words(res)
    assert -3 < res.params["mark"] < 0
    # Twice the mid-p value is the chance that all the counts fall in the other rows.
    exact = (370 / 400) ** y.sum()
    assert exact / 2 < res.pvalues["mark"] < 4 * exact


def test_a_separated_table_gets_about_a_half_in_each_cell():
    order = np.random.default_rng(0).permutation(400)
    x = pd.DataFrame({"mark": order < 12})
    y = order < 112
    with pytest.warns(SeparationWarning, match="'mark'"):
        res = Logit(y, x).fit(n_factors=0)
    assert res.params["mark"] == pytest.approx(np.log(12.5 / 0.5 * 288.5 / 100.5), rel=0.02)
    assert res.pvalues["mark"] < 0.01


def test_rare_columns_with_few_cases(confounded):
    x = confounded[0]
    rows = np.arange(400)
    y = rows < 12
    x = x.assign(one=np.isin(rows, [0, 100]), many=(rows > 3) & (rows < 11))
    with pytest.warns(SeparationWarning, match="'many'"):
        res = Logit(y, x).fit()
    assert list(res.multipletests().discoveries) == ["many"]
    # One case in two rows, where the others have 4 in 391, has a chance of 0.02.
    assert res.pvalues["one"] > 0.004
    assert 0 < res.params["one"] < 7


def test_separation_by_a_control(tall):
    tall["sign"] = tall["case"] + tall["time"] / 10
    with pytest.raises(DataError, match="Separation by the control 'sign'"):
        Logit.from_formula("case ~ a + b", tall, controls="sign").fit(n_factors=0)
    tall["ward"] = tall["case"] * (tall.index < 60)
    with pytest.warns(SeparationWarning, match="Separation by the control 'ward'"):
        res = Logit.from_formula("case ~ a + b", tall, controls="ward").fit(n_factors=0)
    ml = smf.logit("case ~ a + b", tall[tall["ward"] == 0]).fit(disp=0)
    assert_allclose(res.params, ml.params[1:], rtol=1e-5)
    assert_allclose(res.bse, ml.bse[1:], rtol=1e-4)


def test_separation_by_levels(tall):
    tall.loc[tall["site"] == 3, "case"] = 1
    tall.loc[tall["site"] == 4, "case"] = 0
    res = Logit.from_formula("case ~ a + b", tall, controls="C(site)").fit(n_factors=0)
    kept = tall[~tall["site"].isin([3, 4])]
    assert_allclose(res.params, smf.logit("case ~ C(site) + a + b", kept).fit(disp=0).params[-2:])
    assert f"Rows dropped: {600 - len(kept)}" in words(res)
    with pytest.raises(DataError, match=r"'C\(site\)' separate the response"):
        Logit.from_formula("I(site > 9) ~ a + b", tall, controls="C(site)")
