"""The default method against a slow, literal transcription of docs/mathematics.md."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoLars
from statsmodels.stats import sandwich_covariance as sandwich

import confoundreg as cr
from confoundreg.estimation import methods


def lasso(x, y, penalty):
    weights = np.linalg.norm(x, axis=0) / np.sqrt(len(y))
    coef = LassoLars(penalty, fit_intercept=False, max_iter=5000).fit(x / weights, y).coef_
    return np.where(abs(coef) > 1e-11, coef, 0) / weights


def off(basis, values):
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]


def literal_factors(x):
    n, p = x.shape
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    most = min(20, min(n, p) // 2)
    ratios = values[:most] / values[1 : most + 1]
    by_ratio = np.argmax(ratios) + 1
    price = (n + p) / (n * p) * np.log(min(n, p))
    by_ic = np.argmin([np.log(np.sum(values[k:] ** 2)) + k * price for k in range(most + 1)])
    if not (ratios.max() >= 2 and by_ic <= by_ratio + 3):
        return left[:, : max(by_ratio, min(max(by_ic, by_ratio + 5), min(n, p) // 10))]
    strong = left[:, :by_ratio]
    variance = off(strong, x).var(axis=0)
    variance = np.maximum(variance, np.median(variance) / 10)
    weak = left[:, by_ratio : max(by_ratio, by_ic)]
    return np.column_stack([x @ (x.T @ strong / variance[:, None]), weak])


def literal_initial(x, y, m):
    top = np.max(abs(x.T @ y) / np.linalg.norm(x, axis=0)) / np.sqrt(len(y))
    fits, scores = [], []
    for penalty in top * np.geomspace(1, 0.003, 50):
        b = lasso(x, y, penalty)
        size = np.count_nonzero(b)
        if size > m / 2:
            break
        fits.append(b)
        scores.append(np.log(np.sum((y - x @ b) ** 2) / (1 - size / m) ** 2))
        if len(scores) - 1 - np.argmin(scores) == 5:
            break
    steps = range(len(scores))
    smooth = [np.take(scores, np.clip(range(i - 2, i + 3), 0, steps[-1])).sum() for i in steps]
    return fits[np.argmin(smooth)]


def literal(y, raw, controls=None):
    n, p = raw.shape
    known = np.ones((n, 1)) if controls is None else np.column_stack([np.ones(n), controls])
    x = off(known, raw)
    units = x.std(axis=0)
    x = x / units
    factors = literal_factors(x)
    m = n - np.linalg.matrix_rank(known) - factors.shape[1]
    x, y = off(factors, x), off(factors, off(known, y))
    b = literal_initial(x, y, m)
    r, z, a = y - x @ b, np.empty((n, p)), np.empty(p)
    for j in range(p):
        others = np.delete(x, j, axis=1)
        penalty = np.sqrt(np.log(p) / n) * np.linalg.norm(x[:, j]) / np.sqrt(n)
        z[:, j] = x[:, j] - others @ lasso(others, x[:, j], penalty)
        a[j] = z[:, j] @ off(others[:, np.delete(b, j) != 0], x[:, j])
    hat = np.column_stack([known, factors])
    zz, zx = (z * z).sum(axis=0), (z * x).sum(axis=0)
    return SimpleNamespace(
        params=(b + r @ z / a) / units,
        bse=np.sqrt(r @ r / m) * (zz * zx) ** 0.25 / abs(a) / units,
        robust=np.sqrt(zx / zz) / a / units,
        leverage=np.diag(hat @ np.linalg.pinv(hat)),
        initial=b / units,
        df_resid=m - np.count_nonzero(b),
        n_factors=factors.shape[1],
        r=r,
        z=z,
        m=m,
        a=a,
    )


def case(n, p, n_factors):
    values = cr.datasets.make_confounded(n, p, 4, n_factors, "banded", rng=n).data.to_numpy()
    return values[:, 0], values[:, 1:] * np.geomspace(0.1, 30, p) + 5


@pytest.mark.parametrize("shape", [(120, 50, 2), (50, 90, 2), (90, 70, 0)])
@pytest.mark.parametrize("max_gram", [0, 2000])
def test_estimates_match(shape, max_gram, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", max_gram)
    y, x = case(*shape)
    res, slow = cr.ConfoundedOLS(y, x).fit_inference(), literal(y, x)
    assert (res.n_factors, res.df_resid) == (slow.n_factors, slow.df_resid)
    np.testing.assert_allclose(res.initial_params, slow.initial, atol=1e-7)
    np.testing.assert_allclose(res.bse, slow.bse, rtol=1e-6)
    np.testing.assert_allclose(res.tvalues, slow.params / slow.bse, atol=1e-6)
    np.testing.assert_allclose(res.resid, slow.r, atol=1e-7)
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


@pytest.fixture(scope="module", params=CONTROLS)
def pair(request):
    y, x = case(120, 50, 2)
    if request.param == "intercept":
        return cr.ConfoundedOLS(y, x), literal(y, x)
    controls = draw_controls()[CONTROLS[request.param]]
    dummies = pd.get_dummies(controls).to_numpy(float)
    shifts = (
        dummies / dummies.std(axis=0) @ np.random.default_rng(2).normal(size=(dummies.shape[1], 51))
    )
    y, x = y + shifts[:, 0], x + shifts[:, 1:]
    return cr.ConfoundedOLS(y, x, controls=controls), literal(y, x, dummies)


def test_plain_errors_match_with_controls(pair):
    model, slow = pair
    res = model.fit_inference()
    assert (res.n_factors, res.df_resid) == (slow.n_factors, slow.df_resid)
    np.testing.assert_allclose(res.params, slow.params, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(res.bse, slow.bse, rtol=1e-6)
    np.testing.assert_allclose(res.resid, slow.r, atol=1e-7)


def assert_sandwich(res, slow, middle):
    expected = middle * np.outer(slow.robust, slow.robust)
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(res.bse, np.sqrt(np.diag(expected)), rtol=1e-5)
    np.testing.assert_allclose(res.params, slow.params, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_heteroskedastic_covariances(pair, kind):
    model, slow = pair
    inflation = {
        "HC0": 1,
        "HC1": len(slow.r) / slow.m,
        "HC2": 1 / (1 - slow.leverage),
        "HC3": 1 / (1 - slow.leverage) ** 2,
    }
    middle = slow.z.T @ np.diag(inflation[kind] * slow.r**2) @ slow.z
    assert_sandwich(model.fit_inference(cov_type=kind), slow, middle)


@pytest.mark.parametrize("use_correction", [True, False])
def test_cluster_covariances_match_statsmodels_sums(pair, use_correction):
    model, slow = pair
    middle, count = sandwich.S_crosssection(slow.z * slow.r[:, None], GROUPS), len(set(GROUPS))
    kwds = {"groups": GROUPS}
    if use_correction:
        middle *= len(slow.r) / slow.m * count / (count - 1)
    else:
        kwds["use_correction"] = False
    assert_sandwich(model.fit_inference(cov_type="cluster", cov_kwds=kwds), slow, middle)


@pytest.mark.parametrize("use_correction", [True, False])
@pytest.mark.parametrize("prewhiten", [True, False])
def test_hac_covariances_match_statsmodels_sums(pair, prewhiten, use_correction):
    model, slow = pair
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
    assert_sandwich(model.fit_inference(cov_type="HAC", cov_kwds=kwds), slow, middle)


def test_robust_degrees_of_freedom(pair):
    model, slow = pair
    scores = slow.z * slow.r[:, None]

    def matched(terms):
        return 3 * (terms**2).sum(axis=0) ** 2 / (terms**4).sum(axis=0)

    rows = np.minimum(matched(scores) * slow.df_resid / len(scores), slow.df_resid)
    np.testing.assert_allclose(model.fit(cov_type="HC1").df_resid_inference, rows, rtol=1e-5)
    sums = np.array([scores[group == GROUPS].sum(axis=0) for group in set(GROUPS)])
    res = model.fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    expected = np.minimum(matched(sums), len(sums) - 1)
    np.testing.assert_allclose(res.df_resid_inference, expected, rtol=1e-5)


def test_no_lags_and_singleton_clusters_are_hc1(pair):
    model, _ = pair
    hc1 = model.fit(cov_type="HC1").bse
    np.testing.assert_allclose(model.fit(cov_type="HAC", cov_kwds={"maxlags": 0}).bse, hc1)
    single = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(120)})
    np.testing.assert_allclose(single.bse, hc1 * np.sqrt(120 / 119))
