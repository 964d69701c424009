"""The arrays that the compiled kernels read and write."""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.lasso import kernel

# Each round lowers the objective, so only rounding error can exhaust these.
MAX_ROUNDS = 2000
MAX_WORKING_SETS = 200
LIKELY = 0.8  # a column whose gradient is this share of the penalty may soon enter


class Supports:
    """Padded arrays in which the kernels keep sparse solutions: steps x problems x slots."""

    def __init__(self, steps: int, problems: int, room: int) -> None:
        self.sizes = np.zeros((steps, problems), np.intp)
        self.active = np.empty((steps, problems, room), np.intp)
        self.coef = np.empty((steps, problems, room))
        self._scratch: tuple[Floats, Floats, Floats] | None = None

    def continuation(self, steps: int) -> "Supports":
        """Make room for more steps of one problem, which go on from its last Cholesky factor."""
        more = Supports(steps, 1, self.active.shape[2])
        more.sizes[0], more.active[0], more.coef[0] = self.sizes[-1], self.active[-1], self.coef[-1]
        more._scratch = self._scratch
        return more

    def path(self, width: int) -> Floats:
        """Return the first problem's coefficients, with a row for each step after the start."""
        coef = np.zeros((len(self.sizes) - 1, width))
        for step, size in enumerate(self.sizes[1:, 0].tolist(), 1):
            coef[step - 1, self.active[step, 0, :size]] = self.coef[step, 0, :size]
        return coef

    def start_from(self, sizes: Ints, active: Ints, coef: Floats) -> None:
        """Set the warm starts, whose entries are listed one problem after another."""
        self.sizes[0] = sizes
        used = _used(sizes)
        self.active[0][used], self.coef[0][used] = active, coef

    def matrix(self, step: int, width: int) -> sparse.csr_array:
        """Return one step's coefficients, with a row for each problem."""
        used = _used(self.sizes[step])
        starts = np.concatenate([[0], np.cumsum(self.sizes[step])])
        parts = self.coef[step][used], self.active[step][used], starts
        return sparse.csr_array(parts, shape=(len(starts) - 1, width))

    def solve(
        self, gram: Floats, targets: Floats, weights: Floats, penalties: Floats
    ) -> tuple[Floats, Bools]:
        """Run `kernel.solve_paths`; return its products and which converged."""
        products, converged = np.empty((*penalties.shape, 2)), np.empty(penalties.shape, bool)
        room, continued = self.active.shape[2], self._scratch is not None
        if self._scratch is None:
            self._scratch = np.empty((room, room)), np.empty((5, room)), np.empty(len(gram))
        kernel.solve_paths(
            plain(gram),
            plain(targets),
            plain(weights),
            plain(penalties),
            self.sizes,
            self.active,
            self.coef,
            products,
            converged,
            MAX_ROUNDS,
            *self._scratch,
            continued,
        )
        return products, converged


def _used(sizes: Ints) -> tuple[Ints, ...]:
    return np.nonzero(np.arange(sizes.max()) < sizes[:, None])


def plain(array: Floats) -> Floats:
    """One memory layout and one writability for every argument means one compilation."""
    ready = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.writeable
    return array if ready else np.array(array, float, order="C")


class GramPath:
    """One lasso from X'X and X'y, solved for ever smaller penalties."""

    def __init__(
        self, gram: Floats, nobs: int, target: Floats, weights: Floats, start: Floats | None = None
    ) -> None:
        self._problem = plain(gram), target[None], weights[None]
        self._found = Supports(1, 1, min(np.isfinite(weights).sum() + 1, nobs + 1))
        if start is not None:
            support = np.flatnonzero(start)
            self._found.start_from(np.array([len(support)]), support, start[support])

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        """Return one row of coefficients, and whether it converged, for each penalty."""
        self._found = self._found.continuation(len(penalties) + 1)
        converged = self._found.solve(*self._problem, penalties[:, None])[1]
        return self._found.path(len(self._problem[0])), converged[:, 0]


def solve_path(
    gram: Floats, nobs: int, target: Floats, weights: Floats, penalties: Floats, start: Floats
) -> tuple[Floats, Bools]:
    """Solve one lasso at each penalty from a warm start, as `GramPath.advance` does."""
    return GramPath(gram, nobs, target, weights, start).advance(penalties)


def violations(gradient: Floats, limits: Floats | float, coef: Floats) -> Bools:
    """Mark the gradients that break the KKT conditions."""
    return gradient - limits > kernel.TOLERANCE * (1 + np.abs(coef).sum(axis=1, keepdims=True))


def largest(values: Floats | Ints, count: int) -> Ints:
    """Return the positions of up to `count` of the largest values, in no order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(-values, count)[:count]
