"""The built-in back end: it feeds the compiled kernels, with or without a full Gram matrix."""

import numpy as np
from scipy import sparse

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.lasso import kernel
from confoundreg.lasso.problem import Columns, Nodewise, Path, sparse_product

# Each round lowers the objective, so only rounding error can exhaust these.
MAX_ROUNDS = 2000
MAX_WORKING_SETS = 200
_LIKELY = 0.8  # a column whose gradient is this share of the penalty may soon enter


class _Supports:
    """Padded arrays in which the kernels keep sparse solutions: steps x problems x slots."""

    def __init__(self, steps: int, problems: int, room: int) -> None:
        self.sizes = np.zeros((steps, problems), np.intp)
        self.active = np.empty((steps, problems, room), np.intp)
        self.coef = np.empty((steps, problems, room))

    def start_from(self, sizes: Ints, active: Ints, coef: Floats) -> None:
        self.sizes[0] = sizes
        used = _used(sizes)
        self.active[0][used], self.coef[0][used] = active, coef

    def matrix(self, step: int, width: int) -> sparse.csr_array:
        used = _used(self.sizes[step])
        starts = np.concatenate([[0], np.cumsum(self.sizes[step])])
        parts = self.coef[step][used], self.active[step][used], starts
        return sparse.csr_array(parts, shape=(len(starts) - 1, width))

    def solve(
        self, gram: Floats, targets: Floats, excluded: Ints, weights: Floats, penalties: Floats
    ) -> tuple[Floats, Bools]:
        products, certified = np.empty((*penalties.shape, 2)), np.empty(penalties.shape, bool)
        kernel.solve_paths(
            _plain(gram),
            _plain(targets),
            np.array(excluded, np.intp),
            _plain(weights),
            _plain(penalties),
            self.sizes,
            self.active,
            self.coef,
            products,
            certified,
            MAX_ROUNDS,
        )
        return products, certified


def _used(sizes: Ints) -> tuple[Ints, ...]:
    return np.nonzero(np.arange(sizes.max()) < sizes[:, None])


def _plain(array: Floats) -> Floats:
    """One memory layout and one writability for every argument means one compilation."""
    return np.require(array, float, ["C", "W"])


def _solve_path(
    gram: Floats, nobs: int, target: Floats, weights: Floats, penalties: Floats, start: Floats
) -> tuple[Floats, Bools]:
    found = _Supports(len(penalties) + 1, 1, min(np.isfinite(weights).sum() + 1, nobs + 1))
    support = np.flatnonzero(start)
    found.start_from(np.array([len(support)]), support, start[support])
    certified = found.solve(gram, target[None], np.array([-1]), weights, penalties[:, None])[1]
    coef = np.zeros((len(penalties), len(gram)))
    steps, slots = _used(found.sizes[1:, 0])
    coef[steps, found.active[steps + 1, 0, slots]] = found.coef[steps + 1, 0, slots]
    return coef, certified[:, 0]


def _violations(gradient: Floats, limits: Floats, coef: Floats) -> Bools:
    return gradient - limits > kernel.TOLERANCE * (1 + np.abs(coef).sum(axis=1, keepdims=True))


class _GramPath:
    def __init__(self, gram: Floats, nobs: int, target: Floats, weights: Floats) -> None:
        self._problem = gram, nobs, target, weights
        self._coef = np.zeros(len(gram))

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        coef, certified = _solve_path(*self._problem, penalties, self._coef)
        self._coef = coef[-1]
        return coef, certified


class _FoldPath:
    """Takes the held-out rows' share out of the Gram matrix, for those columns that may enter."""

    def __init__(self, columns: Columns, y: Floats, weights: Floats, held_out: Ints) -> None:
        assert columns.gram is not None
        self._whole, self._rest, self._weights = columns.gram, columns.x[held_out], weights
        self._nobs, self._target = len(y), y @ columns.x - y[held_out] @ self._rest
        self._gram, self._ready = np.empty_like(columns.gram), np.zeros(len(weights), bool)
        self._coef, self._gradient = np.zeros(len(weights)), np.abs(self._target)

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        limits = penalties[:, None] * self._weights
        wanted = self._gradient > _LIKELY * limits[-1]
        while True:
            new = np.flatnonzero(wanted & ~self._ready)
            self._gram[new] = self._whole[new] - self._rest[:, new].T @ self._rest
            self._ready[new] = True
            # The kernel reads no row of a column that it may not use.
            weights = np.where(self._ready, self._weights, np.inf)
            coef, certified = _solve_path(
                self._gram, self._nobs, self._target, weights, penalties, self._coef
            )
            gradient = np.abs(self._target - sparse_product(coef, self._gram))
            if not _violations(gradient, limits, coef)[:, ~self._ready].any():
                self._coef, self._gradient = coef[-1], gradient[-1]
                return coef, certified
            wanted = (gradient > _LIKELY * limits).any(axis=0)


class _WorkingSetPath:
    """Solves on the likeliest columns, then checks all the others with one matrix product."""

    def __init__(self, x: Floats, y: Floats, weights: Floats) -> None:
        self._x, self._y, self._weights = x, y, weights
        self._coef = np.zeros(x.shape[1])
        self._pressure = np.abs(y @ x) / weights

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        coef = np.zeros((len(penalties), len(self._coef)))
        members, pressure = np.flatnonzero(self._coef), self._pressure
        room = 150 + 3 * len(members)
        for _ in range(MAX_WORKING_SETS):
            pressure[members] = -1
            members = np.union1d(members, np.argsort(-pressure)[:room])
            x = self._x[:, members]
            part, certified = _solve_path(
                x.T @ x, len(x), self._y @ x, self._weights[members], penalties, self._coef[members]
            )
            gradient = np.abs((self._y - part @ x.T) @ self._x)
            self._pressure = gradient[-1] / self._weights
            gradient[:, members] = 0
            violations = _violations(gradient, penalties[:, None] * self._weights, part)
            if not violations.any():
                break
            pressure = self._pressure + penalties[0] * violations.any(axis=0)
            room = 100 + 2 * violations.any(axis=0).sum().clip(max=len(members))
        coef[:, members] = part
        self._coef = coef[-1]
        return coef, certified & ~violations.any(axis=1)


def _nodewise_from_gram(
    gram: Floats, nobs: int, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
) -> list[Nodewise]:
    found = _Supports(len(penalties) + 1, len(nodes), min(len(gram), nobs + 1))
    if start is not None:
        found.start_from(np.diff(start.indptr), start.indices, start.data)
    products, certified = found.solve(gram, gram[nodes], nodes, np.ones(len(gram)), penalties)
    zx = gram[nodes, nodes] - products[..., 0]
    zz = zx - products[..., 1]
    return [
        Nodewise(found.matrix(step + 1, len(gram)), zx[step], zz[step], certified[step])
        for step in range(len(penalties))
    ]


def _nodewise_by_screening(columns: Columns, nodes: Ints, penalties: Floats) -> Nodewise:
    rows = _plain(columns.rows)
    p, n = rows.shape
    found = _Supports(1, len(nodes), min(p, n + 1))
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
            np.array(nodes, np.intp),
            _plain(penalties),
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
        """Start a path. Holding rows out needs the Gram matrix."""
        if held_out is not None:
            return _FoldPath(columns, y, weights, held_out)
        if columns.gram is None:
            return _WorkingSetPath(columns.x, y, weights)
        return _GramPath(columns.gram, len(y), y @ columns.x, weights)

    def nodewise(
        self, columns: Columns, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
    ) -> list[Nodewise]:
        """Fit a block of nodes."""
        if columns.gram is None:
            return [_nodewise_by_screening(columns, nodes, row) for row in penalties]
        return _nodewise_from_gram(columns.gram, len(columns.x), nodes, penalties, start)
