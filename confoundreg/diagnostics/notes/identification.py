"""Notes on columns that cannot be told from others, or could not be tested at all."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.linalg import lapack

from confoundreg._messages import Note, Urgency, list_briefly
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.neighbours import TIE, value_ranks
from confoundreg.debias.nodewise.residuals import NodewiseResiduals
from confoundreg.deconfound.design import CONSTANT, COPY, IN_CONTROLS, IN_FACTORS, USABLE, Design
from confoundreg.diagnostics.notes.findings import Findings, remembered
from confoundreg.exceptions import DroppedColumnsWarning
from confoundreg.inference.tails import is_rare
from confoundreg.linalg.columns import gram_among

_TWINS = 0.95  # the correlation from which a lasso picks either of two columns by chance
_LISTED = 3  # each item holds several names, or a reason
_MOST_READ = 100  # bounds the cost of the note
_REASONS = {
    CONSTANT: "constant",
    IN_CONTROLS: "absorbed by the controls",
    IN_FACTORS: "absorbed by the factors",
}


def _reasons(design: Design, names: list[Hashable], columns: Ints) -> dict[int, str]:
    facts = columns.tolist(), design.status[columns].tolist(), design.first[columns].tolist()
    return {
        j: f"copy of {names[first]}" if status == COPY else _REASONS[status]
        for j, status, first in zip(*facts, strict=True)
    }


def drop_reasons(design: Design, names: list[Hashable]) -> dict[int, str]:
    """Say why each column that cannot be tested was left out."""
    return _reasons(design, names, np.flatnonzero(design.status != USABLE))


def _about_dropped(found: Findings) -> Iterator[Note]:
    design = found.design
    names = found.names
    dropped = np.flatnonzero(design.status != USABLE)
    if not len(dropped):
        return
    copies = design.status[dropped] == COPY
    of_discoveries = copies & np.isin(design.first[dropped], found.columns)
    # A column that the user may look for in vain comes before a mere copy.
    shown = dropped[np.lexsort((copies, ~of_discoveries))[:_LISTED]]
    listed = [f"{str(names[j])!r} ({why})" for j, why in _reasons(design, names, shown).items()]
    text = f"{len(dropped):,} of the {len(names):,} columns could not be tested: "
    text += f"{list_briefly(listed, _LISTED, total=len(dropped))}."
    if of_discoveries.any():
        shared = found.columns[np.isin(found.columns, design.first[dropped[of_discoveries]])]
        text += f" The effect of {found.mention(shared)} may belong to a copy."
    elif copies.any():
        text += " The first copy stands for its group."
    urgency = Urgency.THREAT if of_discoveries.any() else Urgency.CAUTION
    yield Note(f"{text} See results.dropped.", DroppedColumnsWarning, urgency)


def _about_identification(found: Findings) -> Iterator[Note]:
    nodes = found.nodes
    if found.fit.nodewise.exact.any():
        nodes = nodes[~found.design.inverse_gram.identified[nodes]]
    groups = unidentified(found.design, found.fit.nodewise, nodes) if len(nodes) else {}
    if not groups:
        return
    usable = found.design.usable
    distinct = list({group.tobytes(): group for group in groups.values()}.values())
    listed = [f"({found.quote(usable[group])})" for group in distinct[:_LISTED]]
    groups_listed = list_briefly(listed, _LISTED, "; ", len(distinct))
    yield Note(
        f"Not identified: {found.mention(usable[list(groups)])}. Each of these columns is a linear "
        f"combination of the others in its group: {groups_listed}. Only "
        "sparsity decides which gets the effect. Leave one of a group out to choose a baseline.",
        urgency=Urgency.THREAT,
    )


def _about_inseparable(found: Findings) -> Iterator[Note]:
    terms = found.fit.settings.terms[np.isinf(found.fit.estimates.bse)]
    if not len(terms):
        return
    # This is the everyday lot of columns that mark a row or two.
    nodes = np.searchsorted(found.design.usable, terms[:_MOST_READ])
    rare = is_rare(found.design.debiasing.columns.take(nodes))
    yield Note(
        f"The data cannot separate {found.quote(terms)} from the selected columns, so the "
        "standard error is infinite.",
        urgency=Urgency.REMARK if rare.all() else Urgency.CAUTION,
    )


def _about_twins(found: Findings) -> Iterator[Note]:
    prepared = found.fit.prepared
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    slots = np.searchsorted(prepared.tested, found.columns[found.single])
    for slot in slots[prepared.nodewise.lassos.zz[slots] < 0.5]:
        node = prepared.nodewise.nodes[slot]
        twin, correlation = prepared.nodewise.nearest(slot)
        if correlation >= _TWINS:
            pairs.setdefault(frozenset((node, twin)), (node, twin))
    if not pairs:
        return
    shown = found.design.usable[np.array(list(pairs.values())[:_LISTED])]
    listed = [f"{found.quote(pair[:1])} and {found.quote(pair[1:])}" for pair in shown]
    pairs_listed = list_briefly(listed, _LISTED, "; ", len(pairs))
    yield Note(
        f"Near-duplicate columns: {pairs_listed}. A discovery in one may "
        f"belong to the other; see wald_test(), or use method='adjusted'.",
        urgency=Urgency.THREAT,
    )


def identification_notes(found: Findings) -> Iterator[Note]:
    """Say which columns' effects may belong to others, and which have no estimate."""
    if len(found.terms):
        yield from _about_identification(found)
    if len(found.terms) and not found.fit.settings.orthogonal:
        yield from _about_twins(found)
    yield from _about_inseparable(found)
    yield from _about_dropped(found)


_EXACT = 1e-6  # share of a column's sum of squares that the others leave; allows for rounding
_TAKES_PART = 3e-3  # the least coefficient on unit columns: a few times the root of _EXACT
# These five bound the cost of the search, and change no estimate.
_NEIGHBOURS = 64  # twice as many cost twice the time, and find hardly a group more
_ROUNDS = 6  # these find 12 shares among 1,500 columns, and more rounds find little more
_WELL_EXPLAINED = 0.5  # the most that its node-wise lasso leaves of a column worth a search
_MOST_PURSUED = 6  # the strongest discoveries; each takes a fiftieth of a usual fit's time
_MOST_SEARCHES = 40  # of each kind, for one fit


def _dependent_groups(design: Design, nodes: Ints) -> list[Ints]:
    """Return groups, among some usable columns, in which each is a combination of the others."""
    # Overlapping groups can be split up in many ways, and the order of the pivots picks one.
    nodes = nodes[np.argsort(value_ranks(design.debiasing.columns, nodes))]
    # Removing a factor makes its columns dependent, which is no fault of the user's.
    removed = design.removed_parts[nodes]
    gram = gram_among(design.debiasing.columns, nodes) + removed @ removed.T
    size = np.sqrt(np.diag(gram))
    triangle, order, rank, _ = lapack.dpstrf((gram / size / size[:, None]).round(TIE), tol=_EXACT)
    if rank == len(nodes):
        return []
    coef = lapack.dtrtrs(triangle[:rank, :rank], triangle[:rank, rank:])[0]
    basis, others = np.split(nodes[order - 1], [rank])
    used = np.abs(coef.T) > _TAKES_PART
    return [np.sort(np.append(basis[row], j)) for j, row in zip(others, used, strict=True)]


@remembered
def _searched(design: Design) -> dict[bytes, list[Ints]]:
    return {}


def _search(design: Design, nodes: Ints) -> list[Ints]:
    searched = _searched(design)
    key = nodes.tobytes()
    if key not in searched:
        searched[key] = _dependent_groups(design, nodes)
    return searched[key]


def _best_explaining(gram: Floats, node: int, count: int) -> Ints:
    """Return a column and `count` that explain it well, by subspace pursuit."""
    chosen = np.empty(0, np.intp)
    left = gram[node].copy()
    for _ in range(_ROUNDS):
        left[node] = 0
        chosen = np.union1d(chosen, _largest(left, count // 2))
        # The ridge gives every member of a dependent group a coefficient.
        among = gram[chosen[:, None], chosen] + _EXACT * np.eye(len(chosen))
        coef = np.linalg.solve(among, gram[node, chosen])
        found = np.union1d(chosen, node)
        left = gram[node] - coef @ gram[chosen]
        chosen = chosen[_largest(coef, count // 2)]
    return found


def _largest(values: Floats, count: int) -> Ints:
    """Return where up to `count` values are largest in size. Those tied for last place stay out."""
    sizes = np.abs(values).round(TIE // 2)
    return np.flatnonzero(sizes > np.sort(np.append(sizes, 0))[-count - 1 :][0])


def _neighbourhoods(design: Design, nodes: Ints) -> Iterator[Ints]:
    """Yield the partitions that hold a node, and the columns that best explain each node."""
    columns = design.debiasing.columns
    for partition in design.partitions.partitions(design.raw, design.usable, nodes):
        if np.isin(partition.columns, nodes).any():
            yield partition.columns
    if columns.gram is not None:
        for node in nodes[:_MOST_PURSUED]:
            yield _best_explaining(columns.gram, node, min(_NEIGHBOURS, design.df_null // 2))


def _nodewise_supports(design: Design, nodewise: NodewiseResiduals, nodes: Ints) -> Iterator[Ints]:
    """Yield each well explained column with its lasso's columns, if a node is among them."""
    coef = nodewise.lassos.coef
    slots = np.flatnonzero(nodewise.lassos.zz < _WELL_EXPLAINED)
    if not len(slots):
        return
    marks = np.zeros(coef.shape[1])
    marks[nodes] = 1
    slots = slots[(marks[nodewise.nodes[slots]] > 0) | (abs(coef[slots]) @ marks > 0)]
    for slot in slots[_largest(1 - nodewise.lassos.zz[slots], _MOST_SEARCHES)]:
        used = coef.indices[coef.indptr[slot] : coef.indptr[slot + 1]]
        if len(used) < design.df_null / 2:
            yield np.sort(np.append(used, nodewise.nodes[slot]))


def unidentified(design: Design, nodewise: NodewiseResiduals, nodes: Ints) -> dict[int, Ints]:
    """For each of some usable columns that is in a dependent group, return the smallest found.

    With more columns than rows everything is dependent, and no search for the small groups can be
    complete. This one looks where they occur: in a partition, as with dummies, among the columns
    that a node-wise lasso chose, and where X'X is held among those that best explain a column, as
    with shares. With few enough columns it looks at all of them at once.
    """
    p = len(design.usable)
    rows = design.df_null + design.transform.df
    squares = design.singular_values**2
    if p <= rows and len(squares) == p and squares[-1] > 10 * _EXACT * squares.mean():
        return {}
    candidates = [*_neighbourhoods(design, nodes), *_nodewise_supports(design, nodewise, nodes)]
    if p <= 0.9 * rows and design.debiasing.columns.gram is not None:
        candidates.append(np.arange(p))
    groups = [group for among in candidates for group in _search(design, among)]
    smallest: dict[int, Ints] = {}
    wanted = set(nodes.tolist())
    for group in sorted(groups, key=lambda one: (len(one), design.debiasing.lengths[one].sum())):
        # A group that takes up most of the rows is dependent for that reason alone.
        if len(group) <= rows / 2:
            for node in wanted.intersection(group.tolist()):
                smallest.setdefault(node, group)
    return {node: smallest[node] for node in nodes.tolist() if node in smallest}
