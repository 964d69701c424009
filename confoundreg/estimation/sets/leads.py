"""A sparse least-squares model, in which one column, the lead, stands for each effect.

The lasso spreads an effect over correlated columns and shrinks it, which blurs where it lies.
Responses here are in units of the noise's standard deviation, so gains in fit are chi-squared.
"""

import numpy as np

from confoundreg._util.arrays import chunks, lengths
from confoundreg._util.typing import Floats, Ints
from confoundreg.matrix.columns import Columns

_RIDGE = 1e-8  # keeps linearly dependent columns solvable
_GAIN = 1e-6  # that a swap must bring, so that rounding cannot make the search cycle
_MOVES_PER_LEAD = 10  # only a backstop, since every move lowers the cost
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
    """The leads among a pool of columns, given as `rows`."""

    def __init__(self, rows: Floats, y: Floats, leads: Ints) -> None:
        self.rows = rows
        self._products = rows @ y
        self._set(leads, rows[leads] @ rows.T)

    def _set(self, leads: Ints, gram: Floats) -> None:
        self.leads = leads
        self._gram = gram
        inverse = np.linalg.inv(gram[:, leads] + _RIDGE * np.eye(len(leads)))
        self._inverse = inverse
        self._variances = np.diag(inverse)
        self.coef = inverse @ self._products[leads]
        # Each column's regression on the leads, and what that leaves of it and of its product.
        self._slopes = inverse @ gram
        self._left = np.maximum(1 - np.einsum("ij,ij->j", self._slopes, gram), 0) + _RIDGE
        self._scores = self._products - self.coef @ gram

    @property
    def explained(self) -> float:
        """The sum of squares that the leads explain."""
        return float(self.coef @ self._products[self.leads])

    @property
    def gains(self) -> Floats:
        """What the fit would lose without each lead."""
        return self.coef**2 / self._variances

    def _pair_gains(self) -> Floats:
        """Return what the fit would lose without each two leads."""
        z = self.coef / np.sqrt(self._variances)
        corr = self._inverse / np.sqrt(np.outer(self._variances, self._variances))
        gains = np.add.outer(z**2, z**2) - 2 * corr * np.outer(z, z)
        gains /= np.maximum(1 - corr**2, _RIDGE)
        np.fill_diagonal(gains, np.inf)
        return gains

    def _move(self, price: float) -> bool:
        """Drop, swap or add one lead if that lowers the residual sum plus `price` for each."""
        leads = self.leads
        gram = self._gram
        shares = self._slopes / self._variances[:, None]
        swaps = (self._scores + shares * self.coef[:, None]) ** 2
        swaps = swaps / (self._left + shares * self._slopes) - self.gains[:, None]
        additions = self._scores**2 / self._left
        pairs = self._pair_gains()
        swaps[:, leads] = additions[leads] = 0
        gone = []
        new = []
        if swaps.max(initial=0) > _GAIN * (1 + self.gains.max(initial=0)):
            slot, column = np.unravel_index(np.argmax(swaps), swaps.shape)
            gone = [slot]
            new = [column]
        elif self.gains.min(initial=np.inf) < price:
            gone = [np.argmin(self.gains)]
        elif pairs.min(initial=np.inf) < 2 * price:
            # Two correlated columns with opposite signs can each seem to need the other.
            gone = list(np.unravel_index(np.argmin(pairs), pairs.shape))
        elif additions.max() > price:
            new = [np.argmax(additions)]
        else:
            return False
        gram = np.vstack([np.delete(gram, gone, axis=0), self.rows[new] @ self.rows.T])
        self._set(np.append(np.delete(leads, gone), new).astype(np.intp), gram)
        return True

    def improve(self, price: float) -> None:
        """Make such moves until none is left."""
        for _ in range(_MOVES_PER_LEAD * (len(self.leads) + 1)):
            if not self._move(price):
                return

    def without(self, slots: Ints, which: Ints) -> tuple[Floats, Floats]:
        """Return some columns' X'X and X'y, with the leads projected out but for those `slots`."""
        slopes = self._slopes[:, which]
        rows = self.rows[which]
        shares = np.linalg.solve(self._inverse[np.ix_(slots, slots)], slopes[slots])
        gram = rows @ rows.T - self._gram[:, which].T @ slopes + shares.T @ slopes[slots]
        return gram, self._scores[which] + self.coef[slots] @ shares


def background_inflation(columns: Columns, leads: Floats, y: Floats) -> float:
    """Return the mean chi-squared of all the columns given the `leads`, as rows; at least 1.

    Many small effects, or noise that is shared by similar rows, raise every column's statistic.
    This is genomic control (Devlin and Roeder, 1999).
    """
    basis = np.linalg.qr(leads.T)[0].T
    vectors = np.vstack([y - (basis @ y) @ basis, basis])
    blocks = chunks(len(vectors), columns.shape[1], _PRODUCTS)
    squares = np.concatenate([lengths(columns.products(vectors[b]).T) ** 2 for b in blocks])
    left = columns.shape[1] - squares[1:].sum()
    return max(1.0, float(squares[0] / left)) if left > 1 else 1.0
