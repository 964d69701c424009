"""Node-wise lassos that leave each score exactly orthogonal to its column's close neighbours.

A plain lasso leaves z_j'x_k = lambda for a close neighbour k, which can be as large as z_j'x_j.
If the two effects cancel, as those of age and its square do, the initial lasso misses both, and
nothing removes that bias. So close neighbours go unpenalised, much as in the restricted projection
of Zhang and Zhang (2014).
"""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.design.neighbours import find_neighbourhoods
from confoundreg.lasso.problem import Nodewise, Solver
from confoundreg.matrix.columns import Columns, gram_among

# The partial correlation from which a neighbour is close: it explains half of what is left.
# benchmarks/known_answers.py has the pairs that it protects, and validation.py the price in power.
CLOSE = 0.7
_MOST_CLOSE = 12  # a cubic and its interactions with a few groups
_NEAREST = 32  # the neighbours among which they are sought; more cost time, in linked markers
_PERFECT = 1e-9  # a column with less than this left is a combination of the others
_TIE = 10  # digits, so that rounding does not choose between equally close neighbours


def _local_grams(columns: Columns, nodes: Ints, floor: float) -> tuple[Ints, Floats]:
    """Return each node and its nearest neighbours, with their X'X. Unused places hold zeros."""
    members = np.zeros((len(nodes), _NEAREST + 1), np.intp)
    grams = np.zeros((len(nodes), _NEAREST + 1, _NEAREST + 1))
    around = find_neighbourhoods(columns, nodes, floor, _NEAREST + 1)
    for slot, node in enumerate(nodes.tolist()):
        near = around[node].nodes
        members[slot, : len(near)] = near
        grams[slot, : len(near), : len(near)] = gram_among(columns, near)
    return members, grams


def partial_out_close(grams: Floats, close: float) -> Floats:
    """From each matrix's first column, partial out the closest other while that is close.

    Return the squared length that this leaves of every column. `grams` is overwritten.
    """
    going = np.arange(len(grams))
    for _ in range(_MOST_CLOSE):
        left = np.einsum("ijj->ij", grams)[going]
        explained = grams[going, 0] ** 2 / np.maximum(left, _PERFECT)
        allowed = (left > _PERFECT) & (left[:, :1] - explained > _PERFECT)
        shares = np.where(allowed, explained / left[:, :1], 0).round(_TIE)
        found = shares.max(axis=1) >= close**2
        going = going[found]
        if not len(going):
            break
        closest = shares[found].argmax(axis=1)
        rows = grams[going, closest] / np.sqrt(grams[going, closest, closest])[:, None]
        grams[going] -= rows[:, :, None] * rows[:, None, :]
        grams[going, closest, closest] = -1  # marks it as partialled out
    return np.einsum("ijj->ij", grams)


def free_close_neighbours(
    solver: Solver, columns: Columns, nodes: Ints, penalties: Floats, plain: Nodewise, floor: float
) -> Nodewise:
    """Fit again those of the `plain` lassos whose column has a close neighbour.

    That lasso is the one on what the close neighbours leave of the column and of its other
    neighbours, each at unit length again. `floor` is the correlation that chance could give.
    """
    close = max(CLOSE, floor)
    # A close neighbour alone would bring the lasso's objective this low.
    ceiling = (1 - np.maximum(close - penalties, 0) ** 2) / 2
    suspects = np.flatnonzero(plain.zx - plain.zz / 2 <= ceiling + _PERFECT)
    if not len(suspects):
        return plain
    members, grams = _local_grams(columns, nodes[suspects], floor)
    in_use = grams[:, 0] != 0
    left = partial_out_close(grams, close)
    partialled = left < -0.5
    # A combination of the close neighbours adds nothing, so it keeps its whole penalty.
    weights = np.sqrt(np.where(left > _PERFECT, left, ~partialled))
    changed = partialled.any(axis=1)
    if not changed.any():
        return plain
    slots = suspects[changed]
    rows, places = np.nonzero(in_use[changed, 1:])
    entries = 1 - weights[changed, 1:][rows, places], (rows, members[changed, 1:][rows, places])
    discounts = sparse.csr_array(entries, shape=(len(slots), columns.shape[1]))
    levels = penalties[slots] * weights[changed, 0]
    return plain.replaced(slots, solver.discounted(columns, nodes[slots], levels, discounts))
