"""How the levels of categorical variables relate to one another."""

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.exceptions import DataError


def renumber(codes: Ints) -> Ints:
    """Give the levels that occur the codes 0, 1, ..., in the same order."""
    return np.unique(codes, return_inverse=True)[1]


def cross(first: Ints, second: Ints) -> Ints:
    """Give a code to each pair of levels that occurs."""
    return renumber(first.astype(np.int64) * (int(second.max()) + 1) + second)


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Tell whether each level of `inner` lies within one level of `outer`."""
    home = np.zeros(int(inner.max()) + 1, outer.dtype)
    home[inner] = outer
    return bool(np.array_equal(home[inner], outer))


def finest(effects: tuple[Ints, ...]) -> list[Ints]:
    """Leave out each variable that only merges the levels of another, as industry does firms'."""
    kept: list[Ints] = []
    for codes in sorted(effects, key=lambda codes: -int(codes.max())):
        if not any(is_nested(finer, codes) for finer in kept):
            kept.append(codes)
    return kept


class KeptRows:
    """The rows left when those alone in a level have been removed, again and again.

    Attributes
    ----------
    rows : ndarray
        Their positions.
    effects : tuple of ndarray
        The fixed effects on them, numbered afresh.
    nobs, n_singletons : int
        The numbers of rows kept and removed.
    """

    def __init__(self, effects: tuple[Ints, ...], total: int, drop_singletons: bool = True) -> None:
        self._all_effects = effects
        self._removals: list[tuple[int, Ints]] = []
        self.rows = np.arange(total)
        before = total + 1
        while drop_singletons and len(self.rows) < before:
            before = len(self.rows)
            for which in range(len(effects)):
                self._remove_singletons(which)
        self.nobs = len(self.rows)
        self.n_singletons = total - len(self.rows)
        if not self.nobs:
            raise DataError(
                f"Too few rows: the fixed effects fit all {total} of them exactly. Leave out the "
                "categorical control that has about as many levels as there are rows."
            )
        self.effects = tuple(renumber(codes[self.rows]) for codes in effects)

    def _remove_singletons(self, which: int) -> None:
        codes = self._all_effects[which][self.rows]
        alone = np.bincount(codes)[codes] == 1
        if alone.any():
            self._removals.append((which, self.rows[alone]))
            self.rows = self.rows[~alone]

    def all_levels(self, kept_levels: list[Floats], y: Floats) -> tuple[Floats, ...]:
        """Extend coefficients for `effects` to every level, so that singletons fit `y` exactly."""
        effects = self._all_effects
        levels = [np.zeros((int(codes.max()) + 1, *y.shape[1:])) for codes in effects]
        for values, codes, kept in zip(levels, effects, kept_levels, strict=True):
            values[np.unique(codes[self.rows])] = kept
        for which, rows in reversed(self._removals):
            fitted = sum(values[codes[rows]] for values, codes in zip(levels, effects, strict=True))
            levels[which][effects[which][rows]] += y[rows] - fitted
        return tuple(levels)
