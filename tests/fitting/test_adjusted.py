"""The default method against a slow, literal transcription of docs/mathematics.md."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats import sandwich_covariance as sandwich

import confoundreg as cr
from confoundreg.debias import methods
from tests import literal


def case(n, p, n_factors):
    values = cr.datasets.make_confounded(n, p, 4, n_factors, "banded", rng=n).data.to_numpy()
    return values[:, 0], values[:, 1:] * np.geomspace(0.1, 30, p) + 5


def both_ways(weighted, y, x, controls=None):
    """Return a function that fits, under the default's weights or a count, and the slow fit."""
    model = cr.ConfoundedOLS(y, x, controls=controls)
    dummies = None if controls is None else pd.get_dummies(controls).to_numpy(float)
    if weighted:
        return model.fit, literal.fit(y, x, dummies, whiten=literal.whitening(model.fit()))
    slow = literal.fit(y, x, dummies)
    return partial(model.fit, n_factors=slow.n_factors), slow


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("shape", [(120, 50, 2), (50, 90, 2), (90, 70, 0)])
@pytest.mark.parametrize("max_gram", [0, 2000])
def test_estimates_match(weighted, shape, max_gram, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", max_gram)
    fit, slow = both_ways(weighted, *case(*shape))
    res = fit()
    assert res.df_resid == slow.df_resid
    assert res.n_factors >= shape[2]
    np.testing.assert_allclose(res.initial_params, slow.initial, atol=1e-7)
    np.testing.assert_allclose(res.bse, slow.bse, rtol=1e-6)
    np.testing.assert_allclose(res.tvalues, slow.params / slow.bse, atol=1e-6)
    np.testing.assert_allclose(res.resid, slow.resid, atol=1e-7)
    assert res.scale == pytest.approx(slow.r @ slow.r / slow.df_resid)
    signed = slow.bse * np.sign(slow.a)
    expected = np.corrcoef(slow.z.T) * np.outer(signed, signed)
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-5, atol=1e-9)


CONTROLS = {
    "intercept": [],
    "numeric": ["age", "income"],
    "effects": ["site"],
    "both": ["age", "income", "site", "wave"],
}
GROUPS = np.random.default_rng(0).integers(40, size=120)


def draw_controls():
    """Leverages vary widely; no level is a singleton, or lies within one of GROUPS."""
    rng = np.random.default_rng(1)
    sites = np.repeat(list("abcdefg"), [3, 4, 6, 10, 17, 30, 50])
    return pd.DataFrame(
        {
            "age": rng.normal(40, 10, 120),
            "income": rng.lognormal(size=120),
            "site": rng.permutation(sites),
            "wave": rng.choice(list("xyz"), 120, p=[0.1, 0.3, 0.6]),
        }
    )


@pytest.fixture(scope="module", params=product([True, False], CONTROLS), ids=str)
def pair(request):
    y, x = case(120, 50, 2)
    weighted, kind = request.param
    if kind == "intercept":
        return both_ways(weighted, y, x)
    controls = draw_controls()[CONTROLS[kind]]
    dummies = pd.get_dummies(controls).to_numpy(float)
    shifts = (
        dummies / dummies.std(axis=0) @ np.random.default_rng(2).normal(size=(dummies.shape[1], 51))
    )
    y, x = y + shifts[:, 0], x + shifts[:, 1:]
    return both_ways(weighted, y, x, controls)


def test_plain_errors_match_with_controls(pair):
    fit, slow = pair
    res = fit()
    assert res.df_resid == slow.df_resid
    np.testing.assert_allclose(res.params, slow.params, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(res.bse, slow.bse, rtol=1e-6)
    np.testing.assert_allclose(res.resid, slow.resid, atol=1e-7)


def assert_sandwich(res, slow, middle):
    expected = middle * np.outer(slow.robust, slow.robust)
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(res.bse, np.sqrt(np.diag(expected)), rtol=1e-5)
    np.testing.assert_allclose(res.params, slow.params, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_heteroskedastic_covariances(pair, kind):
    fit, slow = pair
    inflation = {
        "HC0": 1,
        "HC1": len(slow.r) / slow.m,
        "HC2": 1 / (1 - slow.leverage),
        "HC3": 1 / (1 - slow.leverage) ** 2,
    }
    middle = slow.z.T @ np.diag(inflation[kind] * slow.r**2) @ slow.z
    assert_sandwich(fit(cov_type=kind), slow, middle)


@pytest.mark.parametrize("use_correction", [True, False])
def test_cluster_covariances_match_statsmodels_sums(pair, use_correction):
    fit, slow = pair
    middle, count = sandwich.S_crosssection(slow.z * slow.r[:, None], GROUPS), len(set(GROUPS))
    kwds = {"groups": GROUPS}
    if use_correction:
        middle *= len(slow.r) / slow.m * count / (count - 1)
    else:
        kwds["use_correction"] = False
    assert_sandwich(fit(cov_type="cluster", cov_kwds=kwds), slow, middle)


@pytest.mark.parametrize("use_correction", [True, False])
@pytest.mark.parametrize("prewhiten", [True, False])
def test_hac_covariances_match_statsmodels_sums(pair, prewhiten, use_correction):
    fit, slow = pair
    scores, kwds = slow.z * slow.r[:, None], {"maxlags": 3}
    if prewhiten:
        rho = (scores[1:] * scores[:-1]).sum(axis=0) / (scores**2).sum(axis=0)
        first = scores[0] * np.sqrt(1 - rho**2)
        scores = np.vstack([first, scores[1:] - rho * scores[:-1]]) / (1 - rho)
    else:
        kwds["prewhiten"] = False
    middle = sandwich.S_hac_simple(scores, 3)
    if use_correction:
        middle *= len(slow.r) / slow.m
    else:
        kwds["use_correction"] = False
    assert_sandwich(fit(cov_type="HAC", cov_kwds=kwds), slow, middle)


def test_robust_degrees_of_freedom(pair):
    fit, slow = pair
    scores = slow.z * slow.r[:, None]

    def matched(terms):
        return 3 * (terms**2).sum(axis=0) ** 2 / (terms**4).sum(axis=0)

    rows = np.minimum(matched(scores) * slow.df_resid / len(scores), slow.df_resid)
    np.testing.assert_allclose(fit(cov_type="HC1").df_resid_inference, rows, rtol=1e-5)
    sums = np.array([scores[group == GROUPS].sum(axis=0) for group in set(GROUPS)])
    res = fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    expected = np.minimum(matched(sums), len(sums) - 1)
    np.testing.assert_allclose(res.df_resid_inference, expected, rtol=1e-5)


def test_no_lags_and_singleton_clusters_are_hc1(pair):
    fit, _ = pair
    hc1 = fit(cov_type="HC1").bse
    np.testing.assert_allclose(fit(cov_type="HAC", cov_kwds={"maxlags": 0}).bse, hc1)
    single = fit(cov_type="cluster", cov_kwds={"groups": np.arange(120)})
    np.testing.assert_allclose(single.bse, hc1 * np.sqrt(120 / 119))
