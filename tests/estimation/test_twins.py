import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LassoLars

import confoundreg as cr


def pairs(seed, n=300, p=100):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 1::2] = 0.99 * x[:, ::2] + np.sqrt(1 - 0.99**2) * x[:, 1::2]
    return rng, x - x.mean(axis=0)


def lasso_residual(x, y, penalty):
    return y - LassoLars(penalty / len(y), fit_intercept=False).fit(x, y).predict(x)


def test_the_pvalue_follows_a_lasso_without_the_column():
    rng, x = pairs(0)
    x /= np.linalg.norm(x, axis=0)
    n, p = x.shape
    y = 9 * x[:, :12:2].sum(axis=1) + stats.norm.ppf((rng.permutation(n) + 0.5) / n)
    res = cr.ConfoundedOLS(y, x).fit(n_factors=0)
    penalty = res.initial_penalty * np.sqrt(n)
    sigma = np.linalg.norm(res.resid) / np.sqrt(n - 1)
    expected = np.abs(res.tvalues)
    for j in np.flatnonzero(res.initial_params):
        others = np.delete(x, j, axis=1)
        z = lasso_residual(others, x[:, j], np.sqrt(np.log(p) / n))
        exact = z @ lasso_residual(others, y, penalty) / sigma / (z @ z * (z @ x[:, j])) ** 0.25
        expected[j] = np.clip(exact * np.sign(res.params[j]), 1e-3 * expected[j], expected[j])
    assert np.any(expected < 0.7 * np.abs(res.tvalues))
    np.testing.assert_allclose(res.pvalues, 2 * stats.norm.sf(expected), rtol=1e-5)
    lower, upper = res.conf_int(0.01).T
    np.testing.assert_array_equal((lower > 0) | (upper < 0), res.pvalues < 0.01)
    assert "widened" in res.summary().as_text()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_the_wrong_twin_is_seldom_credited(cov_type):
    rng, x = pairs(1)
    responses = 0.4 * x[:, :20:2].sum(axis=1)[:, None] + rng.normal(size=(300, 30))
    model = cr.ConfoundedOLS(responses[:, 0], x)
    guarded, plain = (
        model.fit_many(responses, n_factors=0, cov_type=cov_type, tails=tails).multipletests()
        for tails in (None, "normal")
    )
    assert plain.reject[1:20:2].to_numpy().sum() >= 10
    assert guarded.reject[1:20:2].to_numpy().sum() <= 1
