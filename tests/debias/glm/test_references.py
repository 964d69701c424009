"""Against statsmodels, pyfixest and glmnet."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import confoundreg as cr

RIGHT = "(age + I(age ** 2)) * sex + a + b"
PAIRS = [(cr.ConfoundedLogit, smf.logit, "case"), (cr.ConfoundedPoisson, smf.poisson, "visits")]
pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def assert_same(res, theirs, names=None):
    names = list(res.params.index) if names is None else names
    assert_allclose(res.params, theirs.params[names], rtol=1e-5)
    assert_allclose(res.bse, theirs.bse[names], rtol=1e-4)


@pytest.mark.parametrize(("ours", "theirs", "y"), PAIRS)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_tall_fits_are_maximum_likelihood(tall, ours, theirs, y, cov_type):
    kwds = {"groups": tall["site"]} if cov_type == "cluster" else None
    options = {"cov_type": cov_type, "cov_kwds": kwds}
    res = ours.from_formula(f"{y} ~ {RIGHT}", tall).fit(n_factors=0, **options)
    ml = theirs(f"{y} ~ {RIGHT}", tall).fit(disp=0, **options)
    names = list(res.params.index)
    # statsmodels' clusters have (n - 1) / (n - k), where these have n / (n - k).
    factor = np.sqrt(600 / 599) if cov_type == "cluster" else 1
    assert_allclose(res.params, ml.params[names], rtol=1e-5)
    assert_allclose(res.cov_params(), ml.cov_params().loc[names, names] * factor**2, rtol=1e-3)
    assert_allclose(res.predict(tall.head(20)), ml.predict(tall.head(20)), rtol=1e-5)
    assert_allclose(res.predict(which="linear"), ml.fittedvalues, atol=1e-5)
    assert_allclose(res.resid_pearson, ml.resid_pearson, atol=1e-5)
    effects = ml.get_margeff().summary_frame()
    found = res.get_margeff().summary_frame()
    assert list(found) == list(effects)
    assert_allclose(found["dy/dx"], effects["dy/dx"][names], rtol=1e-5)
    assert_allclose(found["Std. Err."], effects["Std. Err."][names] * factor, rtol=1e-4)
    assert "Estimator: maximum likelihood" in " ".join(res.summary().as_text().split())


def test_normal_tails_give_statsmodels_pvalues_and_odds_ratios(tall):
    res = cr.ConfoundedLogit.from_formula("case ~ a + b + sex", tall).fit(
        n_factors=0, tails="normal"
    )
    ml = smf.logit("case ~ a + b + sex", tall).fit(disp=0)
    table = res.odds_ratios(0.1)
    assert_allclose(table["pvalue"], ml.pvalues[table.index], rtol=1e-4)
    assert_allclose(table["odds_ratio"], np.exp(ml.params[table.index]), rtol=1e-6)
    assert_allclose(table[["ci_lower", "ci_upper"]], np.exp(ml.conf_int(0.1).iloc[1:]), rtol=1e-6)


def test_offset_exposure_and_controls(tall):
    model = cr.ConfoundedPoisson.from_formula(
        "visits ~ a + sex", tall, controls="age + C(site)", offset="b", exposure="time"
    )
    res = model.fit(n_factors=0, cov_type="HC0")
    extra = {"offset": tall["b"], "exposure": tall["time"]}
    ml = smf.poisson("visits ~ a + sex + age + C(site)", tall, **extra).fit(disp=0, cov_type="HC0")
    assert_same(res, ml)
    assert_allclose(res.fittedvalues, ml.predict(), rtol=1e-5)
    assert_allclose(res.predict(tall), ml.predict(), rtol=1e-5)
    rates = ml.predict(tall, offset=np.zeros(600), exposure=np.ones(600))
    assert_allclose(res.predict(tall, offset=0, exposure=1), rates, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(
    ("ours", "family", "y"),
    [(cr.ConfoundedLogit, "Binomial", "case"), (cr.ConfoundedPoisson, "Poisson", "visits")],
)
def test_weights(tall, ours, family, y):
    model = ours.from_formula(f"{y} ~ a + b + sex", tall, weights="time")
    assert model.fit(n_factors=0).cov_type == "HC1"
    family = getattr(sm.families, family)()
    glm = smf.glm(f"{y} ~ a + b + sex", tall, family=family, var_weights=tall["time"])
    assert_same(model.fit(n_factors=0, cov_type="HC0"), glm.fit(cov_type="HC0", tol=1e-12))


@pytest.fixture
def trade(tall):
    """Amounts that are no counts, with one site that has only zeros."""
    amounts = tall["visits"] * np.exp(tall["time"]) * 1e6
    return tall.assign(flow=amounts.where(tall["site"] != 3, 0))


def gravity(trade):
    model = cr.ConfoundedPoisson.from_formula(
        "flow ~ a + b + age", trade, controls="C(site) + C(year)"
    )
    return model.fit(n_factors=0, cov_type="HC0")


def test_absorbed_effects_against_dummies(trade):
    kept = trade[trade["site"] != 3]
    glm = smf.glm("flow ~ a + b + age + C(site) + C(year)", kept, family=sm.families.Poisson())
    res = gravity(trade)
    assert_same(res, glm.fit(cov_type="HC0"))
    assert (res.nobs, res.model.n_missing) == (len(kept), 0)
    assert f"Separation by 'C(site)': dropped {600 - len(kept)} rows" in res.summary().as_text()


@pytest.mark.filterwarnings("ignore")
def test_absorbed_effects_against_pyfixest(trade):
    pf = pytest.importorskip("pyfixest")
    plain = pf.ssc(k_adj=False, G_adj=False)
    theirs = pf.fepois("flow ~ a + b + age | site + year", trade, "hetero", ssc=plain)
    res = gravity(trade)
    assert_allclose(res.params, theirs.coef(), rtol=1e-5)
    assert_allclose(res.bse, theirs.se(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_the_path_against_glmnet(confounded, family):
    glmnet = pytest.importorskip("glmnet")
    from glmnet.paths.fastnet import FastNetControl

    x, case, count = confounded
    ours, theirs, y = (cr.ConfoundedLogit, glmnet.LogNet, case)
    if family == "poisson":
        ours, theirs, y = (cr.ConfoundedPoisson, glmnet.FishNet, count)
    penalties = np.array([0.1, 0.03, 0.01])
    control = FastNetControl(thresh=1e-16, maxit=10**7, fdev=0.0, devmax=1.0)
    path = theirs(lambda_values=penalties, control=control).fit(x.to_numpy(), y.to_numpy()).coefs_
    assert 0 < np.count_nonzero(path[0]) < np.count_nonzero(path[-1]) < 60
    for penalty, expected in zip(penalties, path, strict=True):
        res = ours(y, x).fit(n_factors=0, initial_penalty=penalty, terms="x1")
        assert_allclose(res.initial_params, expected, atol=1e-5)
        assert res.initial_penalty == pytest.approx(penalty)
