"""The node-wise residuals of the doubly debiased lasso (Guo, Cevid and Buhlmann, 2022)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dlasd4

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.initial import Fold, fold_rows
from confoundreg.deconfound.design import shrunk_gram
from confoundreg.deconfound.predictors import HeldPredictors
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.deconfound.spectrum import Spectrum, trim_count
from confoundreg.linalg.arrays import gram_matrix, lengths
from confoundreg.linalg.columns import HeldColumns
from confoundreg.linalg.lasso import GRID, penalty_rate
from confoundreg.linalg.lasso.problem import Nodewise, Solver

_FOLDS = 5  # with this and the next, it matches the authors' output
_INFLATION = np.sqrt(1.25)
# Both searches look at the grid in stretches, short ones where the fits are dense.
_STRETCHES = np.split(np.arange(len(GRID)), range(81, 100, 3))


@dataclass(frozen=True)
class _Shared:
    """What every column's problem needs: ``x = left @ right``, with `left` orthonormal."""

    x: Floats
    gram: Floats
    left: Floats
    right: Floats
    values: Floats
    rho: float
    folds: list[Ints]


def downdate(values: Floats, w: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the largest eigenvalues of ``diag(values**2) - w w'`` and their eigenvectors."""
    # Reflecting the spectrum turns the downdate into the update that LAPACK solves.
    top = 2 * values[0] ** 2
    poles, weight = np.sqrt(top - values**2), w @ w
    unit = w / np.sqrt(weight)
    minus, root, plus, _ = zip(*(dlasd4(i, poles, unit, weight) for i in range(count)), strict=True)
    with np.errstate(all="ignore"):
        roots, vectors = top - np.square(root), unit / np.multiply(minus, plus)
        vectors /= lengths(vectors.T)[:, None]
        # Repeated values, zeros in w and a very wide spectrum all defeat the secular equation.
        residual = vectors * (values**2 - roots[:, None]) - np.outer(vectors @ w, w)
        accurate = np.abs(residual).max() < 1e-9 * roots[-1]
        if accurate and np.abs(vectors @ vectors.T - np.eye(count)).max() < 1e-9:
            return roots, vectors.T
    roots, vectors = np.linalg.eigh(np.diag(values**2) - np.outer(w, w))
    return roots[::-1][:count], vectors[:, ::-1][:, :count]


def _trim_without(shared: _Shared, node: int) -> tuple[Shrinkage, HeldColumns, Floats]:
    """Return F_j, the columns of F_j X at unit length, and their lengths."""
    n, p = shared.x.shape
    kept, vectors = np.empty(0), np.empty((len(shared.values), 0))
    count = trim_count(shared.rho, n, p - 1)
    if count:
        squares, vectors = downdate(shared.values, shared.right[:, node], count)
        kept = np.sqrt(squares[-1] / squares)
    transform, coordinates = Shrinkage(shared.left @ vectors, kept), vectors.T @ shared.right
    rows = coordinates.T @ (transform.basis * (kept - 1)).T
    rows += shared.x.T
    size = lengths(rows.T)
    rows /= size[:, None]
    gram = shrunk_gram(shared.gram, size, coordinates, kept)
    return transform, HeldColumns(rows.T, gram_matrix(rows.T) if gram is None else gram), size


def _cross_validate(
    solver: Solver, columns: HeldColumns, node: int, folds: list[Ints], penalties: Floats
) -> tuple[int, bool]:
    paths = [Fold(solver, columns, columns.x[:, node], rows, node) for rows in folds]
    errors, sound = np.empty(0), True
    for stretch in _STRETCHES:
        squares, converged = zip(*(path.errors(penalties[stretch]) for path in paths), strict=True)
        errors, sound = np.append(errors, np.sum(squares, axis=0)), sound and all(converged)
        # Past its minimum the curve climbs for good, and the fits grow costly.
        if np.all(np.diff(errors[-5:]) > 0) and errors[-1] > 1.05 * errors.min():
            break
    return int(np.argmin(errors)), sound


def _fit_node(solver: Solver, node: int, shared: _Shared) -> tuple[Nodewise, Floats, float]:
    transform, columns, size = _trim_without(shared, node)
    x, target = columns.x, columns.x[:, node]
    penalties = GRID * penalty_rate(*x.shape)
    chosen, sound = _cross_validate(solver, columns, node, shared.folds, penalties)

    weights = np.ones(x.shape[1])
    weights[node] = np.inf
    path = solver.path(columns, target, weights)
    ceiling = None
    for stretch in (s[s >= chosen] for s in _STRETCHES if s[-1] >= chosen):
        coef, converged = path.advance(penalties[stretch])
        z = (target - coef @ x.T).T
        trimmed = transform.apply(z)
        tau = lengths(trimmed) / (target @ z)
        ceiling = _INFLATION * tau[0] if ceiling is None else ceiling
        sound &= bool(converged.all())
        if np.any(tau <= ceiling):
            i = np.flatnonzero(tau <= ceiling)[-1]
            best = coef[i], z[:, i], trimmed[:, i], penalties[stretch[i]]
        if tau[-1] > ceiling:
            break
    gamma, residual, trimmed, penalty = best
    products = np.array([residual @ target]), np.array([residual @ residual])
    fit = Nodewise(sparse.csr_array(gamma[None]), *products, np.array([sound]))
    return fit, trimmed, penalty * size[node]


def _fit_block(
    solver: Solver, nodes: Ints, shared: _Shared
) -> list[tuple[Nodewise, Floats, float]]:
    return [_fit_node(solver, node, shared) for node in nodes]


def fit_doubly(
    solver: Solver,
    x: Floats,
    df_null: int,
    nodes: Ints,
    rho: float,
    folds: Ints,
    workers: Workers,
) -> tuple[Nodewise, Floats, Floats]:
    """Return the node-wise fits, the vectors F_j z_j, and each penalty times |F_j x_j|."""
    n, p = x.shape
    spectrum = Spectrum(HeldPredictors(x), min(trim_count(rho, n, p) + 1, df_null))
    left, values = spectrum.left(spectrum.rank), spectrum.values[: spectrum.rank]
    shared = _Shared(
        np.asfortranarray(x),
        gram_matrix(x),
        left,
        left.T @ x,
        values,
        rho,
        fold_rows(folds % _FOLDS),
    )
    blocks = workers.split(nodes, len(nodes) * (5e-3 + 1e-10 * n * p * p))
    jobs = [partial(_fit_block, solver, block) for block in blocks]
    results = [row for rows in workers.map(jobs, shared, "Doubly debiased columns") for row in rows]
    fits, trimmed, penalties = zip(*results, strict=True)
    return Nodewise.concatenate(list(fits)), np.column_stack(trimmed), np.array(penalties)
