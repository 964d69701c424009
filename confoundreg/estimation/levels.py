"""How the levels of categorical variables relate to one another."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints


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


@dataclass(frozen=True)
class Singletons:
    """The rows that are alone in a level, at first or once other such rows have gone.

    Attributes
    ----------
    others : ndarray
        The positions of the remaining rows.
    steps : list of tuple
        In the order of removal: which variable, and the rows that were alone in its levels.
    """

    others: Ints
    steps: list[tuple[int, Ints]]

    @classmethod
    def find(cls, effects: tuple[Ints, ...], nobs: int) -> "Singletons":
        """Remove such rows until none is left."""
        rows, steps = np.arange(nobs), []
        before = nobs + 1
        while len(rows) < before:
            before = len(rows)
            for which, codes in enumerate(effects):
                left = codes[rows]
                alone = np.bincount(left)[left] == 1
                if alone.any():
                    steps.append((which, rows[alone]))
                    rows = rows[~alone]
        return cls(rows, steps)

    def fit_exactly(self, y: Floats, effects: tuple[Ints, ...], levels: list[Floats]) -> None:
        """Set, in `levels`, the coefficient that each of these rows has to itself."""
        for which, rows in reversed(self.steps):
            fitted = sum(values[codes[rows]] for values, codes in zip(levels, effects, strict=True))
            levels[which][effects[which][rows]] += y[rows] - fitted
