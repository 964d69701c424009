"""The effect of a discovery set as a whole, and many responses of a family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import confoundreg as cr

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")


def locus(n=1500, p=100):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(3 * rng.normal(size=(n, p))).add_prefix("x")
    for name in ("x1", "x2", "x3"):
        x[name] = x["x0"] + 0.03 * rng.normal(size=n)
    x["x4"] += 0.6 * x["x0"]
    return rng, x, 0.2 * x["x0"] + 0.15 * x["x10"]


@pytest.mark.parametrize(
    ("model", "cov_type"),
    [("OLS", "nonrobust"), ("OLS", "HC1"), ("Logit", "nonrobust"), ("Poisson", "HC1")],
)
def test_it_is_the_index_variables_effect_without_its_stand_ins(model, cov_type):
    rng, x, eta = locus()
    y = {
        "OLS": eta + rng.normal(size=len(x)) * (1 if cov_type == "nonrobust" else abs(x["x0"])),
        "Logit": rng.binomial(1, special.expit(eta)),
        "Poisson": rng.poisson(np.exp(eta)),
    }[model]
    sets = getattr(cr, f"Confounded{model}")(y, x).fit(cov_type=cov_type).discovery_sets()
    found = sets[sets["size"] > 1].iloc[0]
    sparse = sm.add_constant(x[[found["lead"], "x10"]])
    expected = getattr(sm, model)(y, sparse).fit(
        cov_type=cov_type, **{} if model == "OLS" else {"disp": 0}
    )
    error = expected.bse[found["lead"]]
    assert found["coef"] == pytest.approx(expected.params[found["lead"]], abs=0.2 * error)
    assert 0.9 * error < found["std_err"] < 1.25 * error
    assert found["ci_upper"] - found["coef"] == pytest.approx(1.96 * found["std_err"], rel=0.01)
    if model != "OLS":
        ratio = "odds_ratio" if model == "Logit" else "rate_ratio"
        logs = np.log(found[[ratio, "ratio_lower", "ratio_upper"]].astype(float))
        np.testing.assert_allclose(logs, found[["coef", "ci_lower", "ci_upper"]].astype(float))


@pytest.mark.parametrize("screen", [False, True])
def test_terms_choose_which_sets_are_reported_and_change_none(screen):
    rng, x, eta = locus(n=200, p=400)
    x["x5"] = x["x0"] + 0.4 * rng.normal(size=200)
    model = cr.ConfoundedOLS(3 * eta + rng.normal(size=200), x)
    sets = model.fit(screen=True).discovery_sets()
    expected = sets[sets["size"] > 1].iloc[0]
    for terms in (list(expected["members"]), [expected["lead"]]):
        res = model.fit(terms=terms, screen=screen)
        (found,) = res.discovery_sets().itertuples()
        assert found.members == expected["members"]
        np.testing.assert_allclose(
            [found.pvalue, found.coef], expected[["pvalue", "coef"]].tolist()
        )
        assert "Discovery sets" in str(res.summary())


@pytest.mark.parametrize("model", [cr.ConfoundedLogit, cr.ConfoundedPoisson])
def test_many_responses_of_a_family_equal_their_own_fits(model):
    rng, x, eta = locus(n=400, p=20)
    y = pd.DataFrame(rng.binomial(1, special.expit(eta), (3, 400)).T, columns=[*"abc"])
    y["b"] = y["b"].where(np.arange(400) > 30)
    y["constant"] = 1
    if model is cr.ConfoundedLogit:
        y["c"] = y["c"].map({0: "control", 1: "case"})
    offset = rng.normal(0, 0.1, 400)
    many = model(y["b"], x, offset=offset).fit_many(y)
    assert many.failures.index.tolist() == ["constant"]
    for name in "abc":
        expected = model(y[name], x, offset=offset).fit()
        np.testing.assert_allclose(many.pvalues[name], expected.pvalues, rtol=1e-6)
        assert str(many[name].summary()) == str(expected.summary())
    assert "nan" not in str(many.summary())
    assert "ratio_lower" in many.discovery_sets()
