"""Adjacent columns that are parts of one whole, such as the dummies of a categorical.

They are told by their values, so that a user's own dummies count as a formula's do.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from confoundreg._util.arrays import spaced
from confoundreg._util.typing import Floats, Ints
from confoundreg.matrix.compact import CompactMatrix

_WHOLE = 1 + 1e-6  # with room for single precision
_GLANCE = 128  # rows, which rule out nearly all other columns
_BATCH = 16  # columns that are read at once


class Run(NamedTuple):
    """Some parts, and the variance of their sum over the sum of their variances."""

    columns: range
    unsteadiness: float


def _shares(x: Floats, whole: bool = True) -> Floats:
    """Give the share of each row that each column takes; a lower bound if `x` is not `whole`.

    That is its value for a dummy or a B-spline, and otherwise 1 wherever it is not 0, as for a
    level's interaction with a number. A dummy may have been centred or scaled.
    """
    least = x.min(axis=0)
    most = x.max(axis=0)
    centred = np.all((x == least) | (x == most), axis=0) & (least != 0) & (most != 0)
    # Without a 0, small values may be only a matter of units.
    fractions = (least == 0 if whole else least >= 0) & (most <= _WHOLE)
    return np.where(centred, x > least, np.where(fractions, x, x != 0))


def _may_be_parts(raw: CompactMatrix, nodes: Ints) -> Ints:
    """Return the nodes that fit beside the column before or after them, in a few of the rows."""
    n, p = raw.shape
    few = raw.take_rows(spaced(n, _GLANCE))
    own = _shares(few.block(nodes), whole=False)
    possible = np.zeros(len(nodes), bool)
    for beside in (nodes - 1, nodes + 1):
        other = _shares(few.block(beside.clip(0, p - 1)), whole=False)
        fits = (own + other).max(axis=0) <= _WHOLE
        possible |= fits & (beside >= 0) & (beside < p)
    return nodes[possible]


class _Window:
    """The columns from `start` to before `stop`, whose shares add up to at most 1 in every row."""

    def __init__(self, read: Callable[[int], Floats], column: int) -> None:
        self._read = read
        self.start = column
        self.stop = column + 1
        self._total = read(column).copy()
        self._variances = read(column).var()

    @property
    def unsteadiness(self) -> float:
        return float(self._total.var() / max(self._variances, np.finfo(float).eps))

    def _admit(self, column: int) -> bool:
        total = self._total + self._read(column)
        if total.max() > _WHOLE:
            return False
        self._total = total
        self._variances += self._read(column).var()
        return True

    def grow_left(self, limit: int) -> None:
        while self.start > limit and self._admit(self.start - 1):
            self.start -= 1

    def grow_right(self, limit: int) -> None:
        while self.stop < limit and self._admit(self.stop):
            self.stop += 1

    def drop_first(self) -> None:
        self._total -= self._read(self.start)
        self._variances -= self._read(self.start).var()
        self.start += 1


def find_runs(raw: CompactMatrix, nodes: Ints, most: int) -> dict[int, Run]:
    """For the nodes that are parts of a whole, return all its parts, the node included.

    A rare column can fit beside a few levels by chance, so a node may lie in several runs of
    columns. The one with the steadiest sum counts, of those with up to `most` parts.
    """
    p = raw.shape[1]
    if most < 2:
        return {}

    @cache
    def batch(number: int) -> Floats:
        return _shares(raw.block(slice(number * _BATCH, (number + 1) * _BATCH))).T.copy()

    def read(column: int) -> Floats:
        return batch(column // _BATCH)[column % _BATCH]

    found: dict[int, Run] = {}
    window = None
    for node in np.sort(_may_be_parts(raw, nodes)).tolist():
        if window is None or node > window.stop:
            batch.cache_clear()
            window = _Window(read, node)
            window.grow_left(max(node - most + 1, 0))
        # Each window is passed once, and is offered to all the columns in it.
        while window.start <= node:
            window.grow_right(min(window.start + most, p))
            if window.stop - window.start > 1:
                run = Run(range(window.start, window.stop), window.unsteadiness)
                for column in run.columns:
                    if run.unsteadiness < (found[column].unsteadiness if column in found else 1):
                        found[column] = run
            window.drop_first()
    return {node: found[node] for node in nodes.tolist() if node in found}
