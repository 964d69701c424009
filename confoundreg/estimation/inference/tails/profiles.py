"""How each score vector spreads over the rows, which is all that its tails depend on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from confoundreg._util.arrays import effective_rows
from confoundreg._util.typing import Bools, Floats, Ints

STEPS = 4  # sizes of a weight in each factor of 2, so that neighbours differ by a fifth
SIZES = 2.0 ** (-np.arange(8 * STEPS + 1) / STEPS)
RARE_ROWS = 7  # a column on fewer rows can be selected for one outlier alone
_LEADING_SHARE = 0.4  # the saddlepoint formula fails as one row comes to dominate


@dataclass(frozen=True)
class Profiles:
    """A summary of each unit vector w, of a size that does not grow with the rows.

    Attributes
    ----------
    lead : ndarray
        The largest weight, if it holds so much of |w|^2 that it is treated apart; otherwise 0.
    shares : ndarray, vectors x 2 x sizes
        The rest of |w|^2, held by positive and by negative weights of each of the `SIZES`.
    rare : ndarray of bool
        Whether the vector's column rests on a few rows.
    """

    lead: Floats
    shares: NDArray[np.float32]
    rare: Bools

    def __getitem__(self, which: Ints | Bools | slice) -> "Profiles":
        return Profiles(self.lead[which], self.shares[which], self.rare[which])

    @staticmethod
    def concatenate(parts: list["Profiles"]) -> "Profiles":
        """Join the profiles of consecutive blocks of vectors."""
        return Profiles(
            np.concatenate([part.lead for part in parts]),
            np.concatenate([part.shares for part in parts]),
            np.concatenate([part.rare for part in parts]),
        )


def is_rare(columns: Floats) -> Bools:
    """Mark the columns, given as rows, that are spread over fewer than `RARE_ROWS` rows."""
    return effective_rows(columns.T) < RARE_ROWS


def make_profiles(scores: Floats, rare: Bools) -> Profiles:
    """Summarise score vectors, given as rows."""
    count = len(scores)
    rows = np.arange(len(scores))
    squares = np.square(scores, dtype=np.float32)
    squares /= np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)

    largest = squares.argmax(axis=1)
    leads = squares[rows, largest] > _LEADING_SHARE
    lead = np.where(leads, np.sign(scores[rows, largest]) * np.sqrt(squares[rows, largest]), 0.0)
    squares[rows[leads], largest[leads]] = 0

    # Each weight's square is split between the two sizes around it.
    floor = np.float32(SIZES[-1] ** 2 * 1.0001)
    position = np.log2(np.maximum(squares, floor)) * np.float32(-STEPS / 2)
    slots = position.astype(np.intp)
    smaller = squares * (position - slots)
    slots += (2 * rows[:, None] + (scores < 0)) * len(SIZES)
    total = 2 * count * len(SIZES)
    shares = np.bincount(slots.ravel(), (squares - smaller).ravel(), total)
    shares[1:] += np.bincount(slots.ravel(), smaller.ravel(), total)[:-1]
    return Profiles(lead, shares.reshape(count, 2, len(SIZES)).astype(np.float32), rare)
