"""Keeping a column from being credited with the effect of its near-duplicate.

The estimate takes a selected column out of the initial fit by a linear update, which cannot bring
in a twin that the lasso left out. So for columns with a twin the lasso is fitted again without
the column, and the p-value follows the smaller of the two statistics.
"""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.linear.initial import InitialFit
from confoundreg.estimation.scores.vectors import Scores
from confoundreg.lasso.problem import Barred, Solver

TWIN_CORRELATION = 0.95
_MOST_WIDENING = 1e3


def _with_twins(scores: Scores, support: Ints) -> Ints:
    """Return the positions, among the scores, of the selected columns that have a twin."""
    suspects = np.flatnonzero(scores.zz < 0.5)
    suspects = suspects[np.isin(scores.nodes[suspects], support)]
    correlations = np.array([scores.nearest(slot)[1] for slot in suspects.tolist()])
    return suspects[correlations >= TWIN_CORRELATION]


def twin_widening(
    solver: Solver, scores: Scores, target: Floats, initial: InitialFit, numerators: Floats
) -> Floats:
    """Return by how much each statistic overstates its column's own effect: 1 for most.

    `numerators` are the a_j b_j + z_j'r, which stand for z_j'r in a fit without column j.
    """
    widening = np.ones(len(scores.nodes))
    twins = _with_twins(scores, np.flatnonzero(initial.coef))
    twins = twins[numerators[twins] != 0]
    if not len(twins):
        return widening
    targets = np.broadcast_to(target, (len(twins), len(target)))
    penalty = initial.penalty
    if np.isnan(penalty):
        # The user's own fit has no penalty. Take the one at which no other column would enter.
        resid = target - scores.columns.combine(initial.coef)
        penalty = float(np.abs(scores.columns.products(resid)).max())
    start = sparse.csr_array(initial.coef[None])[np.zeros(len(twins), np.intp)]
    barred = list(scores.nodes[twins, None])
    problems = Barred(targets, np.full(len(twins), penalty), barred, start)
    residuals = solver.solve_barred(scores.columns, problems).residuals
    kept = np.einsum("ij,ij->i", scores.vectors(twins), residuals) / numerators[twins]
    widening[twins] = 1 / np.clip(kept, 1 / _MOST_WIDENING, 1)
    return widening
