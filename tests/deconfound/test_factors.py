import numpy as np
import pytest

import confoundreg as cr
from confoundreg.debias.nodewise.doubly import downdate
from confoundreg.debias.nodewise.lassos import symmetrise
from confoundreg.deconfound.count import choose_factors
from confoundreg.linalg.columns import HeldColumns
from confoundreg.linalg.lasso.native import NativeSolver


def choose(request, leading, n=400, p=300):
    values = np.r_[leading, np.linspace(1, 0.9, min(n, p) - len(leading))]
    return choose_factors(request, values, min(n, p), n - 1, n, p)


@pytest.mark.parametrize(
    ("leading", "ratio", "bai_ng", "auto"),
    [
        ([30, 25, 20], 3, 3, 3),
        ([900, 30, 20], 1, 3, 3),
        ([900, 30, 28, 26, 24, 22, 20, 18], 1, 8, 8),
        ([1.9], 1, 0, 6),
    ],
)
def test_the_rules(leading, ratio, bai_ng, auto):
    counts = [choose(rule, leading).count for rule in ("eigenvalue_ratio", "bai_ng", "auto")]
    assert counts == [ratio, bai_ng, auto]


def test_doubt_adds_factors_only_up_to_a_tenth_of_the_size():
    assert choose("auto", [1.5], p=30).count == 3
    assert choose("auto", [1.5, 1.5, 1.5, 1.5], p=30).count == 4


def test_factors_and_loadings(sim, res):
    factors, x = res.factors.to_numpy(), sim.data.drop(columns="y")
    np.testing.assert_allclose(factors.T @ factors / 150, np.eye(2), atol=1e-10)
    np.testing.assert_allclose(res.loadings, np.linalg.lstsq(factors, x, rcond=None)[0].T)
    hidden = sim.confounders - sim.confounders.mean()
    unexplained = hidden - factors @ (factors.T @ hidden.to_numpy()) / 150
    assert (unexplained.var() < 0.1).all()
    expected = np.linalg.svd((x - x.mean()) / x.std(ddof=0), compute_uv=False)
    np.testing.assert_allclose(res.singular_values, expected)


def test_a_column_in_dollars_is_flagged_without_standardising(sim):
    model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data.assign(x5=sim.data.x5 * 1e4))
    with pytest.warns(cr.exceptions.ReliabilityWarning, match="'x5'.*standardize=True"):
        model.fit_inference("decorrelate")


@pytest.mark.parametrize("values", [np.linspace(9, 1, 12), np.r_[[5.0] * 6, np.ones(6)]])
def test_the_rank_one_downdate(values):
    w = np.random.default_rng(0).uniform(-0.2, 0.2, 12)
    matrix = np.diag(values**2) - np.outer(w, w)
    roots, vectors = downdate(values, w, 4)
    np.testing.assert_allclose(roots, np.linalg.eigvalsh(matrix)[::-1][:4])
    np.testing.assert_allclose(matrix @ vectors, vectors * roots, atol=1e-9)


def test_the_precision_criterion_and_its_shortcut(sim):
    x = (
        sim.data.to_numpy()[:, 1:]
        - sim.confounders.to_numpy()
        @ np.linalg.lstsq(sim.confounders, sim.data.iloc[:, 1:], rcond=None)[0]
    )
    x /= np.linalg.norm(x, axis=0)
    gram = x.T @ x
    (fit,) = NativeSolver().nodewise(
        HeldColumns(x, gram), np.arange(80), np.full((1, 80), 0.2), None
    )
    raw = (np.eye(80) - fit.coef.toarray()) / fit.zx[:, None]
    omega = np.where(abs(raw) <= abs(raw.T), raw, raw.T)
    edges = np.count_nonzero(np.triu(omega, 1))
    expected = np.trace(omega @ gram) - np.linalg.slogdet(omega)[1] + np.log(150) / 150 * edges
    estimate = symmetrise(fit.coef, fit.zx)
    assert estimate.criterion(gram, 150, estimate.log_det()) == pytest.approx(expected)
    scaled = estimate.dense() - np.eye(80)
    series = np.trace(scaled @ scaled @ scaled) / 3 - np.trace(scaled @ scaled) / 2
    assert estimate.log_det() < estimate.log_det_ceiling() == pytest.approx(series)
