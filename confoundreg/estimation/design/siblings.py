"""Columns that nearly depend on one another as a group, though no two of them need be close.

The dummies of a categorical add up to nearly a constant, and its interactions to nearly their main
effect. So an effect that they share, as when the reference level differs from all the others, is
missed by the initial lasso and by each node-wise one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from confoundreg._util.arrays import inverse_root, lengths
from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.design.parts import find_runs
from confoundreg.estimation.design.transformed import Design
from confoundreg.matrix.compact import CompactMatrix

# benchmarks/cancelling.py has the categoricals that these protect.
_STEADY = 0.8  # a run's unsteadiness; for dummies, about the reference level's share of the rows
_RELATED = 0.3  # the share of another column that a run explains; an interaction's is about 0.45
_TOGETHER = 1.5  # times the share of the run's best part alone, which the lasso sees for itself
_ROWS_PER_SIBLING = 4  # as for least squares on tall data
_MOST_SIBLINGS = 300  # their lassos take time as the fourth power of this

Siblings = dict[int, tuple[int, ...]]  # for each column that has any: all of them, and itself


def _relatives(gram: Floats, run: range, free_rows: int) -> tuple[Ints, bool]:
    """Return the columns that a run explains well, and whether any needs several of its parts."""
    products = gram[run]
    shares = lengths(inverse_root(products[:, run]).T @ products) ** 2
    shares = 1 - (1 - shares) * free_rows / (free_rows - len(run))
    shares[run] = 0
    related = np.flatnonzero(shares >= _RELATED)
    alone = np.max(products[:, related] ** 2, axis=0)
    return related, bool(np.any(shares[related] >= _TOGETHER * alone))


def _joined(groups: list[Ints], p: int, most: int) -> Siblings:
    """Join the groups that share a column, unless that makes over `most`."""
    leaders = np.concatenate([np.full(len(group), group[0]) for group in groups])
    members = np.concatenate(groups)
    ends = np.array([leaders, members], np.int32)  # scipy 1.11 takes no other type
    links = sparse.coo_array((np.ones(len(members)), tuple(ends)), shape=(p, p))
    labels = csgraph.connected_components(links, directed=False)[1]
    joined = [tuple(np.flatnonzero(labels == label).tolist()) for label in set(labels[leaders])]
    return {column: group for group in joined if len(group) <= most for column in group}


def find_siblings(design: Design, nodes: Ints) -> Siblings:
    """Find the siblings of some usable columns.

    They are the parts of a steady whole. Where X'X is held, the columns that such parts explain
    are siblings too, which joins a categorical's interactions to their main effects.
    """
    gram = design.debiasing.columns.gram
    p = len(design.usable)
    raw = CompactMatrix.of(design.raw).take_columns(design.usable)
    most = min(design.free_rows // _ROWS_PER_SIBLING, _MOST_SIBLINGS)
    runs = find_runs(raw, nodes if gram is None else np.arange(p), most)
    steady = {run: tuple(run.columns) for run in runs.values() if run.unsteadiness < _STEADY}
    siblings = {column: steady[run] for column, run in runs.items() if run in steady}
    if gram is None:
        return siblings
    groups = []
    for run in set(runs.values()):
        related, together = _relatives(gram, run.columns, design.free_rows)
        if together or run in steady:
            groups.append(np.append(run.columns, related))
    return siblings | _joined(groups, p, most) if groups else siblings
