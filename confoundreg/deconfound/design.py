"""From raw columns to the transformed designs that the lassos see. No response is involved."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.deconfound.controls import ABSORBED, Controls
from confoundreg.deconfound.copies import find_copies
from confoundreg.deconfound.count import FactorChoice
from confoundreg.deconfound.directions import Confounding, Directions
from confoundreg.deconfound.partitions import Partitions
from confoundreg.deconfound.predictors import (
    PANEL_CELLS,
    Partialled,
    Predictors,
    Shrunk,
    as_predictors,
    partial_out_held,
)
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.exceptions import DataError
from confoundreg.linalg.arrays import InverseGram, chunks, gram_matrix, lengths
from confoundreg.linalg.columns import Columns, gram_among
from confoundreg.linalg.compact import CompactMatrix, Exog

USABLE, CONSTANT, IN_CONTROLS, COPY, IN_FACTORS = range(5)
# Rows for each column, of which fixed effects may take half. With four, least squares' errors are
# 15% above those of a fit that knew which columns matter.
_TALL = 4
_LEAST_DF = 4  # for a factor, a selected column, and a variance from two more


@dataclass(frozen=True)
class Transformed:
    """The usable columns after a transform: at unit length, and their lengths in user units."""

    transform: Shrinkage
    columns: Columns
    lengths: Floats


@dataclass(frozen=True, kw_only=True)
class Design:
    """Everything that follows from the predictors before any lasso is run.

    Attributes
    ----------
    raw : ndarray or CompactMatrix
        The user's predictors.
    status, first, multiple : ndarray
        For every column: `USABLE` or why not, its first copy, and its multiple of that copy.
    initial, debiasing : Transformed
        The designs of the initial lasso and of the correction; often the same object.
    confounding : Shrinkage
        The transform whose removed part counts as confounding in predictions.
    loadings, score_coef : ndarray
        For every column x: ``x @ confounding.basis``, and its part in making that basis.
    converged : bool
        False if the factor analysis ran out of rounds.
    units : ndarray
        What each usable column was divided by before the decomposition.
    candidates : tuple of Directions
        Under "auto", until a response has weighed them. Their score coefficients are for the
        usable columns, each over its unit.
    selected : ndarray or None
        On tall data with weights: the usable columns to which the response's weighing gave effects.
    few_events : bool
        Whether it is the working design of a likelihood that cannot support all the columns.
    n_repeats : int
        The rows that have the same predictors as an earlier row of their cluster.
    """

    raw: Exog
    controls: Controls
    status: Ints
    first: Ints
    multiple: Floats
    singular_values: Floats
    choice: FactorChoice | None
    initial: Transformed
    debiasing: Transformed
    confounding: Shrinkage
    loadings: Floats
    score_coef: Floats
    converged: bool
    units: Floats
    candidates: tuple[Directions, ...] = ()
    selected: Ints | None = None
    few_events: bool = False
    n_repeats: int = 0
    # They are sought when first needed, and `replace` shares them.
    partitions: Partitions = field(default_factory=Partitions)

    @cached_property
    def usable(self) -> Ints:
        """Positions of the columns that enter the lassos."""
        return np.flatnonzero(self.status == USABLE)

    @property
    def nobs(self) -> int:
        """The number of rows that the lassos see: n."""
        return self.controls.nobs

    @property
    def n_factors(self) -> int:
        """The number of factors removed or weighted down: q."""
        return self.choice.count if self.choice else 0

    @property
    def transform(self) -> Shrinkage:
        """The F of the correction."""
        return self.debiasing.transform

    @property
    def df_null(self) -> int:
        """The dimension left after the controls and the transform: m."""
        return self.nobs - self.controls.rank - self.transform.df

    @property
    def df_distinct(self) -> int:
        """`df_null` less the repeated rows: so many columns could fit the clusters' noise."""
        return max(self.df_null - self.n_repeats, min(self.df_null, _LEAST_DF))

    @property
    def is_tall(self) -> bool:
        """Whether the rows are so many that least squares costs little precision, or time."""
        if self.debiasing.columns.gram is None or self.few_events:
            return False
        p = len(self.usable)
        return self.nobs >= _TALL * p and self.df_distinct >= _TALL * p / 2

    @cached_property
    def removed_parts(self) -> Floats:
        """For each usable column, what F took of it along each direction, over what is left."""
        removed = self.transform.removed
        parts = self.loadings[self.usable, : len(removed)] * np.sqrt(removed)
        return parts / self.debiasing.lengths[:, None]

    @cached_property
    def inverse_gram(self) -> InverseGram:
        """For a tall design: the inverse of X'X as it was before the factors were removed."""
        gram = gram_among(self.debiasing.columns, np.arange(len(self.usable)))
        return InverseGram.of(gram + self.removed_parts @ self.removed_parts.T)

    @cached_property
    def column_leverage(self) -> Floats:
        """For a tall design with no factors: what the columns add to each row's leverage."""
        root = self.inverse_gram.root
        leverage = np.zeros(self.nobs)
        for block in chunks(root.shape[1], self.nobs, PANEL_CELLS):
            leverage += lengths(self.debiasing.columns.combine(root[:, block].T)) ** 2
        return leverage


@dataclass(frozen=True, kw_only=True)
class Transforms:
    """What a method makes of the spectrum: the confounding, and the F of each kind of lasso.

    `gram` is X'X from before the transforms, if the decomposition made it.
    """

    gram: Floats | None
    confounding: Confounding
    initial: Shrinkage
    debiasing: Shrinkage
    with_gram: bool


def _partial_out(raw: Exog, controls: Controls, expand: bool) -> Partialled:
    """Remove the intercept and the controls. Compact data stay so, unless told to `expand`."""
    if expand or not isinstance(raw, CompactMatrix):
        return partial_out_held(raw, controls)
    # This loads numba, which is slow.
    from confoundreg.deconfound.blockwise import partial_out_blockwise

    return partial_out_blockwise(raw, controls)


def _classify(partialled: Partialled) -> tuple[Ints, Ints, Floats]:
    """Return each column's status, its first copy, and its multiple of that copy."""
    candidates = np.flatnonzero(~partialled.absorbed)
    first, multiple = find_copies(partialled.predictors, partialled.lengths, candidates)
    faults = [partialled.constant, partialled.absorbed, first != np.arange(len(first))]
    status = np.select(faults, [CONSTANT, IN_CONTROLS, COPY], USABLE)
    if not np.any(status == USABLE):
        raise DataError("No predictor can be tested: all are constant or absorbed by the controls.")
    return status, first, multiple


def shrunk_gram(gram: Floats, size: Floats, coordinates: Floats, kept: Floats) -> Floats | None:
    """Update X'X for a transform and for unit length, or return None if that would lose digits."""
    if np.any(size**2 < 1e-3 * np.diag(gram)):
        return None
    inverse = 1 / size
    scaled = gram * inverse
    scaled *= inverse[:, None]
    scaled -= gram_matrix(coordinates * inverse * np.sqrt(1 - kept**2)[:, None])
    return scaled


def _for_lassos(
    shrunk: Shrunk, transform: Shrinkage, keep: Bools, gram: Floats | None, with_gram: bool
) -> Columns:
    """Scale the columns to unit length. `gram` is X'X from before the transform, if known."""
    size = shrunk.lengths[keep]
    unit = shrunk.predictors.select(keep, size)
    if gram is not None:
        gram = gram if keep.all() else gram[np.ix_(keep, keep)]
        gram = shrunk_gram(gram, size, shrunk.coordinates[:, keep], transform.kept)
    if gram is None and with_gram:
        n, p = unit.shape
        gram = unit.smaller_gram() if p <= n else gram_matrix(unit.dense())
    return unit.as_columns(gram)


class UsableColumns(NamedTuple):
    """What the controls leave of the usable columns: `x`, times `units`, of lengths `size`.

    The other three are for every column, as in `Design`.
    """

    x: Predictors
    units: Floats
    size: Floats
    status: Ints
    first: Ints
    multiple: Floats


def usable_columns(raw: Exog, controls: Controls, standardize: bool, expand: bool) -> UsableColumns:
    """Partial out the controls (equation 3), and set aside the columns with nothing of their own.

    With `expand`, compact data are held as float64.
    """
    n = controls.nobs
    if n - controls.rank < _LEAST_DF:
        raise DataError(
            f"Too few rows: the intercept and controls use {controls.rank} of the {n}, and at "
            f"least {_LEAST_DF} must be left."
        )

    partialled = _partial_out(raw, controls, expand)
    status, first, multiple = _classify(partialled)
    size = partialled.lengths[status == USABLE]
    units = size / np.sqrt(n) if standardize else np.ones(len(size))
    x = partialled.predictors.select(status == USABLE, units)
    return UsableColumns(x, units, size, status, first, multiple)


def transform_design(
    raw: Exog, controls: Controls, columns: UsableColumns, plan: Transforms
) -> Design:
    """Remove from the columns what a method has chosen to, which uses them up."""
    x, units, size, status, first, multiple = columns
    usable = np.flatnonzero(status == USABLE)
    confounding = plan.confounding
    separate = plan.initial is not plan.debiasing
    for_initial = x.copy().shrink(plan.initial) if separate else None
    for_debiasing = x.shrink(plan.debiasing)
    keep = for_debiasing.lengths * units > ABSORBED * size
    status[usable[~keep]] = IN_FACTORS

    def finish(shrunk: Shrunk, transform: Shrinkage) -> Transformed:
        gram = plan.gram if plan.with_gram else None
        columns = _for_lassos(shrunk, transform, keep, gram, plan.with_gram)
        return Transformed(transform, columns, (shrunk.lengths * units)[keep])

    debiasing = finish(for_debiasing, plan.debiasing)
    initial = finish(for_initial, plan.initial) if for_initial else debiasing

    # Predictions and notes need each column's part in the confounding, in the user's units.
    coordinates = for_debiasing.coordinates.T
    if for_initial and confounding.transform is plan.initial:
        coordinates = for_initial.coordinates.T
    loadings = np.zeros((len(status), coordinates.shape[1]))
    score_coef = np.zeros_like(loadings)
    loadings[usable] = coordinates * units[:, None]
    score_coef[usable] = confounding.score_coef / units[:, None]
    return Design(
        raw=raw,
        controls=controls,
        status=status,
        first=first,
        multiple=multiple,
        singular_values=confounding.singular_values,
        choice=confounding.choice,
        initial=initial,
        debiasing=debiasing,
        confounding=confounding.transform,
        loadings=loadings[first] * multiple[:, None],
        score_coef=score_coef,
        converged=confounding.converged,
        units=units[keep],
        candidates=confounding.candidates,
    )


def whiten(design: Design, transform: Shrinkage, score_coef: Floats) -> Design:
    """Apply F (equation 9) to a design with nothing removed yet. `score_coef` makes F's basis."""
    plain = design.debiasing
    gram = plain.columns.gram
    shrunk = as_predictors(plain.columns).shrink(transform)
    keep = np.ones(len(design.usable), bool)
    columns = _for_lassos(shrunk, transform, keep, gram, gram is not None)
    whitened = Transformed(transform, columns, shrunk.lengths * plain.lengths)
    loadings = np.zeros((len(design.status), len(transform.kept)))
    in_user_units = np.zeros_like(loadings)
    loadings[design.usable] = (shrunk.coordinates * plain.lengths).T
    in_user_units[design.usable] = score_coef / design.units[:, None]
    return replace(
        design,
        initial=whitened,
        debiasing=whitened,
        confounding=transform,
        loadings=loadings[design.first] * design.multiple[:, None],
        score_coef=in_user_units,
        candidates=(),
    )


def apply_again(
    raw: Exog, controls: Controls, status: Ints, transform: Shrinkage, with_gram: bool
) -> Transformed:
    """Rebuild a design's columns from the choices that a saved fit made."""
    usable = status == USABLE
    x = _partial_out(raw, controls, expand=False).predictors.select(usable, np.ones(usable.sum()))
    shrunk = x.shrink(transform)
    columns = _for_lassos(shrunk, transform, np.ones(usable.sum(), bool), None, with_gram)
    return Transformed(transform, columns, shrunk.lengths)
