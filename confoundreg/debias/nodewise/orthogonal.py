"""Node-wise lassos that leave each residual exactly orthogonal to its column's close neighbours.

A plain lasso leaves z_j'x_k = lambda for a close neighbour k, which can be as large as z_j'x_j.
If the two effects cancel, as those of age and its square do, the initial lasso misses both, and
nothing removes that bias. So close neighbours go unpenalised, much as in the restricted projection
of Zhang and Zhang (2014). So do the other columns of its term, such as a categorical's dummies.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.neighbours import TIE, find_neighbourhoods, value_ranks
from confoundreg.deconfound.design import Design
from confoundreg.linalg.arrays import InverseGram, chunks, inverse_root, lengths
from confoundreg.linalg.columns import Columns, gram_among
from confoundreg.linalg.lasso import penalty_rate
from confoundreg.linalg.lasso.problem import Nodewise, Solver

# The partial correlation from which a neighbour is close: it explains half of what is left.
# benchmarks/cancelling.py has the pairs that it protects, and validation.py the price in power.
CLOSE = 0.7
_MOST_CLOSE = 12  # a cubic and its interactions with a few groups
_NEAREST = 32  # the neighbours among which they are sought; more cost time, in linked markers
# Two columns this correlated can carry effects that cancel, like age and its square. Their
# difference may be close to a column, such as an interaction with age, though neither of them is.
_TIGHT = 0.9
_HIDDEN = 0.1  # the share of a column that such differences must explain to be partialled out
_APART = 3  # times the share of the best one alone, which the lasso sees for itself
_CHANCE = 1e-4
# Share of the correlation with the node-wise residual that the usual penalty allows.
_UNPENALISED = 0.01
_PERFECT = 1e-9  # a column with less than this left is a combination of the others
_ROUNDING = 1e-12  # a sound node-wise residual's z'x is at least a hundred times this


TermColumns = dict[int, tuple[int, ...]]  # for each column that has any: all of them, and itself


@dataclass(frozen=True)
class Closeness:
    """The correlation that chance could give, and the columns of each node's term."""

    floor: float
    same_term: TermColumns


def _in_tight_pairs(gram: Floats) -> Ints:
    """Return the columns that are very close to another."""
    blocks = chunks(len(gram), len(gram))
    counts = [np.count_nonzero(np.abs(gram[block]) >= _TIGHT, axis=1) for block in blocks]
    return np.flatnonzero(np.concatenate(counts) > 1)


def _local_grams(columns: Columns, nodes: Ints, floor: float) -> tuple[Ints, Floats]:
    """Return each node and the columns around it, with their X'X. Unused places hold zeros.

    Those are its nearest neighbours. Where X'X is held, spare places go to tight pairs.
    """
    gram = columns.gram
    if gram is None:
        return _local_grams_by_pass(columns, nodes, floor)
    sizes = np.abs(gram[nodes]).round(TIE)
    wanted = sizes >= floor
    wanted[:, _in_tight_pairs(gram)] = True
    # The node comes first, and their values order equally near columns.
    ties = value_ranks(columns, np.arange(len(gram))) * 0.1**TIE / (2 * len(gram))
    ranks = np.where(wanted, ties - sizes, 1)
    ranks[np.arange(len(nodes)), nodes] = -2
    count = min(_NEAREST + 1, len(gram))
    members = np.argpartition(ranks, count - 1, axis=1)[:, :count]
    members = np.take_along_axis(members, np.take_along_axis(ranks, members, 1).argsort(), 1)
    in_use = np.take_along_axis(wanted, members, 1)
    grams = gram[members[:, :, None], members[:, None, :]]
    return members, grams * (in_use[:, :, None] & in_use[:, None, :])


def _local_grams_by_pass(columns: Columns, nodes: Ints, floor: float) -> tuple[Ints, Floats]:
    members = np.zeros((len(nodes), _NEAREST + 1), np.intp)
    grams = np.zeros((len(nodes), _NEAREST + 1, _NEAREST + 1))
    around = find_neighbourhoods(columns, nodes, floor, _NEAREST + 1)
    for slot, node in enumerate(nodes.tolist()):
        near = around[node].nodes
        members[slot, : len(near)] = near
        grams[slot, : len(near), : len(near)] = gram_among(columns, near)
    return members, grams


def _shares(grams: Floats, which: Ints) -> Floats:
    """Return the share of what is left of the first column that each other one explains."""
    left = np.einsum("ijj->ij", grams)[which]
    explained = grams[which, 0] ** 2 / np.maximum(left, _PERFECT)
    allowed = (left > _PERFECT) & (left[:, :1] - explained > _PERFECT)
    return np.where(allowed, explained / left[:, :1], 0).round(TIE)


def _sweep(grams: Floats, which: Ints, chosen: Ints) -> None:
    """In some of the matrices, partial one column out of all the others."""
    rows = grams[which, chosen] / np.sqrt(grams[which, chosen, chosen])[:, None]
    grams[which] -= rows[:, :, None] * rows[:, None, :]
    grams[which, chosen, chosen] = -1  # marks it as partialled out


def partial_out_close(grams: Floats, close: float) -> None:
    """From each matrix's first column, partial out the closest other while that is close."""
    going = np.arange(len(grams))
    for _ in range(_MOST_CLOSE):
        shares = _shares(grams, going)
        found = shares.max(axis=1, initial=0) >= close**2
        going = going[found]
        if not len(going):
            break
        _sweep(grams, going, shares[found].argmax(axis=1))


def partial_out_hidden(grams: Floats, tight: Bools, nobs: int) -> None:
    """Partial out the `tight` columns too, where they explain far more together than apart.

    Let R^2 be the share of what is left of the node that all k of them explain, and r^2 the largest
    share that one explains alone. They are partialled out if

        R^2 > max(0.1, chi2_k / n) + 3 r^2,

    where chi2_k is the quantile that chance passes once in 10,000 times.
    """
    apart = (_shares(grams, np.arange(len(grams))) * tight).max(axis=1)
    going = np.flatnonzero((tight.sum(axis=1) > 1) & (_HIDDEN + _APART * apart < 1))
    trial = grams[going]
    everything = np.arange(len(going))
    counts = np.zeros(len(going))
    for place in np.flatnonzero(tight.any(axis=0)):
        which = everything[tight[going, place]]
        which = which[_shares(trial, which)[:, place] > 0]
        _sweep(trial, which, np.full(len(which), place))
        counts[which] += 1
    together = 1 - trial[:, 0, 0] / grams[going, 0, 0]
    by_chance = special.chdtri(np.maximum(counts, 1), _CHANCE) / nobs
    hidden = together > np.maximum(_HIDDEN, by_chance) + _APART * apart[going]
    grams[going[hidden]] = trial[hidden]


def partial_out_same_term(
    columns: Columns, members: Ints, grams: Floats, same_term: TermColumns
) -> sparse.csr_array:
    """Partial the rest of each node's term out of its matrix, and return a row that marks it."""
    slots_of: dict[tuple[int, ...], list[int]] = {}
    for slot, node in enumerate(members[:, 0].tolist()):
        if node in same_term:
            slots_of.setdefault(same_term[node], []).append(slot)
    marks = sparse.lil_array((len(members), columns.shape[1]))
    for parts, slots in slots_of.items():
        involved = np.union1d(members[slots], parts)
        is_part = np.isin(involved, parts)
        products = gram_among(columns, involved)[is_part]
        inverse = InverseGram.of(products[:, is_part])
        for slot in slots:
            own = parts.index(members[slot, 0])
            # A full set of dummies leaves nothing of any one of them.
            if not inverse.identified[own]:
                continue
            in_use = grams[slot].diagonal() > 0
            cross = products[:, np.searchsorted(involved, members[slot])] * in_use
            slopes = inverse.matrix @ cross
            # This takes out all the parts, and puts the node's own back.
            grams[slot] -= cross.T @ slopes
            grams[slot] += np.outer(slopes[own], slopes[own]) / inverse.matrix[own, own]
            others = np.delete(parts, own)
            left = in_use & ~np.isin(members[slot], others)
            grams[slot] *= np.outer(left, left)
            marks[slot, others] = 1
    return sparse.csr_array(marks)


def free_close_neighbours(
    solver: Solver,
    columns: Columns,
    nodes: Ints,
    penalties: Floats,
    plain: Nodewise,
    closeness: Closeness,
) -> Nodewise:
    """Fit again those of the `plain` lassos whose column has close neighbours: equation 12.

    Let N be those neighbours, and e_k what least squares on N leaves of column k. The lasso of e_j
    on the other e_k, each at unit length again, is the lasso of x_j on X with the penalty
    lambda |e_j| |e_k| on column k. That is 0 within N. For a column that is not among the nearest,
    |e_k| is taken as 1. The solver is given each column's discount, 1 - |e_k|.
    """
    close = max(CLOSE, closeness.floor)
    # Only some nodes need a search. A lasso's least objective is z'x - z'z / 2, and a neighbour
    # correlated at rho would alone bring it down to (1 - (rho - lambda)^2) / 2.
    ceiling = (1 - np.maximum(close - penalties, 0) ** 2) / 2
    is_part = np.isin(nodes, list(closeness.same_term))
    suspects = np.flatnonzero(is_part | (plain.zx - plain.zz / 2 <= ceiling + _PERFECT))
    if not len(suspects):
        return plain

    # Sweep N out of a small X'X around each node. Its diagonal is then |e_k|^2, or -1 within N.
    members, grams = _local_grams(columns, nodes[suspects], closeness.floor)
    tight = np.count_nonzero(np.abs(grams) >= _TIGHT, axis=2) > 1
    tight[:, 0] = False
    freed = partial_out_same_term(columns, members, grams, closeness.same_term)
    in_use = np.einsum("ijj->ij", grams) > 0
    partial_out_close(grams, close)
    partial_out_hidden(grams, tight, columns.shape[0])
    left = np.einsum("ijj->ij", grams)
    partialled = left < -0.5
    # A combination of the close neighbours adds nothing, so it keeps its whole penalty.
    weights = np.sqrt(np.where(left > _PERFECT, left, ~partialled))
    changed = partialled.any(axis=1) | (np.diff(freed.indptr) > 0)
    if not changed.any():
        return plain

    slots = suspects[changed]
    rows, places = np.nonzero(in_use[changed, 1:])
    entries = 1 - weights[changed, 1:][rows, places], (rows, members[changed, 1:][rows, places])
    discounts = sparse.csr_array(entries, shape=(len(slots), columns.shape[1]))
    discounts += freed[np.flatnonzero(changed)]
    levels = penalties[slots] * weights[changed, 0]
    freer = solver.discounted(columns, nodes[slots], levels, discounts)
    # Rounding can hide that the unpenalised columns leave nothing, as under extreme weights.
    sound = np.flatnonzero((freer.zx > _ROUNDING) & (freer.zz > 0))
    return plain.replaced(slots[sound], freer[sound])


def close_coefficients(
    columns: Columns, nodes: Ints, fit: Nodewise, which: Bools
) -> sparse.csr_array:
    """Of the lassos marked in `which`, keep the coefficients that went unpenalised, or nearly."""
    coef = fit.coef
    values = np.zeros(coef.nnz)
    least = _UNPENALISED * penalty_rate(*columns.shape)
    for slot in np.flatnonzero(which & (fit.zz < 1 - CLOSE**2 + _PERFECT)):
        own = slice(coef.indptr[slot], coef.indptr[slot + 1])
        gram = gram_among(columns, np.append(nodes[slot], coef.indices[own]))
        correlations = (gram[0, 1:] - coef.data[own] @ gram[1:, 1:]) / np.sqrt(fit.zz[slot])
        values[own] = np.where(np.abs(correlations) < least, coef.data[own], 0)
    close = sparse.csr_array((values, coef.indices.copy(), coef.indptr.copy()), shape=coef.shape)
    close.eliminate_zeros()
    return close


# benchmarks/cancelling.py has the categoricals that these protect.
# A partition's unsteadiness; for dummies, about the reference level's share of the rows.
_STEADY = 0.8
# The share of another column that a partition explains; an interaction's is about 0.45.
_RELATED = 0.3
# Times the share of the partition's best part alone, which the lasso sees for itself.
_TOGETHER = 1.5
_ROWS_PER_TERM_COLUMN = 4  # as for least squares on tall data
_MOST_TERM_COLUMNS = 300  # their lassos take time as the fourth power of this


def _relatives(gram: Floats, parts: Ints, df_null: int) -> Ints:
    """Return the columns that some parts explain well, and only together."""
    products = gram[parts]
    shares = lengths(inverse_root(products[:, parts]).T @ products) ** 2
    shares = 1 - (1 - shares) * df_null / (df_null - len(parts))
    shares[parts] = 0
    related = np.flatnonzero(shares >= _RELATED)
    return related[shares[related] >= _TOGETHER * np.max(products[:, related] ** 2, axis=0)]


def _joined(groups: list[Ints], p: int, most: int) -> TermColumns:
    """Join the groups that share a column, unless that makes over `most`."""
    leaders = np.concatenate([np.full(len(group), group[0]) for group in groups])
    members = np.concatenate(groups)
    ends = np.array([leaders, members], np.int32)  # scipy 1.11 takes no other type
    links = sparse.coo_array((np.ones(len(members)), tuple(ends)), shape=(p, p))
    labels = csgraph.connected_components(links, directed=False)[1]
    joined = [tuple(np.flatnonzero(labels == label).tolist()) for label in set(labels[leaders])]
    return {column: group for group in joined if len(group) <= most for column in group}


def find_term_columns(design: Design, nodes: Ints) -> TermColumns:
    """Find the columns that form one term with each of some usable columns.

    The dummies of a categorical add up to nearly a constant, and its interactions to nearly their
    main effect. So an effect that they share, as when the reference level differs from all the
    others, is missed by the initial lasso and by each node-wise one.

    A term is a partition whose sum is steady. Where X'X is held, it takes in the columns that it
    explains or subdivides, which joins a categorical's interactions to their main effects.
    """
    gram = design.debiasing.columns.gram
    p = len(design.usable)
    most = min(design.df_null // _ROWS_PER_TERM_COLUMN, _MOST_TERM_COLUMNS)
    partitions = design.partitions.partitions(
        design.raw, design.usable, nodes if gram is None else np.arange(p)
    )
    same_term: TermColumns = {}
    groups = []
    for partition in partitions if most > 1 else []:
        parts = np.sort(partition.columns[:most])
        steady = partition.unsteadiness < _STEADY
        if steady:
            same_term |= dict.fromkeys(parts.tolist(), tuple(parts.tolist()))
        if gram is not None:
            related = _relatives(gram, parts, design.df_null)
            if steady or len(related):
                groups.append(np.concatenate([parts, partition.mains, related]))
    return same_term | _joined(groups, p, most) if groups else same_term
