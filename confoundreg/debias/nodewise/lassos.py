"""The node-wise lassos, at given penalties or at the one that fits the precision matrix best."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.nodewise.orthogonal import Closeness, free_close_neighbours
from confoundreg.linalg.columns import Columns, HeldColumns
from confoundreg.linalg.lasso import GRID, penalty_rate
from confoundreg.linalg.lasso.problem import Nodewise, Solver

# The grid points solved between two looks at the criterion: fewer where the fits are dense.
_ROUNDS = np.split(GRID, [20, 40, 56, 66, 72, *range(76, 100, 3)])
_TIE = 1e-13  # per column: rounding
_CLIMB = 0.015  # per column; the criterion's bumps are a tenth of this
# These affect the speed alone, which benchmarks/speed.py and genomes.py measure.
_SCREEN = 2**23  # the most gradients that a block holds: 32 MiB
_MANY_NODES = 1000  # fewer share their passes over compact columns in a single block
_NODES_PER_PASS = 128  # enough to hide the cost of reading compact columns
_LABEL = "Node-wise penalties tried"


def _fit_block(
    solver: Solver,
    nodes: Ints,
    penalties: Floats,
    start: sparse.csr_array | None,
    closeness: Closeness | None,
    columns: Columns,
) -> list[Nodewise]:
    fits = solver.nodewise(columns, nodes, penalties, start)
    if closeness is None:
        return fits
    return [free_close_neighbours(solver, columns, nodes, penalties[0], fits[0], closeness)]


def seconds_per_node(n: int, p: int) -> float:
    """Return about how long one core takes over a node-wise lasso that has no Gram matrix."""
    return n * (7e-11 * p + 2e-7)


def fit_nodewise(
    solver: Solver,
    columns: Columns,
    nodes: Ints,
    penalties: Floats,
    workers: Workers,
    start: Nodewise | None = None,
    label: str = "Node-wise lassos",
    closeness: Closeness | None = None,
) -> list[Nodewise]:
    """Fit the nodes once for each row of `penalties`, in blocks: equation 11.

    Given what makes for `closeness`, close neighbours and the rest of a term go unpenalised.
    """
    n, p = columns.shape
    everything = np.arange(len(nodes))
    seconds = len(nodes) * seconds_per_node(n, p)
    local = False
    if columns.gram is not None:
        support = 10 + (start.coef.nnz / len(nodes) if start else 0)
        parts = workers.split(everything, len(nodes) * len(penalties) * p * support * 1e-9)
    elif isinstance(columns, HeldColumns):
        # Matrix products lose efficiency on thin blocks.
        parts = workers.split(everything, seconds, least=min(500, _SCREEN // p + 1))
    elif len(nodes) > _MANY_NODES:
        parts = workers.split(everything, seconds, least=_NODES_PER_PASS)
    else:
        # These share their passes over the data, which are spread over threads themselves.
        parts = [everything]
        local = True
    jobs = []
    for block in parts:
        warm = start.coef[block] if start else None
        jobs.append(partial(_fit_block, solver, nodes[block], penalties[:, block], warm, closeness))
    blocks = workers.map(jobs, columns, label, local)
    return [Nodewise.concatenate(list(parts)) for parts in zip(*blocks, strict=True)]


def _walk_grid(
    solver: Solver, columns: Columns, workers: Workers
) -> Iterator[tuple[float, Nodewise, float]]:
    """Yield each constant, its fits, and its criterion or a lower bound that rules it out."""
    assert columns.gram is not None
    n, p = columns.shape
    nodes = np.arange(p)
    start = None
    lowest = np.inf
    for constants in _ROUNDS:
        penalties = np.outer(constants * penalty_rate(n, p), np.ones(p))
        fits = fit_nodewise(solver, columns, nodes, penalties, workers, start, label="")
        estimates = [symmetrise(fit.coef, fit.zx) for fit in fits]
        values = [e.criterion(columns.gram, n, e.log_det_ceiling()) for e in estimates]
        # A determinant costs more than the lassos do, so only possible winners get one.
        for i in np.argsort(values):
            if values[i] <= lowest + _TIE * p:
                values[i] = estimates[i].criterion(columns.gram, n, estimates[i].log_det())
                lowest = min(lowest, values[i])
        yield from zip(constants, fits, values, strict=True)
        start = fits[-1]


def search_constant(solver: Solver, columns: Columns, workers: Workers) -> tuple[float, Nodewise]:
    """Choose one penalty constant for all columns, and return it with its fits.

    The criterion is shallow and bumpy at large constants, then climbs steeply. The costly dense
    fits all lie on the climb, so the search stops there.
    """
    p = columns.shape[1]
    best = None
    lowest = np.inf
    last = np.inf
    rises = 0
    for constant, fit, value in workers.track(_walk_grid(solver, columns, workers), None, _LABEL):
        if best is None or (np.isfinite(value) and value <= lowest + _TIE * p):
            best = (float(constant), fit)
            lowest = min(value, lowest)
        if np.isfinite(value):
            last, rises = value, rises + 1 if value > last else 0
        if rises >= 3 and last > lowest + _CLIMB * p:
            break
    assert best is not None
    return best


@dataclass(frozen=True)
class Precision:
    """A symmetric estimate: its diagonal is ``1 / zx``, and it is stored scaled to a unit one.

    Attributes
    ----------
    rows, columns, values : ndarray
        The edges: the nonzero entries above the diagonal.
    """

    zx: Floats
    rows: Ints
    columns: Ints
    values: Floats

    def dense(self) -> Floats:
        """Return the scaled matrix."""
        matrix = np.eye(len(self.zx))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = self.values
        return matrix

    def criterion(self, gram: Floats, nobs: int, log_det: float) -> float:
        """Return the BIC, given the log determinant of the scaled matrix."""
        entries = self.values / np.sqrt(self.zx[self.rows] * self.zx[self.columns])
        trace = 2 * entries @ gram[self.rows, self.columns] + np.sum(1 / self.zx)
        price = np.log(nobs) / nobs * len(self.values)
        return float(trace + np.log(self.zx).sum() - log_det + price)

    def log_det(self) -> float:
        """Return that determinant, or minus infinity if the matrix is not positive definite."""
        # Nodes without an edge add nothing.
        linked, slots = np.unique([self.rows, self.columns], return_inverse=True)
        rows, columns = slots.reshape(2, -1)
        block = Precision(self.zx[linked], rows, columns, self.values).dense()
        try:
            return float(2 * np.log(np.diag(np.linalg.cholesky(block.T))).sum())
        except np.linalg.LinAlgError:
            return -np.inf

    def log_det_ceiling(self) -> float:
        """Bound it cheaply: log(1 + a) <= a - a^2 / 2 + a^3 / 3 for each eigenvalue."""
        size = len(self.zx)
        upper = sparse.csr_array((self.values, (self.rows, self.columns)), shape=(size, size))
        triangles = (upper @ upper).multiply(upper).data.sum()
        return float(2 * triangles - self.values @ self.values)


def symmetrise(coef: sparse.csr_array, zx: Floats) -> Precision:
    """Of the two estimates of each entry, keep the smaller in size."""
    size = len(zx)
    rows, columns = np.repeat(np.arange(size), np.diff(coef.indptr)), coef.indices.astype(np.intp)
    entries, above = -coef.data / zx[rows], rows < columns
    pairs = np.minimum(rows, columns) * size + np.maximum(rows, columns)
    both, first, second = np.intersect1d(pairs[above], pairs[~above], True, return_indices=True)
    one, other = entries[above][first], entries[~above][second]
    rows, columns = np.divmod(both, size)
    smaller = np.where(np.abs(one) <= np.abs(other), one, other)
    return Precision(zx, rows, columns, smaller * np.sqrt(zx[rows] * zx[columns]))
