"""Notes on columns that cannot be told from others, or could not be tested at all."""

from collections.abc import Hashable, Iterator

import numpy as np

from confoundreg._util.messages import list_briefly
from confoundreg._util.note import Note, Urgency
from confoundreg._util.typing import Ints
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.diagnostics.notes.identification import unidentified
from confoundreg.estimation.design.transformed import (
    CONSTANT,
    COPY,
    IN_CONTROLS,
    IN_FACTORS,
    USABLE,
    Design,
)
from confoundreg.estimation.inference.tails import is_rare
from confoundreg.exceptions import DroppedColumnsWarning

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
    if found.fit.scores.exact.any():
        nodes = nodes[~found.design.inverse_gram.identified[nodes]]
    groups = unidentified(found.design, found.fit.scores, nodes) if len(nodes) else {}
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
    for slot in slots[prepared.scores.nodewise.zz[slots] < 0.5]:
        node = prepared.scores.nodes[slot]
        twin, correlation = prepared.scores.nearest(slot)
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


def notes(found: Findings) -> Iterator[Note]:
    """Say which columns' effects may belong to others, and which have no estimate."""
    if len(found.terms):
        yield from _about_identification(found)
    if len(found.terms) and not found.fit.settings.orthogonal:
        yield from _about_twins(found)
    yield from _about_inseparable(found)
    yield from _about_dropped(found)
