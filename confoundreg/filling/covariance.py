"""The covariance of columns that have holes, and what it predicts for those.

This is the EM algorithm for normal rows, except that each round shrinks the covariance towards
one of factors and a few strong pairs. With many rows for each column nothing is shrunk, and with
few, little else can be known.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from confoundreg._util.arrays import chunks
from confoundreg._util.typing import Bools, Floats, Ints

_LEAST_OWN = 1e-6  # of a column's variance, so that copies leave the covariance invertible
_GATHERED = 2**21  # cells of the small matrices that are inverted at once


def _by_count(holes: Bools) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of rows that have equally many holes, with the columns of each row's."""
    counts = holes.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        same = np.flatnonzero(counts == count)
        for batch in chunks(len(same), count**2, _GATHERED):
            yield same[batch], np.nonzero(holes[same[batch]])[1].reshape(-1, count)


def condition(x: Floats, holes: Bools, precision: Floats) -> tuple[Floats, Floats]:
    """Give `x` with each hole at its mean given the rest of its row.

    Then give the sum over the rows of the holes' covariance, given the same.
    """
    p = len(precision)
    completed = np.where(holes, 0, x)
    pull = completed @ precision
    doubt = np.zeros(p * p)
    # Rows with the same holes, found by a hash, share an inverse.
    keys = np.random.default_rng(0).integers(2**64, size=p, dtype=np.uint64)
    for rows, columns in _by_count(holes):
        _, first, pattern, repeats = np.unique(
            keys[columns].sum(axis=1), return_index=True, return_inverse=True, return_counts=True
        )
        cells = columns[first, :, None] * p + columns[first, None, :]
        covariance = np.linalg.inv(precision.take(cells))
        own = rows[:, None], columns
        completed[own] = -np.einsum("ijk,ik->ij", covariance[pattern], pull[own])
        np.add.at(doubt, cells.ravel(), (covariance * repeats[:, None, None]).ravel())
    return completed, doubt.reshape(p, p)


def _inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix."""
    lower = linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True), lower=True)[0]
    return lower + np.tril(lower, -1).T


def strong_pairs(correlation: Floats, free_rows: int) -> Floats:
    """Keep the strongest correlations that form no cycle, and those which they imply.

    This is the tree of Chow and Liu (1968). Unlike a threshold, it gives a valid correlation
    matrix. A pair must be stronger than chance would make any.
    """
    p = len(correlation)
    strength = np.triu(np.abs(correlation), 1)
    strength[strength**2 < 4 * np.log(p) / free_rows] = 0
    forest = csgraph.minimum_spanning_tree(-strength)
    implied = np.eye(p)
    trees = csgraph.connected_components(forest, directed=False)[1]
    for root in np.unique(trees, return_index=True)[1][np.bincount(trees) > 1]:
        order, parents = csgraph.breadth_first_order(forest, root, directed=False)
        for place, child in enumerate(order[1:], start=1):
            earlier = order[:place]
            parent = parents[child]
            implied[child, earlier] = correlation[child, parent] * implied[parent, earlier]
            implied[earlier, child] = implied[child, earlier]
    return implied


class JointModel:
    """The rounds of the algorithm, for columns of about unit variance.

    Parameters
    ----------
    right : ndarray
        The leading right singular vectors of the columns, to start from.
    free_rows : int
        The number of rows, less those that the controls have used.
    """

    def __init__(self, right: Floats, free_rows: int) -> None:
        self._right = right
        self._free_rows = free_rows
        self._doubt: Floats | None = None
        self.precision = np.eye(len(right))

    def step(self, x: Floats, holes: Bools) -> Floats:
        """Estimate the covariance from columns as filled so far, and fill them again."""
        doubt = np.diag(holes.sum(axis=0)) if self._doubt is None else self._doubt
        sample = x.T @ x / self._free_rows + doubt / len(x)
        self.precision = _inverse(self._shrink(sample, x, holes))
        completed, self._doubt = condition(x, holes, self.precision)
        return completed

    def _shrink(self, sample: Floats, x: Floats, holes: Bools) -> Floats:
        """Shrink what the factors leave by the share of it that is noise (Ledoit and Wolf)."""
        right = self._right = np.linalg.qr(sample @ self._right)[0]
        products = sample @ right
        common = products @ np.linalg.solve(right.T @ products, products.T)
        rest = sample - common + _LEAST_OWN * np.eye(len(sample))
        spread = np.sqrt(np.diag(rest))
        units = np.outer(spread, spread)
        correlation = rest / units
        target = strong_pairs(correlation, self._free_rows)

        squares = np.where(holes, 0, (x - x @ right @ right.T) / spread) ** 2
        noise = (np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2)) / self._free_rows**2
        distance = np.sum((correlation - target) ** 2)
        share = noise / distance if noise < distance else 1.0
        return common + (correlation + share * (target - correlation)) * units
