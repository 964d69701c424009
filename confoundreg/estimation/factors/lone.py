"""Columns that make a factor by themselves, as a randomised treatment does.

After standardising, a column that shares nothing with the others has more variance of its own
than any of them, and so it becomes the next principal component. Removing that would remove the
column's effect.
"""

from itertools import combinations
from math import comb

import numpy as np
from scipy import special

from confoundreg._util.typing import Bools, Floats
from confoundreg.matrix.columns import Matrix

_SHARES = {1: 0.3, 2: 0.65, 3: 0.75, 4: 0.8}  # of a factor, that so many columns must supply
_CHANCE = 0.01
_CANDIDATES = 8
_NEAR_COPY = 0.95
_MOST_COPIES = 25
_GROUP_SHARE = 0.8
_MOST_COMPARED = 500


def _share_needed(size: int, count: int, p: int) -> float:
    """Return the share past which `size` of p columns make up one of `count` factors.

    With few columns any of them has a large share, so it must also be beyond what the luckiest
    group would get of factors that point in random directions.
    """
    inside = count + size - 1
    if inside >= p:
        return np.inf
    by_chance = 1 - special.betaincinv((p - inside) / 2, inside / 2, _CHANCE / comb(p, size))
    return max(_SHARES[size], float(by_chance))


def lone_columns(right: Floats) -> Bools:
    """Mark the columns that, alone or in a group of up to four, make up a factor.

    `right` holds the factors' right singular vectors. Any rotation of them gives the same answer,
    since factors of about equal strength come out mixed.
    """
    p, count = right.shape
    if not count:
        return np.zeros(p, bool)
    shares = np.einsum("ij,ij->i", right, right)
    lone = shares > _share_needed(1, count, p)
    leading = np.argpartition(-shares, min(p, 2 * _CANDIDATES) - 1)[: 2 * _CANDIDATES]
    leading = leading[np.argsort(-shares[leading])]
    for size in (2, 3, 4):
        groups = np.array(list(combinations(leading[~lone[leading]][:_CANDIDATES], size)))
        if len(groups):
            best_share = np.linalg.svd(right[groups], compute_uv=False)[:, 0] ** 2
            if best_share.max() > _share_needed(size, count, p):
                lone[groups[best_share.argmax()]] = True
    return lone


def surplus_near_copies(x: Matrix, right: Floats) -> Bools:
    """Mark all but one of each small group of near-duplicates that makes up a factor.

    Counted once, as exact copies are, such a group is a lone column or no factor at all.
    """
    shares = np.einsum("ij,ij->i", right, right)
    surplus = np.zeros(len(right), bool)
    largest = min(_MOST_COPIES, len(right) // 5)
    # Each member of such a group supplies about an equal part of the factor.
    leading = np.flatnonzero(shares > _GROUP_SHARE / 2 / max(largest, 1))
    leading = leading[np.argsort(-shares[leading], kind="stable")[:_MOST_COMPARED]]
    if len(leading) < 2:
        return surplus
    rows = x.take(leading)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    close = np.abs(rows @ rows.T) >= _NEAR_COPY
    seen = np.zeros(len(leading), bool)
    for first in np.flatnonzero(close.sum(axis=1) > 1):
        if seen[first]:
            continue
        members = close[first] & ~seen
        seen |= members
        group = leading[members]
        if len(group) <= largest and np.linalg.norm(right[group], 2) ** 2 > _GROUP_SHARE:
            surplus[group[1:]] = True
    return surplus


def find_lone(x: Matrix, right: Floats, omitted: Bools) -> Bools:
    """Add to the `omitted` columns those that make up a factor. Near-duplicates count once."""
    surplus = surplus_near_copies(x, right)
    if surplus.any():
        return omitted | surplus
    lone = omitted.copy()
    lone[~omitted] = lone_columns(right[~omitted])
    return lone
