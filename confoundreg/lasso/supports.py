"""The arrays that the compiled kernels read and write."""

import numpy as np
from scipy import sparse

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.lasso import kernel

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
        self, gram: Floats, targets: Floats, excluded: Ints, weights: Floats, penalties: Floats
    ) -> tuple[Floats, Bools]:
        """Run `kernel.solve_paths`; return its products and certificates."""
        products, certified = np.empty((*penalties.shape, 2)), np.empty(penalties.shape, bool)
        kernel.solve_paths(
            plain(gram),
            plain(targets),
            np.array(excluded, np.intp),
            plain(weights),
            plain(penalties),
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


def plain(array: Floats) -> Floats:
    """One memory layout and one writability for every argument means one compilation."""
    return np.require(array, float, ["C", "W"])


def solve_path(
    gram: Floats, nobs: int, target: Floats, weights: Floats, penalties: Floats, start: Floats
) -> tuple[Floats, Bools]:
    """Solve one lasso at each penalty from X'X and X'y; return coefficients and certificates."""
    found = Supports(len(penalties) + 1, 1, min(np.isfinite(weights).sum() + 1, nobs + 1))
    support = np.flatnonzero(start)
    found.start_from(np.array([len(support)]), support, start[support])
    certified = found.solve(gram, target[None], np.array([-1]), weights, penalties[:, None])[1]
    coef = np.zeros((len(penalties), len(gram)))
    steps, slots = _used(found.sizes[1:, 0])
    coef[steps, found.active[steps + 1, 0, slots]] = found.coef[steps + 1, 0, slots]
    return coef, certified[:, 0]


def violations(gradient: Floats, limits: Floats | float, coef: Floats) -> Bools:
    """Mark the gradients that break the KKT conditions."""
    return gradient - limits > kernel.TOLERANCE * (1 + np.abs(coef).sum(axis=1, keepdims=True))


def largest(values: Floats | Ints, count: int) -> Ints:
    """Return the positions of up to `count` of the largest values, in no order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(-values, count)[:count]
