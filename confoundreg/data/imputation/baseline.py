"""Each column's regression on the controls, over the rows in which it was observed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.deconfound.controls import ABSORBED, ControlFit, Controls
from confoundreg.linalg.arrays import effective_rows, lengths
from confoundreg.linalg.compact import CompactMatrix

_EXACT = 1e-9  # so that a column which the controls explain stays absorbed
_CLOSE = 1e-6  # of what the controls leave of any other column
_MAX_STEPS = 200  # two sets of fixed effects with half the cells missing take about 30
# A column that is spread over fewer rows has correlations that mean nothing. With the rare
# mutations of HIV among the columns, the imputation is worse than the means.
LEAST_ROWS = 5


class Context(NamedTuple):
    """The controls and the weights of some rows."""

    numeric: Floats
    effects: tuple[Ints, ...]
    weights: Floats | None = None

    def controls(self) -> Controls:
        """Give the projection off them and off a constant, on every row."""
        return Controls(self.numeric, self.effects, True, self.weights, drop_singletons=False)

    def take(self, rows: Ints) -> "Context":
        """Keep some rows."""
        weights = None if self.weights is None else self.weights[rows]
        return Context(self.numeric[rows], tuple(codes[rows] for codes in self.effects), weights)

    def beside(self, scores: Floats) -> "Context":
        """Add numeric controls."""
        return self._replace(numeric=np.hstack([self.numeric, scores]))

    def predict(self, fit: ControlFit) -> Floats:
        """Evaluate a fit on these rows."""
        return fit.predict(self.numeric, self.effects)


def deviations(matrix: CompactMatrix, columns: slice | Ints = slice(None)) -> tuple[Floats, Bools]:
    """Give some columns less their means, with 0 for the missing values, and a mask of those."""
    assert matrix.fill is not None
    x = replace(matrix, fill=None).block(columns)
    missing = np.isnan(x)
    x -= matrix.fill[columns]
    x[missing] = 0
    return x, missing


def complete_from_controls(x: Floats, missing: Bools, controls: Controls) -> Bools:
    """Set the missing values of `x` to their fitted ones, and mark the columns that are absorbed.

    Those values minimise the residual sum of squares, so conjugate gradients find them with no
    projection but that on all the rows. Where the observed rows leave them open, as in a level
    with nothing observed, they stay as near to where they started as they can.
    """
    resid, size, _, _ = controls.residualize(x)
    spread = lengths(x * np.sqrt(controls.weights)[:, None])
    gradient = resid * missing
    direction = gradient.copy()
    slope = lengths(gradient)
    for _ in range(_MAX_STEPS):
        active = np.flatnonzero(slope > np.maximum(_EXACT * spread, _CLOSE * size))
        if not len(active):
            break
        move = controls.restore(direction[:, active])
        change, curvature, _, _ = controls.residualize(move)
        distance = (slope[active] / curvature) ** 2
        x[:, active] -= distance * move
        resid[:, active] -= distance * change
        size[active] = lengths(resid[:, active])
        gradient = resid[:, active] * missing[:, active]
        steeper = lengths(gradient) / slope[active]
        direction[:, active] = gradient + steeper**2 * direction[:, active]
        slope[active] *= steeper
    return size <= ABSORBED * spread


def empty_fit(context: Context, width: int) -> ControlFit:
    """Make room for the coefficients of `width` columns."""
    sizes = [int(codes.max()) + 1 for codes in context.effects]
    require_memory(
        (sum(sizes) + context.numeric.shape[1]) * width,
        f"Imputing {width:,} predictors from {sum(sizes):,} fixed-effect levels",
        "missing='mean' needs no memory.",
    )
    levels = tuple(np.zeros((size, width)) for size in sizes)
    return ControlFit(np.zeros(width), np.zeros((context.numeric.shape[1], width)), levels)


def take_fit(fit: ControlFit, columns: slice | Ints) -> ControlFit:
    """Keep the coefficients of some columns."""
    levels = tuple(values[:, columns] for values in fit.levels)
    return ControlFit(np.asarray(fit.constant)[columns], fit.slopes[:, columns], levels)


def add_fit(fit: ControlFit, columns: slice | Ints, part: ControlFit) -> None:
    """Add to the coefficients of some columns. `part` may lack the last controls, or the levels."""
    np.asarray(fit.constant)[columns] += part.constant
    fit.slopes[: len(part.slopes), columns] += part.slopes
    for values, more in zip(fit.levels, part.levels, strict=False):
        values[:, columns] += more


def is_common(x: Floats) -> Bools:
    """Mark the columns of deviations that are spread over enough rows to be modelled."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return effective_rows(x) >= LEAST_ROWS


def fit_observed(matrix: CompactMatrix, context: Context) -> tuple[ControlFit, Bools]:
    """Regress each column's deviations on the controls, and say which are left to be modelled."""
    controls = context.controls()
    fit = empty_fit(context, matrix.shape[1])
    left = np.empty(matrix.shape[1], bool)
    for columns in matrix.slices():
        x, missing = deviations(matrix, columns)
        left[columns] = is_common(x)
        left[columns] &= ~complete_from_controls(x, missing, controls)
        add_fit(fit, columns, controls.fit(x))
    return fit, left
