"""The compiled stepwise search, for the columns S with the least RSS / sigma^2 + price * |S|.

It holds each column's regression on the selected ones, and updates that by one sweep for each move.
Like the lasso's kernels, these use plain loops, which compile quickly.
"""

from typing import NamedTuple

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.linalg.compile import inner, kernel
from confoundreg.linalg.lasso.supports import plain

_DEPENDENT = 1e-8  # a column with less of its sum of squares left is a combination of the others
_GAIN = 1e-6  # that a swap must bring, so that rounding cannot make the search cycle
_MOVES_PER_PLACE = 10  # only a backstop, since every move lowers the cost
_ROUNDING = 1e-12  # the least RSS that subtraction resolves, for a response of length 1
# The rows of the kernels' table, which has an entry for every column.
_SIZE, _LEFT, _SCORE, _NEW = range(4)


@inner
def _add_multiple(out: Floats, factor: float, row: Floats) -> None:
    for k in range(len(out)):
        out[k] += factor * row[k]


@inner
def _enter(
    j: int,
    count: int,
    chosen: Ints,
    coef: Floats,
    inverse: Floats,
    slopes: Floats,
    table: Floats,
) -> None:
    """Sweep column j in, as the last of `count` + 1. Its row of X'X must be in the table."""
    new = slopes[count]
    for k in range(len(new)):
        new[k] = table[_NEW, k]
    for s in range(count):
        _add_multiple(new, -table[_NEW, chosen[s]], slopes[s])
    pivot = table[_LEFT, j]
    coef[count] = table[_SCORE, j] / pivot
    for k in range(len(new)):
        table[_SCORE, k] -= new[k] * coef[count]
        table[_LEFT, k] -= new[k] * new[k] / pivot
        new[k] /= pivot
    for s in range(count):
        coef[s] -= slopes[s, j] * coef[count]
        inverse[s, count] = inverse[count, s] = -slopes[s, j] / pivot
        for t in range(count):
            inverse[s, t] += slopes[s, j] * slopes[t, j] / pivot
    for s in range(count):
        _add_multiple(slopes[s], -slopes[s, j], new)
    inverse[count, count] = 1 / pivot
    chosen[count] = j


@inner
def _leave(
    slot: int,
    count: int,
    chosen: Ints,
    coef: Floats,
    inverse: Floats,
    slopes: Floats,
    table: Floats,
) -> None:
    """Sweep one of `count` columns out, and move the last into its slot."""
    pivot = inverse[slot, slot]
    for k in range(slopes.shape[1]):
        table[_SCORE, k] += slopes[slot, k] * coef[slot] / pivot
        table[_LEFT, k] += slopes[slot, k] ** 2 / pivot
    for s in range(count):
        if s != slot:
            share = inverse[s, slot] / pivot
            coef[s] -= share * coef[slot]
            _add_multiple(slopes[s], -share, slopes[slot])
            for t in range(count):
                inverse[s, t] -= share * inverse[slot, t]
    last = count - 1
    chosen[slot] = chosen[last]
    coef[slot] = coef[last]
    for k in range(slopes.shape[1]):
        slopes[slot, k] = slopes[last, k]
    for s in range(count):
        inverse[slot, s] = inverse[last, s]
    for s in range(count):
        inverse[s, slot] = inverse[s, last]


@inner
def _best_move(
    count: int,
    price: float,
    noise: float,
    coef: Floats,
    inverse: Floats,
    slopes: Floats,
    table: Floats,
) -> tuple[int, int, int]:
    """Return up to two slots to empty and a column to add, with -1 for none."""
    weakest, least, most = -1, price * noise, 0.0
    for s in range(count):
        loss = coef[s] ** 2 / inverse[s, s]
        most = max(most, loss)
        if loss < least:
            weakest, least = s, loss

    slot, column, best = -1, -1, _GAIN * (noise + most)
    for s in range(count):
        pivot = 1 / inverse[s, s]
        loss = coef[s] ** 2 * pivot
        for k in range(slopes.shape[1]):
            left = table[_LEFT, k] + slopes[s, k] ** 2 * pivot
            square = (table[_SCORE, k] + slopes[s, k] * pivot * coef[s]) ** 2
            if square > (best + loss) * left and left > _DEPENDENT * table[_SIZE, k]:
                slot, column, best = s, k, square / left - loss
    if slot >= 0:
        return slot, -1, column
    if weakest >= 0:
        return weakest, -1, -1

    # Two correlated columns with opposite signs can each seem to need the other.
    other, least = -1, 2 * price * noise
    for s in range(count):
        for t in range(s):
            apart = coef[s] ** 2 * inverse[t, t] + coef[t] ** 2 * inverse[s, s]
            shared = 2 * coef[s] * coef[t] * inverse[s, t]
            determinant = inverse[s, s] * inverse[t, t] - inverse[s, t] ** 2
            if determinant > 0 and apart - shared < least * determinant:
                slot, other, least = s, t, (apart - shared) / determinant
    if slot >= 0:
        return slot, other, -1

    best = price * noise
    for k in range(slopes.shape[1] if count < len(coef) else 0):
        left = table[_LEFT, k]
        if table[_SCORE, k] ** 2 > best * left and left > _DEPENDENT * table[_SIZE, k]:
            column, best = k, table[_SCORE, k] ** 2 / left
    return -1, -1, column


@kernel
def _search(
    gram: Floats,
    rows: Floats,
    taken: Floats,
    products: Floats,
    start: Ints,
    total: float,
    df: float,
    price: float,
    chosen: Ints,
    coef: Floats,
    inverse: Floats,
    slopes: Floats,
    table: Floats,
) -> tuple[int, float]:
    """Enter the columns of `start`, and then move while that pays. Return |S| and the RSS."""
    count, rss = 0, total
    for move in range(len(start) + _MOVES_PER_PLACE * (len(coef) + 1)):
        if move < len(start):
            first, second, column = -1, -1, start[move]
        else:
            noise = rss / df if df else 1.0
            first, second, column = _best_move(count, price, noise, coef, inverse, slopes, table)
            if first < 0 and column < 0:
                break
        for slot in (first, second):
            if slot >= 0:
                _leave(slot, count, chosen, coef, inverse, slopes, table)
                count -= 1
        if column >= 0 and table[_LEFT, column] > _DEPENDENT * table[_SIZE, column]:
            for k in range(len(products)):
                product = gram[column, k] if len(gram) else 0.0
                for i in range(rows.shape[1]):
                    product += rows[column, i] * rows[k, i]
                table[_NEW, k] = product
            for d in range(len(taken)):
                _add_multiple(table[_NEW], -taken[d, column], taken[d])
            _enter(column, count, chosen, coef, inverse, slopes, table)
            count += 1
        rss = total
        for s in range(count):
            rss -= coef[s] * products[chosen[s]]
        rss = max(rss, _ROUNDING)
    return count, rss


class Selection(NamedTuple):
    """The selected columns, their least-squares coefficients, their inverse X'X, and the RSS."""

    chosen: Ints
    coef: Floats
    inverse: Floats
    rss: float


def search(
    products: Floats,
    start: Ints,
    price: float,
    most: int,
    *,
    gram: Floats | None = None,
    rows: Floats | None = None,
    taken: Floats | None = None,
    total: float = 0.0,
    df: float = 0.0,
) -> Selection:
    """Swap, drop and add columns, from those in `start` up to `most`, while the cost falls.

    `products` is X'y. The columns have unit length, and are given by their `gram` or as `rows`.
    After a transform, their X'X is less by ``taken' taken``. The noise variance is 1, unless y'y is
    given as `total`, with its degrees of freedom: it is then RSS / `df`, as the search goes.
    """
    p = len(products)
    none = np.empty((0, 0))
    taken = none if taken is None else taken
    sizes = 1 - np.einsum("ij,ij->j", taken, taken) if len(taken) else np.ones(p)
    most = max(min(most, p), len(start))
    chosen, coef, inverse = np.empty(most, np.intp), np.empty(most), np.empty((most, most))
    count, rss = _search(
        none if gram is None else plain(gram),
        none if rows is None else plain(rows),
        plain(taken),
        plain(products),
        np.array(start, np.intp),
        float(total),
        float(df),
        float(price),
        chosen,
        coef,
        inverse,
        np.empty((most, p)),
        np.array([sizes, sizes, products, products]),
    )
    return Selection(chosen[:count], coef[:count], inverse[:count, :count], rss)
