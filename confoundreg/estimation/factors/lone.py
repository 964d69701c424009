"""Columns that make a factor by themselves, as a randomised treatment does.

After standardising, a column that shares nothing with the others has more variance of its own
than any of them, and so it becomes the next principal component. Removing that would remove the
column's effect.
"""

from itertools import combinations
from math import comb

import numpy as np
from scipy import special

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.estimation.factors.spectrum import Spectrum
from confoundreg.matrix.columns import Matrix

# The share of a factor that so many columns must supply. benchmarks/notes.py has treatments that
# pass, and confounders in five columns that do not.
_SHARES = {1: 0.3, 2: 0.65, 3: 0.75, 4: 0.8}
_CHANCE = 0.01  # that any group of columns passes where the factors point in random directions
_CANDIDATES = 8  # the columns with the largest shares: twice the largest group
_NEAR_COPY = 0.95  # the correlation of age with its cube, or of a marker with its neighbours
_MOST_COPIES = 25  # more of them are a factor like any other
_COPIES_SHARE = 0.7  # of a factor; a polynomial's interactions leave the rest to their groups
_LEAST_PART = 0.05  # the share from which one set of near-duplicates counts towards that
_MOST_COMPARED = 500  # bounds the cost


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


def lone_columns(right: Floats, least: float = 0) -> Bools:
    """Mark the columns that, alone or in a group of up to four, make up a factor.

    `right` holds the factors' right singular vectors. Any rotation of them gives the same answer,
    since factors of about equal strength come out mixed. No share under `least` will do.
    """
    p, count = right.shape
    if not count:
        return np.zeros(p, bool)
    shares = np.einsum("ij,ij->i", right, right)
    lone = shares > max(least, _share_needed(1, count, p))
    leading = np.argpartition(-shares, min(p, 2 * _CANDIDATES) - 1)[: 2 * _CANDIDATES]
    leading = leading[np.argsort(-shares[leading])]
    for size in (2, 3, 4):
        groups = np.array(list(combinations(leading[~lone[leading]][:_CANDIDATES], size)))
        if len(groups):
            best_share = np.linalg.svd(right[groups], compute_uv=False)[:, 0] ** 2
            if best_share.max() > max(least, _share_needed(size, count, p)):
                lone[groups[best_share.argmax()]] = True
    return lone


def _near_copies(x: Matrix, gram: Floats | None, among: Ints) -> list[Ints]:
    """Return disjoint sets of near-duplicates, each around the earliest of its members."""
    if gram is None:
        rows = x.take(among)
        products = rows @ rows.T
    else:
        products = gram[np.ix_(among, among)]
    size = np.sqrt(np.diag(products))
    close = np.abs(products) >= _NEAR_COPY * np.outer(size, size)
    seen = np.zeros(len(among), bool)
    sets = []
    for first in np.flatnonzero(close.sum(axis=1) > 1):
        if not seen[first]:
            sets.append(among[close[first] & ~seen])
            seen |= close[first]
    return sets


def surplus_near_copies(x: Matrix, right: Floats, gram: Floats | None = None) -> Bools:
    """Mark all but one of each set of near-duplicates, where a few such sets make up a factor.

    Counted once, as exact copies are, they are lone columns or no factor at all.
    """
    shares = np.einsum("ij,ij->i", right, right)
    surplus = np.zeros(len(right), bool)
    largest = min(_MOST_COPIES, len(right) // 5)
    # Each of them supplies about an equal part of the factor.
    leading = np.flatnonzero(shares > _COPIES_SHARE / 2 / max(largest, 1))
    leading = leading[np.argsort(-shares[leading], kind="stable")[:_MOST_COMPARED]]
    sets = _near_copies(x, gram, leading) if len(leading) > 1 else []
    grams = np.array([right[members].T @ right[members] for members in sets])
    for own in grams:
        direction = np.linalg.eigh(own)[1][:, -1]
        parts = grams @ direction @ direction
        together = [sets[k] for k in np.flatnonzero(parts > _LEAST_PART)]
        if sum(map(len, together)) <= largest and parts[parts > _LEAST_PART].sum() > _COPIES_SHARE:
            for members in together:
                surplus[members[1:]] = True
    return surplus


def find_lone(spectrum: Spectrum, right: Floats, omitted: Bools, least: float = 0) -> Bools:
    """Add to the `omitted` columns those that make up a factor. Near-duplicates count once."""
    surplus = surplus_near_copies(spectrum.x, right, spectrum.gram)
    if surplus.any():
        return omitted | surplus
    lone = omitted.copy()
    lone[~omitted] = lone_columns(right[~omitted], least)
    return lone
