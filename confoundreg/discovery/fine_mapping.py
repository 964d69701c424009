"""A sparse least-squares model, in which one column, the index variable, stands for each effect.

The lasso spreads an effect over correlated columns and shrinks it, which blurs where it lies.
Responses here are in units of the noise's standard deviation, so gains in fit are chi-squared.
"""

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.linalg.arrays import chunks, lengths
from confoundreg.linalg.columns import Columns

_RIDGE = 1e-8  # keeps linearly dependent columns solvable
_PRODUCTS = 2**24  # held at once: 128 MiB


def prune(rows: Floats, y: Floats, price: float) -> Ints:
    """Drop the weakest of some columns, given as `rows`, until each one left gains `price`."""
    inverse = np.linalg.inv(rows @ rows.T + _RIDGE * np.eye(len(rows)))
    coef = inverse @ (rows @ y)
    kept = np.ones(len(rows), bool)
    while kept.any():
        gains = np.divide(coef**2, np.diag(inverse), out=np.full(len(coef), np.inf), where=kept)
        weakest = np.argmin(gains)
        if gains[weakest] >= price:
            break
        shares = inverse[weakest] / inverse[weakest, weakest]
        coef -= shares * coef[weakest]
        inverse -= np.outer(shares, inverse[weakest])
        kept[weakest] = False
    return np.flatnonzero(kept)


class Effects:
    """The index variables among a pool of columns, given as `rows`."""

    def __init__(self, rows: Floats, y: Floats, index_variables: Ints) -> None:
        self.rows = rows
        self._products = rows @ y
        self._set(index_variables, rows[index_variables] @ rows.T)

    def _set(self, index_variables: Ints, gram: Floats) -> None:
        self.index_variables = index_variables
        self._gram = gram
        inverse = np.linalg.inv(gram[:, index_variables] + _RIDGE * np.eye(len(index_variables)))
        self._inverse = inverse
        self._variances = np.diag(inverse)
        self.coef = inverse @ self._products[index_variables]
        # Each column's regression on the index variables, and what that leaves of its product.
        self._slopes = inverse @ gram
        self._scores = self._products - self.coef @ gram

    @property
    def gains(self) -> Floats:
        """What the fit would lose without each index variable."""
        return self.coef**2 / self._variances

    def improve(self, price: float) -> None:
        """Swap, drop and add index variables while that lowers the RSS plus `price` for each."""
        # This loads numba, which is slow.
        from confoundreg.linalg.lasso.stepwise import search

        rows = self.rows
        index_variables = search(
            self._products, self.index_variables, price, rows.shape[1], rows=rows
        ).chosen
        self._set(index_variables, rows[index_variables] @ rows.T)

    def without(self, slots: Ints, which: Ints, gram: Floats) -> tuple[Floats, Floats]:
        """Project the index variables but `slots` out of some columns' `gram` and X'y."""
        slopes = self._slopes[:, which]
        shares = np.linalg.solve(self._inverse[np.ix_(slots, slots)], slopes[slots])
        gram = gram - self._gram[:, which].T @ slopes + shares.T @ slopes[slots]
        return gram, self._scores[which] + self.coef[slots] @ shares


def background_inflation(columns: Columns, index_variables: Floats, y: Floats) -> float:
    """Return the mean chi-squared of the columns given `index_variables`, as rows; at least 1.

    Many small effects, or noise that is shared by similar rows, raise every column's statistic.
    This is genomic control (Devlin and Roeder, 1999).
    """
    basis = np.linalg.qr(index_variables.T)[0].T
    vectors = np.vstack([y - (basis @ y) @ basis, basis])
    blocks = chunks(len(vectors), columns.shape[1], _PRODUCTS)
    squares = np.concatenate([lengths(columns.products(vectors[b]).T) ** 2 for b in blocks])
    left = columns.shape[1] - squares[1:].sum()
    return max(1.0, float(squares[0] / left)) if left > 1 else 1.0


_LEAST_PRIOR = 16.0  # the variance of an effect of 4 standard errors: about the least found
_NEGLIGIBLE = 1e-9  # a probability that no error rate would ask to cover


def model_probabilities(gram: Floats, scores: Floats, effect: float) -> Floats:
    """Return a symmetric matrix: each pair's probability, and each lone column's on the diagonal.

    `gram` and `scores` are X'X and X'y, for noise of variance 1. One effect and two are equally
    likely beforehand, and each is normal with about the size of the estimated `effect`. Without
    the pairs, a column that lies between two true ones would be named with false confidence.
    """
    ridge = 1 / max(_LEAST_PRIOR, effect**2)
    own = np.maximum(np.diag(gram), 0) + ridge
    determinant = np.maximum(np.outer(own, own) - gram**2, ridge**2)
    cross = np.outer(own, scores**2)
    explained = (cross + cross.T - 2 * gram * np.outer(scores, scores)) / determinant
    logs = (explained - np.log(determinant / ridge**2)) / 2 - np.log((len(scores) - 1) / 2)
    np.fill_diagonal(logs, (scores**2 / own - np.log(own / ridge)) / 2)
    odds = np.exp(logs - logs.max())
    return odds / np.triu(odds).sum()


def uncovered_probabilities(probabilities: Floats) -> Floats:
    """Take the first column, then always the one in the most probable models not yet covered.

    Return, for each column, the probability that was still uncovered when its turn came.
    """
    uncovered = np.zeros(len(probabilities))
    shares = probabilities.sum(axis=1)
    left = 1.0
    column = 0
    for _ in range(len(uncovered)):
        uncovered[column] = left
        left -= shares[column]
        if left < _NEGLIGIBLE:
            break
        shares -= probabilities[column]
        shares[column] = -np.inf
        column = int(np.argmax(shares))
    return uncovered
