"""The node-wise lassos, at given penalties or at the one that fits the precision matrix best."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.settings import GRID, penalty_rate
from confoundreg.lasso.problem import Columns, Nodewise, Solver
from confoundreg.parallel import Workers

_ROUND = 10  # grid points solved between two looks at the criterion
_CLIMB = 0.015  # per column; the bumps are a tenth of this
_LABEL = "Node-wise penalties tried"


def _fit_block(
    solver: Solver, nodes: Ints, penalties: Floats, start: sparse.csr_array | None, columns: Columns
) -> list[Nodewise]:
    return solver.nodewise(columns, nodes, penalties, start)


def fit_nodewise(
    solver: Solver,
    columns: Columns,
    nodes: Ints,
    penalties: Floats,
    workers: Workers,
    start: Nodewise | None = None,
    label: str = "Node-wise lassos",
) -> list[Nodewise]:
    """Fit the nodes once for each row of `penalties`, in blocks."""
    n, p = columns.x.shape
    if columns.gram is None:
        # Matrix products lose efficiency on thin blocks.
        seconds, least = len(nodes) * n * (7e-11 * p + 2e-7), 128
    else:
        support = 10 + (start.coef.nnz / len(nodes) if start else 0)
        seconds, least = len(nodes) * len(penalties) * p * support * 1e-9, 1
    jobs = [
        partial(_fit_block, solver, nodes[b], penalties[:, b], start.coef[b] if start else None)
        for b in workers.split(np.arange(len(nodes)), seconds, least)
    ]
    blocks = workers.map(jobs, columns, label)
    return [Nodewise.concatenate(list(parts)) for parts in zip(*blocks, strict=True)]


def symmetric_precision(coef: sparse.csr_array, zx: Floats) -> sparse.csr_array:
    """Return the off-diagonal of the precision estimate, keeping the smaller of each pair."""
    entries = sparse.csr_array(coef.multiply(-1 / zx[:, None]))
    mirror = sparse.csr_array(entries.T)
    smaller = abs(entries).minimum(abs(mirror))
    # The sum takes the sign of the larger entry, which differs if the two disagree.
    signs = (entries + mirror).sign().multiply(entries.multiply(mirror).sign())
    return sparse.csr_array(smaller.multiply(signs))


def _criterion(fit: Nodewise, columns: Columns) -> float:
    """Return the BIC of the precision estimate, or infinity if it is not positive definite."""
    assert columns.gram is not None
    n = len(columns.x)
    off = symmetric_precision(fit.coef, fit.zx)
    # Nodes without an edge add only their diagonal entry to the determinant.
    linked = np.diff(off.indptr) > 0
    block = off[linked][:, linked].toarray()
    np.fill_diagonal(block, 1 / fit.zx[linked])
    try:
        log_det = 2 * np.log(np.diag(np.linalg.cholesky(block.T))).sum()
    except np.linalg.LinAlgError:
        return np.inf
    log_det -= np.log(fit.zx[~linked]).sum()
    entries = off.tocoo()
    trace = entries.data @ columns.gram[entries.row, entries.col] + np.sum(1 / fit.zx)
    return float(trace - log_det + np.log(n) / n * off.nnz / 2)


def _walk_grid(
    solver: Solver, columns: Columns, workers: Workers
) -> Iterator[tuple[float, Nodewise, float]]:
    n, p = columns.x.shape
    nodes, start = np.arange(p), None
    for constants in GRID.reshape(-1, _ROUND):
        penalties = np.outer(constants * penalty_rate(n, p), np.ones(p))
        fits = fit_nodewise(solver, columns, nodes, penalties, workers, start, label="")
        jobs = [partial(_criterion, fit) for fit in fits]
        yield from zip(constants, fits, workers.map(jobs, columns, "", local=True), strict=True)
        start = fits[-1]


def search_constant(solver: Solver, columns: Columns, workers: Workers) -> tuple[float, Nodewise]:
    """Choose one penalty constant for all columns, and return it with its fits.

    The criterion is shallow and bumpy at large constants, then climbs steeply. The costly dense
    fits all lie on the climb, so the search stops there.
    """
    p = columns.x.shape[1]
    best, lowest, last, rises = None, np.inf, np.inf, 0
    for constant, fit, value in workers.track(_walk_grid(solver, columns, workers), None, _LABEL):
        if best is None or (np.isfinite(value) and value <= lowest + 1e-13 * p):
            best, lowest = (float(constant), fit), min(value, lowest)
        if np.isfinite(value):
            last, rises = value, rises + 1 if value > last else 0
        if rises >= 3 and last > lowest + _CLIMB * p:
            break
    assert best is not None
    return best
