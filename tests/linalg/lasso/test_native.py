import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import LassoLars

import confoundreg as cr
from confoundreg.exceptions import ConvergenceWarning
from confoundreg.linalg.columns import HeldColumns
from confoundreg.linalg.lasso import native, supports
from confoundreg.linalg.lasso.problem import Exclusions

SOLVER = native.NativeSolver()
PENALTIES = np.array([0.4, 0.2, 0.05, 0.01])


def problem(seed, n, p, correlation=0.0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p))
    x = np.sqrt(1 - correlation) * x + np.sqrt(correlation) * rng.standard_normal((n, 1))
    x /= np.linalg.norm(x, axis=0)
    y = x[:, :3].sum(axis=1) + rng.standard_normal(n) / np.sqrt(n)
    return x, y / np.linalg.norm(y)


def lars(x, y, penalty):
    return LassoLars(penalty / len(y), fit_intercept=False, max_iter=5000).fit(x, y).coef_


def kkt_error(x, y, coef, limits):
    gradient = (y - x @ coef) @ x
    return np.where(coef == 0, abs(gradient) - limits, abs(gradient - limits * np.sign(coef))).max()


@pytest.mark.parametrize("with_gram", [True, False])
@pytest.mark.parametrize("shape", [(60, 20), (40, 500)])
@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_path_matches_lars(with_gram, shape, correlation):
    x, y = problem(0, *shape, correlation)
    weights = np.random.default_rng(1).uniform(0.5, 2, x.shape[1])
    path = SOLVER.path(HeldColumns(x, x.T @ x if with_gram else None), y, weights)
    for stretch in PENALTIES.reshape(2, 2):
        for penalty, coef, converged in zip(stretch, *path.advance(stretch), strict=True):
            assert converged
            np.testing.assert_allclose(coef, lars(x / weights, y, penalty) / weights, atol=1e-7)


def test_held_out_rows_and_excluded_columns_play_no_part():
    x, y = problem(2, 50, 120, 0.5)
    held_out, weights = np.arange(0, 50, 5), np.r_[np.inf, np.ones(119)]
    path = SOLVER.path(HeldColumns(x, x.T @ x), y, weights, held_out)
    coef = np.vstack([path.advance(stretch)[0] for stretch in PENALTIES.reshape(2, 2)])
    kept_x, kept_y = np.delete(x, held_out, axis=0)[:, 1:], np.delete(y, held_out)
    expected = [np.r_[0, lars(kept_x, kept_y, penalty)] for penalty in PENALTIES]
    np.testing.assert_allclose(coef, expected, atol=1e-7)


@pytest.mark.parametrize("with_gram", [True, False])
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_nodewise_matches_lars(with_gram, correlation):
    x, _ = problem(3, 80, 400, correlation)
    nodes, levels = np.array([0, 7, 399]), np.array([[0.25, 0.1, 0.02]])
    (fit,) = SOLVER.nodewise(HeldColumns(x, x.T @ x if with_gram else None), nodes, levels, None)
    assert fit.converged.all()
    for i, node in enumerate(nodes):
        expected = np.insert(lars(np.delete(x, node, axis=1), x[:, node], levels[0, i]), node, 0)
        np.testing.assert_allclose(fit.coef.toarray()[i], expected, atol=1e-7)
        z = x[:, node] - x @ expected
        np.testing.assert_allclose([fit.zx[i], fit.zz[i]], [z @ x[:, node], z @ z], atol=1e-7)


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(4, 30),
    p=st.integers(3, 60),
    penalty=st.floats(1e-3, 1),
    with_gram=st.booleans(),
)
def test_degenerate_binary_designs_meet_the_kkt_conditions(seed, n, p, penalty, with_gram):
    rng = np.random.default_rng(seed)
    x = 1.0 * (rng.random((n, p)) < 0.2)  # full of ties, copies and exact dependence
    x[rng.integers(n, size=p), np.arange(p)] = 1
    x /= np.linalg.norm(x, axis=0)
    columns = HeldColumns(x, x.T @ x if with_gram else None)
    (fit,) = SOLVER.nodewise(columns, np.arange(p), np.full((1, p), penalty), None)
    assert fit.converged.all()
    for node, coef in enumerate(fit.coef.toarray()):
        assert coef[node] == 0
        others = np.arange(p) != node
        assert kkt_error(x[:, others], x[:, node], coef[others], penalty) < 1e-8


@pytest.mark.parametrize("with_gram", [True, False])
@pytest.mark.parametrize("warm", [True, False])
def test_excluded_lassos_equal_lars_without_those_columns(with_gram, warm):
    x, y = problem(3, 50, 400, correlation=0.5)
    excluded = [np.array([0]), np.arange(40), np.empty(0, int), np.arange(400)]
    targets, penalties = np.array([y, y, x[:, 7], y]), np.array([0.05, 0.02, 0.2, 0.1])
    start = sparse.csr_array(np.tile(lars(x, y, 0.05), (4, 1))) if warm else None
    columns = HeldColumns(x, x.T @ x if with_gram else None)
    found = SOLVER.solve_excluding(columns, Exclusions(targets, penalties, excluded, start))
    assert found.converged.all()
    for i, coef in enumerate(found.coef.toarray()):
        allowed, expected = np.delete(np.arange(400), excluded[i]), np.zeros(400)
        if len(allowed):
            expected[allowed] = lars(x[:, allowed], targets[i], penalties[i])
        np.testing.assert_allclose(coef, expected, atol=1e-8)
        np.testing.assert_allclose(found.residuals[i], targets[i] - x @ expected, atol=1e-8)


def test_a_crowd_of_tied_columns_does_not_swell_the_working_set(monkeypatch):
    x, y = problem(4, 30, 1)
    columns, sizes = HeldColumns(np.tile(x, 3000)), []
    take = columns.take
    monkeypatch.setattr(columns, "take", lambda which: sizes.append(len(which)) or take(which))
    found = SOLVER.solve_excluding(columns, Exclusions(y[None], np.array([0.1]), [np.array([0])]))
    assert found.converged.all()
    assert found.coef.sum() == pytest.approx(y @ x[:, 0] - 0.1)
    assert max(sizes) < 200


def test_a_failure_to_converge_names_the_columns(model, monkeypatch):
    monkeypatch.setattr(supports, "MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="node-wise lasso of 'x3'.*initial lasso") as caught:
        res = model.fit_inference(terms=["x3"])
    assert len(caught) == 1
    assert isinstance(caught[0].message, cr.exceptions.ConfoundregWarning)
    assert "No convergence" in res.notes[0]
