"""The transform, at any weights between 0 and 1, against literal generalised least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import confoundreg as cr
from confoundreg._util.parallel import Workers
from confoundreg.deconfound.design import whiten
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.fitting.linear import fit_linear

N = 30
WEIGHTS = st.lists(st.sampled_from([0, 1e-3, 0.1, 0.5, 0.9, 1]), min_size=1, max_size=5)


def draw(kept, rng, n=N):
    return Shrinkage(np.linalg.qr(rng.normal(size=(n, len(kept))))[0], np.array(kept, float))


def mixed_model(transform):
    """Return the fixed effects, and the errors' covariance."""
    soft = transform.kept > 0
    u = transform.basis[:, soft]
    variances = transform.kept[soft] ** -2
    return transform.basis[:, ~soft], np.eye(len(u)) + u @ np.diag(variances - 1) @ u.T


def precision(fixed, covariance):
    """Return the quadratic form of the residual, once the fixed effects are fitted."""
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse)


@given(WEIGHTS, st.integers(0, 10**6))
def test_least_squares_after_it_is_generalised_least_squares(kept, seed):
    rng = np.random.default_rng(seed)
    transform = draw(kept, rng)
    x, y = rng.normal(size=(N, 3)), rng.normal(size=N)
    fixed, covariance = mixed_model(transform)
    expected = sm.GLS(y, np.hstack([x, fixed]), covariance).fit()
    found = sm.OLS(transform.apply(y), transform.apply(x)).fit()
    assert_allclose(found.params, expected.params[:3], atol=1e-7)
    assert found.ssr == pytest.approx(expected.ssr)
    assert found.df_resid - transform.df == expected.df_resid
    # The whitened errors' own variances are what the leverages leave.
    f = transform.apply(np.eye(N))
    assert_allclose(np.diag(f @ covariance @ f), 1 - transform.leverage, atol=1e-7)
    assert_allclose(transform.undo(f @ y), y - fixed @ (y @ fixed), atol=1e-9)
    effects = transform.random_effects
    assert_allclose(np.eye(N) + effects @ effects.T, covariance, atol=1e-7)


@given(WEIGHTS, st.integers(0, 10**6))
def test_other_row_weights_keep_the_same_fixed_and_random_effects(kept, seed):
    rng = np.random.default_rng(seed)
    transform = draw(kept, rng)
    root = rng.uniform(0.2, 2, (N, 1))
    fixed, covariance = mixed_model(transform)
    expected = precision(root * fixed, np.eye(N) + root * (covariance - np.eye(N)) * root.T)
    moved, rotation = transform.reweighted(root * transform.basis)
    assert_allclose(moved.apply(moved.apply(np.eye(N))), expected, atol=1e-7)
    assert_allclose(root * transform.basis @ rotation, moved.basis, atol=1e-9)
    assert moved.df == transform.df


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
def test_a_hundred_weights_of_one_change_nothing(cov_type):
    data = cr.datasets.make_confounded(200, 150, 8, 0, rng=0).data
    expected = cr.ConfoundedOLS.from_formula("y ~ .", data).fit(n_factors=0, cov_type=cov_type)
    prepared = expected._fit.prepared
    transform = draw([1] * 100, np.random.default_rng(0), 200)
    design = whiten(prepared.design, transform, np.zeros((150, 100)))
    prepared = prepared.with_design(design)
    found = fit_linear(expected.model.model_data, prepared.settings, Workers(1), prepared).estimates
    assert found.df_resid == expected.df_resid
    assert_allclose(found.pvalues, expected.pvalues, rtol=1e-6)
