"""Separation: directions along which the likelihood rises for ever, so that it has no maximum."""

import numpy as np

from confoundreg._util.arrays import chunks
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.estimation.glm.families import Family
from confoundreg.estimation.glm.likelihood import Likelihood, Solution
from confoundreg.matrix.compact import CompactMatrix, Exog

_MOVING = 0.1  # of the last step's largest change in eta, over a column's range


def in_settled_levels(family: Family, y: Floats, effects: tuple[Ints, ...]) -> list[Bools]:
    """For each set of fixed effects, mark the rows of the levels whose response is all at one end.

    Leaving some out can settle a level of another set, so this goes round until none is left.
    """
    bounds = family.bounds(y)
    left = np.ones(len(y), bool)
    marks = [np.zeros(len(y), bool) for _ in effects]
    before = len(y) + 1
    while left.sum() < before:
        before = left.sum()
        for codes, marked in zip(effects, marks, strict=True):
            settled = np.abs(np.bincount(codes, bounds * left)) == np.bincount(codes, left)
            marked |= left & settled[codes]
            left &= ~marked
    return marks


def separating_alone(
    family: Family, y: Floats, raw: Exog, columns: Ints, rows: Ints
) -> tuple[Bools, Floats]:
    """Mark the columns that separate the response by themselves, and return all their ranges."""
    marks = np.zeros(len(columns), bool)
    ranges = np.zeros(len(columns))
    matrix = CompactMatrix.of(raw)
    for block in chunks(len(columns), raw.shape[0]):
        values = matrix.block(columns[block])[rows].T
        marks[block] = family.separates(y, values)
        ranges[block] = np.ptp(values, axis=1)
    return marks, ranges


def separating_together(
    likelihood: Likelihood, exact: Solution, rows: Floats, lost: Bools
) -> Bools:
    """Mark the columns, given as `rows`, whose coefficients an exact fit sends to infinity.

    `lost` are the rows that the controls separate already.
    """
    if not np.any(likelihood.separated(exact) & ~lost):
        return np.zeros(len(rows), bool)
    moves = np.abs(exact.coef_change) * np.ptp(rows, axis=1)
    return moves > _MOVING * moves.max()
