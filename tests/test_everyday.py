"""Everyday models on small tall data, against statsmodels."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.iolib.summary2 import summary_col

import confoundreg as cr
from confoundreg.exceptions import DataError, FormulaError, SuspectColumnWarning

O, L, P = cr.ConfoundedOLS, cr.ConfoundedLogit, cr.ConfoundedPoisson  # noqa: E741
N = 600
TERMS = ["a", "b", "flag", "kids"]
RIGHT = "a + b + flag + kids"
KINDS = {
    "linear": (O, "y", sm.families.Gaussian()),
    "logit": (L, "case", sm.families.Binomial()),
    "trials": (L, "s + f", sm.families.Binomial()),
    "poisson": (P, "k", sm.families.Poisson()),
}


def survey(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["a", "b", "age"])
    data["flag"] = rng.integers(2, size=N)
    data["kids"] = rng.integers(4, size=N)
    data["pop"] = rng.uniform(1, 5, N)
    data["w"] = rng.uniform(0.5, 2, N)
    data["site"] = rng.integers(4, size=N)
    data["town"] = np.arange(N) // 10
    data["age"] += 0.5 * data.a
    eta = 0.4 * data.a + 0.3 * data.flag + 0.2 * data.age + 0.1 * data.site
    eta += np.log(data["pop"]) - 1
    trials = rng.integers(1, 20, N)
    data["y"] = eta + rng.normal(size=N)
    data["case"] = 1.0 * (rng.random(N) < expit(eta))
    data["k"] = 1.0 * rng.poisson(np.exp(eta))
    data["s"] = 1.0 * rng.binomial(trials, expit(eta))
    data["f"] = trials - data.s
    return data


@pytest.fixture
def data():
    return survey()


def by_statsmodels(kind, data, controls, offset, weighted, cov_type):
    _, left, family = KINDS[kind]
    data = data.dropna().reset_index(drop=True)
    right = f"{RIGHT} + {controls}" if controls else RIGHT
    weights = data.w if weighted else np.ones(len(data))
    shift = np.log(data["pop"]) if offset else np.zeros(len(data))
    kwds = {
        "cluster": {"groups": data.town},
        "HAC": {"maxlags": 2},
        "hac-panel": {"groups": data.town.to_numpy(), "maxlags": 2},
        "hac-groupsum": {"time": data.time.to_numpy(), "maxlags": 2},
    }.get(cov_type, {})
    if kwds:
        kwds["use_correction"] = False
    if kind != "linear":
        glm = smf.glm(f"{left} ~ {right}", data, family=family, offset=shift, var_weights=weights)
        found = glm.fit(tol=1e-12)
        # statsmodels' GLM has HC0 under every HC name, so its working problem stands in.
        variance = found.mu * (1 - found.mu) if kind != "poisson" else found.mu
        working = glm.exog @ found.params + (glm.endog - found.mu) / variance
        exog = pd.DataFrame(glm.exog, columns=glm.exog_names)
        linear = sm.WLS(np.asarray(working), exog, np.asarray(variance * weights * glm.n_trials))
        if cov_type == "nonrobust":
            return found
        return linear.fit(cov_type=cov_type, cov_kwds=kwds)
    model = smf.wls(f"z ~ {right}", data.assign(z=data.y - shift), weights=weights)
    return model.fit(cov_type=cov_type, cov_kwds=kwds)


COV_KWDS = {
    **dict.fromkeys(["nonrobust", "HC0", "HC1", "HC2", "HC3"]),
    "cluster": {"groups": "town", "use_correction": False},
    "HAC": {"maxlags": 2, "prewhiten": False, "use_correction": False},
    "hac-panel": {"groups": "town", "maxlags": 2, "use_correction": False},
    "hac-groupsum": {"time": "time", "maxlags": 2, "use_correction": False},
}


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(KINDS)),
    controls=st.sampled_from([None, "age", "age + C(site)"]),
    offset=st.booleans(),
    weighted=st.booleans(),
    cov_type=st.sampled_from(list(COV_KWDS)),
    gaps=st.booleans(),
    refitted=st.booleans(),
)
@pytest.mark.filterwarnings("error::confoundreg.exceptions.ConfoundregWarning")
def test_every_combination_equals_statsmodels(
    seed, kind, controls, offset, weighted, cov_type, gaps, refitted
):
    model, left, _ = KINDS[kind]
    if weighted and model is L and cov_type == "nonrobust":
        cov_type = "HC1"
    if "hac" in cov_type.lower():
        # Ours counts a dropped row as a period, and allows for fixed effects; statsmodels does not.
        gaps, controls = False, controls and "age"
    data = survey(seed).assign(time=np.arange(N) % 60)
    responses = left.split(" + ")
    if gaps:
        data.loc[::50, "b"] = np.nan
        data.loc[7::40, responses[0]] = np.nan
    formula = f"{left} ~ {RIGHT}" + (" + offset(np.log(pop))" if offset else "")
    first = data.copy()
    if refitted:
        first[responses] = survey(seed + 1)[responses]
        if gaps:
            first.loc[3::30, responses[0]] = np.nan
    built = model.from_formula(formula, first, controls=controls, weights="w" if weighted else None)
    res = built.fit(cov_type=cov_type, cov_kwds=COV_KWDS[cov_type])
    if refitted:
        res = res.refit(data[responses])

    theirs = by_statsmodels(kind, data, controls, offset, weighted, cov_type)
    assert res.nobs == theirs.nobs
    assert_allclose(res.params, theirs.params[TERMS], atol=1e-6)
    assert_allclose(res.bse, theirs.bse[TERMS], rtol=1e-5)
    untested = res.control_frame()
    assert list(untested.index) == {None: ["Intercept"], "age": ["Intercept", "age"]}.get(
        controls, ["age"]
    )
    assert_allclose(untested["coef"], theirs.params[untested.index], atol=1e-6)
    assert_allclose(untested["std_err"], theirs.bse[untested.index], rtol=1e-5)

    text = res.summary().as_text()
    assert len(res.summary().extra_txt.splitlines()) <= 1
    df = res.df_resid_inference if res.use_t else np.inf
    plain = 2 * stats.t.sf(np.abs(res.tvalues), df)
    if not re.search(r"P-values: +(empirical|saddlepoint) tails", text):
        assert_allclose(res.pvalues, plain)
    assert_allclose(np.log(res.pvalues), np.log(plain), rtol=0.35, atol=0.1)
    lower, upper = np.asarray(res.conf_int()).T
    np.testing.assert_array_equal((lower > 0) | (upper < 0), res.pvalues < 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_an_offset_in_a_formula_reaches_predictions_and_saved_fits(data, kind):
    model, left, family = KINDS[kind]
    shown = data[[*TERMS, "pop", *left.split(" + ")]]
    res = model.from_formula(f"{left} ~ . + offset(np.log(pop))", shown).fit()
    assert list(res.params.index) == TERMS
    theirs = smf.glm(f"{left} ~ {RIGHT}", data, family=family, offset=np.log(data["pop"])).fit()
    assert_allclose(res.fittedvalues, theirs.fittedvalues, atol=1e-6)
    new = data.head(3).assign(pop=[2, 9, np.nan])
    expected = theirs.predict(new, offset=np.log(new["pop"]))
    for remove_data in (False, True):
        file = io.BytesIO()
        res.save(file, remove_data)
        loaded = cr.load(io.BytesIO(file.getvalue()))
        assert_allclose(loaded.predict(new), expected, atol=1e-6)
        assert loaded.summary().as_text() == res.summary().as_text()


def test_many_responses_share_an_offset(data):
    data["other"] = (data.y + data.b).mask(data.index < 9)
    many = O.from_formula("y ~ a + b + offset(pop)", data).fit_many(["y", "other"])
    expected = smf.ols("I(other - pop) ~ a + b", data).fit().params[1:]
    assert_allclose(many.params["other"], expected)
    assert_allclose(many["other"].params, expected)


@pytest.mark.parametrize(
    ("right", "controls"),
    [
        ("a:offset(b)", None),
        ("a", "offset(b)"),
        ("a + offset(b, a)", None),
        ("a + offset(g)", None),
    ],
)
def test_an_offset_that_cannot_be_one(data, right, controls):
    with pytest.raises(FormulaError, match="offset"):
        O.from_formula(f"y ~ {right}", data.assign(g=list("uv") * 300), controls=controls)


def test_a_raw_population_as_the_offset_is_named_and_the_advice_works(data):
    with pytest.warns(SuspectColumnWarning, match="exposure="):
        assert "exposure=" in P(data.k, data[TERMS], offset=data["pop"]).fit().notes[0]
    with pytest.raises(DataError, match="exposure="):
        P(data.k, data[TERMS], offset=1000 * data["pop"])
    with pytest.raises(DataError, match="logarithm"):
        L(data.case, data[TERMS], offset=1000 * data["pop"])
    for given_as in ({"exposure": 1000 * data["pop"]}, {"offset": np.log(1000 * data["pop"])}):
        res = P(data.k, data[[*TERMS, "age"]], **given_as).fit()
        assert res.notes == []
        assert res.params["a"] == pytest.approx(0.4, abs=0.1)


def test_successes_and_failures_as_two_columns(data):
    data.loc[0, ["s", "f"]] = 0
    res = L(data[["s", "f"]].to_numpy(), data[TERMS].to_numpy()).fit()
    theirs = smf.glm(f"s + f ~ {RIGHT}", data[1:], family=sm.families.Binomial()).fit()
    assert_allclose(res.bse, theirs.bse[1:], rtol=1e-6)
    assert_allclose(res.resid_pearson, theirs.resid_pearson, atol=1e-6)
    assert res.prsquared == pytest.approx(theirs.pseudo_rsquared("mcf"))
    assert res.pred_table().sum(axis=1).tolist() == [data.f.sum(), data.s.sum()]
    assert res.calibrate(reps=3, params={"x1": 1.0}).power == 1
    with pytest.raises(DataError, match="counts of successes and of failures"):
        L(data[["s", "y"]], data[TERMS])


@pytest.mark.parametrize("wide", [False, True])
def test_trials_give_the_tests_of_their_single_rows(wide):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 150 if wide else 3))
    x[:, 1] = np.arange(120) < 4
    cases = rng.random((120, 6)) < expit(x[:, 0] + 2 * x[:, 1] - 2)[:, None]
    grouped = L(np.column_stack([cases.sum(axis=1), (~cases).sum(axis=1)]), x).fit()
    if wide:
        assert grouped.multipletests(0.01).reject.nonzero()[0].tolist() in ([0], [0, 1])
        assert grouped.params[0] == pytest.approx(1, abs=2 * grouped.bse[0])
    else:
        single = L(cases.ravel(), np.repeat(x, 6, axis=0)).fit()
        assert_allclose(grouped.pvalues, single.pvalues, rtol=1e-4)


def test_overdispersed_trials_are_noted_and_the_advice_works(data):
    rng = np.random.default_rng(0)
    data["s"] = rng.binomial(20, expit(data.a + rng.normal(size=N)))
    model = L.from_formula("s + I(20 - s) ~ a + b", data)
    assert "cov_type='HC1'" in model.fit().notes[0]
    assert model.fit(cov_type="HC1").notes == []


@pytest.mark.parametrize(
    ("left", "event"),
    [
        ("s", "AD"),
        ("C(s, levels=['Control', 'AD'])", "AD"),
        ("C(s, levels=['AD', 'Control'])", "Control"),
        ("C(s, Treatment('Control'))", "AD"),
        ("C(s, Treatment('AD'))", "Control"),
        ("C(other, Treatment('type II'))", "type I"),
        ("other", "type II"),
        ("stated", "type I"),
        ("sorted", "AD"),
        ("healthy", "cancer"),
    ],
)
def test_which_label_is_the_event(data, left, event):
    case = data.case == 1
    data["s"] = np.where(case, "AD", "Control")
    data["other"] = np.where(case, "type I", "type II")
    data["stated"] = pd.Categorical(data.other, ["type II", "type I"])
    data["sorted"] = data.s.astype("category")
    data["healthy"] = np.where(case, "cancer", "healthy")
    res = L.from_formula(f"{left} ~ a", data).fit()
    assert res.event == event
    assert (res.params["a"] > 0) == (event in ("AD", "type I", "cancer"))
    if left in data:
        assert L(data.case, data[["a"]]).fit().refit(data[left]).event == event


@pytest.mark.parametrize("count", [False, True])
@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize(
    ("model", "other", "left"), [(L, smf.logit, "case"), (P, smf.poisson, "k")]
)
def test_marginal_effects_of_dummies_and_counts(data, model, other, left, dummy, count):
    ours = model.from_formula(f"{left} ~ {RIGHT}", data).fit(cov_type="nonrobust")
    theirs = other(f"{left} ~ {RIGHT}", data).fit(disp=False)
    found, expected = (one.get_margeff(dummy=dummy, count=count) for one in (ours, theirs))
    assert_allclose(found.margeff, expected.margeff, rtol=1e-6)
    assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-5)
    assert ours.converged
    assert ours.prsquared == pytest.approx(theirs.prsquared)
    if model is L:
        assert_allclose(ours.pred_table(0.6), theirs.pred_table(0.6))


def test_marginal_effects_say_which_rate_they_are_of(data):
    res = P(data.k, data[TERMS], exposure=data["pop"]).fit()
    assert_allclose(res.get_margeff().margeff, res.params * data.k.mean(), rtol=1e-6)
    assert "at each row's own exposure" in res.get_margeff().summary().extra_txt


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("right", "controls"), [("a", None), ("0 + a", None), ("a", "C(site)")])
def test_r_squared(data, right, controls, weights):
    res = O.from_formula(f"y ~ {right}", data, controls=controls, weights=weights).fit()
    formula = f"y ~ {right} + {controls}" if controls else f"y ~ {right}"
    theirs = smf.wls(formula, data, weights=data.w if weights else 1.0).fit()
    assert (res.rsquared, res.rsquared_adj) == pytest.approx((theirs.rsquared, theirs.rsquared_adj))
    assert re.search(rf"R-squared: +{theirs.rsquared:.3f}", res.summary().as_text())


def test_summary_col_shows_each_models_r_squared(data):
    linear = O.from_formula("y ~ a", data).fit()
    logit = L.from_formula("case ~ a", data).fit()
    table = summary_col([linear, logit]).as_text()
    assert re.search(rf"\nR-squared +{linear.rsquared:.4f}", table)
    assert re.search(rf"Pseudo R-squared +{logit.prsquared:.4f}", table)


def test_beside_a_lasso_the_controls_have_no_errors(sim):
    data = sim.data.assign(
        z=np.sin(np.arange(150)), twice=2 * np.sin(np.arange(150)), u=sim.data.x1
    )
    res = O.from_formula("y ~ . - x1", data, controls="z + twice + u").fit()
    table = res.control_frame()
    assert list(table.index) == ["Intercept", "u"]
    assert table["std_err"].isna().all()
    zeros = data.head(1) * 0
    assert table["coef"]["Intercept"] == pytest.approx(res.predict(zeros).item())
    assert re.search(r"\nIntercept +-?\d\S* *\n", res.summary().as_text())


def test_a_failed_save_changes_nothing(data, tmp_path):
    res = O.from_formula("y ~ a", data).fit()
    with pytest.raises(OSError, match="absent"):
        res.save(tmp_path / "absent" / "fit.pickle", remove_data=True)
    assert len(res.resid) == N


@pytest.mark.parametrize("scale", [1, -2.5])
def test_imputation_does_not_hide_a_duplicate(sim, scale):
    data = sim.data.assign(twin=scale * sim.data.x1 + 3)
    holes = np.random.default_rng(0).random(data.shape) < 0.03
    holes[:, 0] = False
    holes[5, [1, -1]] = True
    with pytest.warns(cr.exceptions.DroppedColumnsWarning, match="'twin' .copy of x1"):
        res = O.from_formula("y ~ .", data.mask(holes), missing="impute").fit()
    assert res.bse["x1"] < 2 * res.bse.median()


def test_a_term_whose_error_was_raised_is_marked(data):
    data["rare"] = 1.0 * (data.index == 5)
    res = O.from_formula("y ~ a + rare", data).fit(cov_type="cluster", cov_kwds={"groups": "town"})
    header, first, second = res.summary().tables[1].data
    assert (header[-1], first[-1], second[-1]) == ("s.e. raised", "", "yes")
    assert "raised to a floor for 'rare'" in res.summary().extra_txt


@pytest.mark.parametrize("p", [5, 250, 600])
@pytest.mark.parametrize("kind", ["linear", "logit", "poisson"])
def test_rows_that_are_repeated_within_their_clusters_keep_their_error(kind, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, p))
    eta = 0.4 * x[:, 0]
    y = {
        "linear": eta + rng.normal(size=300),
        "logit": rng.random(300) < expit(2 * eta),
        "poisson": rng.poisson(np.exp(eta)),
    }[kind]
    model = KINDS[kind][0]
    terms = ["x1", "x2", "x3"]
    once = model(y, x).fit(cov_type="HC1", terms=terms)
    rows = np.repeat(np.arange(300), 4)
    repeated = model(y[rows], x[rows]).fit(
        cov_type="cluster", cov_kwds={"groups": rows}, terms=terms
    )
    assert_allclose(repeated.bse, once.bse, rtol=0.1)
    assert_allclose(repeated.params, once.params, atol=0.2 * once.bse.min())


@pytest.mark.parametrize("kind", ["logit", "poisson"])
@pytest.mark.parametrize("cases_first", [False, True])
def test_a_case_control_sample_with_its_weights(kind, cases_first):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100_000, 5))
    y = 1.0 * (rng.random(len(x)) < expit(0.5 * x[:, 0] - 5))
    kept = (y == 1) | (rng.random(len(x)) < 1 / 125)
    kept = np.flatnonzero(kept)
    kept = kept[np.argsort(-y[kept] * cases_first, kind="stable")]
    x, y, weights = x[kept], y[kept], np.where(y[kept], 1.0, 125)
    model, _, family = KINDS[kind]
    res = model(y, x, weights=weights).fit(cov_type="HC0")
    theirs = sm.GLM(y, sm.add_constant(x), family, var_weights=weights).fit(cov_type="HC0")
    assert_allclose(res.bse, theirs.bse[1:], rtol=1e-5)
    assert_allclose(
        np.ptp(res.conf_int(), axis=1), np.ptp(theirs.conf_int()[1:], axis=1), rtol=0.15
    )
    assert res.pvalues[0] < 1e-10
    assert res.notes == []


def test_the_sampled_odds_give_the_same_score_and_have_its_mean():
    y = np.arange(10) < 4
    res = L(y, np.sin(np.arange(10)), weights=np.where(y, 1.0, 30)).fit()
    likelihood = res._fit.likelihood
    eta = np.linspace(-5, 1, 10)
    weights, sampled = likelihood.as_sampled(eta)
    assert_allclose(weights * (y - expit(sampled)), likelihood.prior * (y - expit(eta)))
    assert_allclose(expit(sampled), expit(eta) / (expit(eta) + expit(-eta) / 30))


def test_weights_that_balance_the_classes_find_nothing_in_noise():
    rng = np.random.default_rng(0)
    found = 0
    for _ in range(20):
        y = rng.random(1000) < 0.04
        res = L(y, rng.normal(size=(1000, 40)), weights=np.where(y, 24, 1)).fit()
        found += res.multipletests().reject.any()
    assert found <= stats.binom.ppf(0.99, 20, 0.1)


def test_case_control_weights_hide_neither_a_confounder_nor_a_set():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(60_000, 3))
    y = rng.random(len(hidden)) < expit(hidden @ [1, 1, 0.5] - 5)
    kept = y | (rng.random(len(y)) < 1 / 50)
    y, hidden = y[kept], hidden[kept]
    x = rng.normal(size=(len(y), 80)) + hidden[:, :2] @ rng.uniform(-2, 2, (2, 80))
    x[:, :2] = hidden[:, 2:] + 0.03 * rng.normal(size=(len(y), 2))
    res = L(y, x, weights=np.where(y, 1, 50)).fit()
    assert res.factor_choice.verdict == "strong"
    assert {"x1", "x2"} in map(set, res.discovery_sets()["members"])
