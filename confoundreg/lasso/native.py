"""The built-in back end: it feeds the compiled kernels, with or without a full Gram matrix."""

import numpy as np
from scipy import sparse

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.lasso import kernel
from confoundreg.lasso.problem import Columns, Nodewise, Path

# Each round lowers the objective, so only rounding error can exhaust these.
MAX_ROUNDS = 2000
MAX_WORKING_SETS = 200


class _Supports:
    """Padded arrays in which the kernels keep sparse solutions: steps x problems x slots."""

    def __init__(
        self, steps: int, problems: int, room: int, start: sparse.csr_array | None
    ) -> None:
        self.sizes = np.zeros((steps, problems), np.intp)
        self.active = np.empty((steps, problems, room), np.intp)
        self.coef = np.empty((steps, problems, room))
        if start is not None:
            self.sizes[0] = np.diff(start.indptr)
            used = self._used(0)
            self.active[0][used], self.coef[0][used] = start.indices, start.data

    def _used(self, step: int) -> tuple[Ints, ...]:
        sizes = self.sizes[step]
        return np.nonzero(np.arange(sizes.max()) < sizes[:, None])

    def matrix(self, step: int, width: int) -> sparse.csr_array:
        used = self._used(step)
        starts = np.concatenate([[0], np.cumsum(self.sizes[step])])
        parts = self.coef[step][used], self.active[step][used], starts
        return sparse.csr_array(parts, shape=(len(starts) - 1, width))


def _solve_paths(
    gram: Floats,
    nobs: int,
    targets: Floats,
    excluded: Ints,
    weights: Floats,
    penalties: Floats,
    start: sparse.csr_array | None,
) -> tuple[_Supports, Floats, Bools]:
    found = _Supports(len(penalties) + 1, len(targets), min(len(gram), nobs + 1), start)
    products = np.empty((*penalties.shape, 2))
    certified = np.empty(penalties.shape, bool)
    # One memory layout and one writability for every argument means one compilation.
    gram, targets, weights = (np.require(a, float, ["C", "W"]) for a in (gram, targets, weights))
    kernel.solve_paths(
        gram,
        targets,
        np.array(excluded, np.intp),
        weights,
        np.array(penalties, order="C"),
        found.sizes,
        found.active,
        found.coef,
        products,
        certified,
        MAX_ROUNDS,
    )
    return found, products, certified


def _solve_path(
    gram: Floats, nobs: int, target: Floats, weights: Floats, penalties: Floats, start: Floats
) -> tuple[Floats, Bools]:
    warm = sparse.csr_array(start[None]) if start.any() else None
    found, _, certified = _solve_paths(
        gram, nobs, target[None], np.array([-1], np.intp), weights, penalties[:, None], warm
    )
    coef = np.zeros((len(penalties), len(gram)))
    for step, size in enumerate(found.sizes[1:, 0]):
        coef[step, found.active[step + 1, 0, :size]] = found.coef[step + 1, 0, :size]
    return coef, certified[:, 0]


class _GramPath:
    def __init__(self, gram: Floats, nobs: int, target: Floats, weights: Floats) -> None:
        self._problem = gram, nobs, target, weights
        self._coef = np.zeros(len(gram))

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        coef, certified = _solve_path(*self._problem, penalties, self._coef)
        self._coef = coef[-1]
        return coef, certified


class _WorkingSetPath:
    """Solves on the likeliest columns, then checks all the others with one matrix product."""

    def __init__(self, x: Floats, y: Floats, weights: Floats) -> None:
        self._x, self._y, self._weights = x, y, weights
        self._coef = np.zeros(x.shape[1])
        self._pressure = np.abs(y @ x) / weights

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        coef = np.zeros((len(penalties), len(self._coef)))
        members = np.flatnonzero(self._coef)
        pressure = self._pressure
        for _ in range(MAX_WORKING_SETS):
            pressure[members] = 0
            likeliest = np.argsort(-pressure)[: 100 + 2 * len(members)]
            members = np.union1d(members, likeliest)
            x = self._x[:, members]
            part, certified = _solve_path(
                x.T @ x, len(x), self._y @ x, self._weights[members], penalties, self._coef[members]
            )
            gradient = np.abs((self._y - part @ x.T) @ self._x)
            gradient[:, members] = 0
            excess = gradient - penalties[:, None] * self._weights
            optimal = excess.max(axis=1) <= kernel.TOLERANCE * (1 + np.abs(part).sum(axis=1))
            pressure = gradient[-1] / self._weights
            if optimal.all():
                break
            pressure[excess.max(axis=0) > 0] += penalties[0]
        coef[:, members] = part
        self._coef = coef[-1]
        self._pressure = np.abs((self._y - x @ part[-1]) @ self._x) / self._weights
        return coef, certified & optimal


def _nodewise_from_gram(
    gram: Floats, nobs: int, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
) -> list[Nodewise]:
    found, products, certified = _solve_paths(
        gram, nobs, gram[nodes], nodes, np.ones(len(gram)), penalties, start
    )
    zx = gram[nodes, nodes] - products[..., 0]
    zz = zx - products[..., 1]
    return [
        Nodewise(found.matrix(step + 1, len(gram)), zx[step], zz[step], certified[step])
        for step in range(len(penalties))
    ]


def _nodewise_by_screening(columns: Columns, nodes: Ints, penalties: Floats) -> Nodewise:
    rows = np.require(columns.rows, requirements="W")
    p, n = rows.shape
    found = _Supports(1, len(nodes), min(p, n + 1), None)
    residuals = rows[nodes]
    certified = np.ones(len(nodes), bool)
    # The worst rounding error of a single-precision product of two vectors of length 1 or less.
    margin = (n + 3) * float(np.finfo(np.float32).eps) / 2
    screen = np.empty((len(nodes), p), np.float32)
    pending = np.arange(len(nodes))
    for _ in range(MAX_WORKING_SETS):
        gradients = screen[: len(pending)]
        np.matmul(residuals[pending].astype(np.float32), columns.single.T, out=gradients)
        kernel.refine_nodewise(
            rows,
            np.array(nodes),
            np.array(penalties),
            pending,
            gradients,
            margin,
            found.sizes[0],
            found.active[0],
            found.coef[0],
            residuals,
            certified,
            MAX_ROUNDS,
        )
        pending = -1 - pending[pending < 0]
        if not len(pending):
            break
    certified[pending] = False
    zx = np.einsum("ij,ij->i", residuals, rows[nodes])
    return Nodewise(found.matrix(0, p), zx, np.einsum("ij,ij->i", residuals, residuals), certified)


class NativeSolver:
    """The compiled active-set solver. See `Solver` for the methods."""

    def path(
        self, columns: Columns, y: Floats, weights: Floats, held_out: Ints | None = None
    ) -> Path:
        """Start a path."""
        x, gram = columns.x, columns.gram
        if gram is None:
            if held_out is not None:
                x, y = np.delete(x, held_out, axis=0), np.delete(y, held_out)
            return _WorkingSetPath(x, y, weights)
        if held_out is not None:
            rest = x[held_out]
            part = rest.T @ rest
            gram = np.subtract(gram, part, out=part)
            y = y.copy()
            y[held_out] = 0
        return _GramPath(gram, len(x), y @ x, weights)

    def nodewise(
        self, columns: Columns, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
    ) -> list[Nodewise]:
        """Fit a block of nodes."""
        if columns.gram is None:
            return [_nodewise_by_screening(columns, nodes, row) for row in penalties]
        return _nodewise_from_gram(columns.gram, len(columns.x), nodes, penalties, start)
