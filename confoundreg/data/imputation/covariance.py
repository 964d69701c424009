"""The covariance of columns that have missing values, and what it predicts for those.

This is the EM algorithm for normal rows, except that each round shrinks the covariance towards
one of factors and a few strong pairs. With many rows for each column nothing is shrunk, and with
few, little else can be known.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.arrays import chunks

_LEAST_UNIQUENESS = 1e-6  # of a column's variance, so that copies leave the covariance invertible
_GATHERED = 2**21  # cells of the small matrices that are inverted at once


def _by_count(missing: Bools) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of rows that lack equally many values, with the columns that each lacks."""
    counts = missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        same = np.flatnonzero(counts == count)
        for batch in chunks(len(same), count**2, _GATHERED):
            yield same[batch], np.nonzero(missing[same[batch]])[1].reshape(-1, count)


def condition(x: Floats, missing: Bools, precision: Floats) -> tuple[Floats, Floats]:
    """Give `x` with each missing value at its mean given the rest of its row.

    Then give the sum over the rows of the missing values' covariance, given the same.
    """
    p = len(precision)
    completed = np.where(missing, 0, x)
    pull = completed @ precision
    conditional = np.zeros(p * p)
    # Rows with the same missing values, found by a hash, share an inverse.
    keys = np.random.default_rng(0).integers(2**64, size=p, dtype=np.uint64)
    for rows, columns in _by_count(missing):
        _, first, pattern, repeats = np.unique(
            keys[columns].sum(axis=1), return_index=True, return_inverse=True, return_counts=True
        )
        cells = columns[first, :, None] * p + columns[first, None, :]
        covariance = np.linalg.inv(precision.take(cells))
        own = rows[:, None], columns
        completed[own] = -np.einsum("ijk,ik->ij", covariance[pattern], pull[own])
        np.add.at(conditional, cells.ravel(), (covariance * repeats[:, None, None]).ravel())
    return completed, conditional.reshape(p, p)


def _inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix."""
    lower = linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True), lower=True)[0]
    return lower + np.tril(lower, -1).T


def strong_pairs(correlation: Floats, df_null: int) -> Floats:
    """Keep the strongest correlations that form no cycle, and those which they imply.

    This is the tree of Chow and Liu (1968). Unlike a threshold, it gives a valid correlation
    matrix. A pair must be stronger than chance would make any.
    """
    p = len(correlation)
    strength = np.triu(np.abs(correlation), 1)
    strength[strength**2 < 4 * np.log(p) / df_null] = 0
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
    df_null : int
        The number of rows, less those that the controls have used.
    """

    def __init__(self, right: Floats, df_null: int) -> None:
        self._right = right
        self._df_null = df_null
        self._conditional: Floats | None = None
        self.precision = np.eye(len(right))

    def step(self, x: Floats, missing: Bools) -> Floats:
        """Estimate the covariance from columns as imputed so far, and impute them again."""
        conditional = (
            np.diag(missing.sum(axis=0)) if self._conditional is None else self._conditional
        )
        sample = x.T @ x / self._df_null + conditional / len(x)
        self.precision = _inverse(self._shrink(sample, x, missing))
        completed, self._conditional = condition(x, missing, self.precision)
        return completed

    def _shrink(self, sample: Floats, x: Floats, missing: Bools) -> Floats:
        """Shrink what the factors leave of the covariance S (Ledoit and Wolf, 2004).

        With V the leading eigenvectors, the factors' part is C = S V (V'S V)^-1 V'S. Let R be the
        correlation matrix of S - C, T its `strong_pairs`, and e_i row i's standardised residuals.
        R becomes R + s (T - R), where s is the share of their distance that is noise:

            s = min(1, sum_i sum_{j != k} e_ij^2 e_ik^2 / (m^2 |R - T|^2)).
        """
        right = self._right = np.linalg.qr(sample @ self._right)[0]  # a step of subspace iteration
        products = sample @ right
        common = products @ np.linalg.solve(right.T @ products, products.T)
        rest = sample - common + _LEAST_UNIQUENESS * np.eye(len(sample))
        spread = np.sqrt(np.diag(rest))
        units = np.outer(spread, spread)
        correlation = rest / units
        target = strong_pairs(correlation, self._df_null)

        squares = np.where(missing, 0, (x - x @ right @ right.T) / spread) ** 2
        noise = (np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2)) / self._df_null**2
        distance = np.sum((correlation - target) ** 2)
        share = noise / distance if noise < distance else 1.0
        return common + (correlation + share * (target - correlation)) * units
