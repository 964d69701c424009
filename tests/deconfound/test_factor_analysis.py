import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.decomposition import FactorAnalysis

import confoundreg as cr
from confoundreg.deconfound import factor_analysis


@pytest.fixture(scope="module")
def yx():
    """Two factors, which some columns measure far better than others."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(300, 2))
    x = hidden @ rng.normal(size=(2, 30)) * 2
    x += rng.normal(size=x.shape) * x.std(axis=0) * rng.uniform(0.3, 1.2, 30)
    return x[:, 0] + hidden.sum(axis=1) + rng.normal(size=300), x


def test_the_scores_are_those_of_maximum_likelihood(yx, monkeypatch):
    y, x = yx
    standard = (x - x.mean(axis=0)) / x.std(axis=0)
    reference = FactorAnalysis(2, tol=1e-10, svd_method="lapack").fit(standard)
    assert reference.noise_variance_.min() > 0.05
    expected = reference.transform(standard)

    def angle(factors):
        return subspace_angles(factors, expected).max()

    components = np.linalg.svd(standard, full_matrices=False)[0][:, :2]
    assert angle(cr.ConfoundedOLS(y, x).fit(n_factors=2).factors) < angle(components) / 50
    monkeypatch.setattr(factor_analysis, "_TOLERANCE", 1e-8)
    assert angle(cr.ConfoundedOLS(y, x).fit(n_factors=2).factors) < 1e-6


def test_a_fit_that_does_not_converge_says_so_and_returns(yx, monkeypatch, recwarn):
    expected = cr.ConfoundedOLS(*yx).fit(n_factors=2)
    monkeypatch.setattr(factor_analysis, "_TOLERANCE", 0)
    res = cr.ConfoundedOLS(*yx).fit(n_factors=2)
    assert any("converge" in note for note in res.notes)
    assert not any("converge" in note for note in expected.notes)
    np.testing.assert_allclose(res.tvalues, expected.tvalues, atol=1)
