"""Read the response of a logistic or Poisson model, and its offset."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from confoundreg._messages import counted
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.formulas.terms import Built, Terms
from confoundreg.data.frames.assembly import Assembler
from confoundreg.data.frames.checks import MIN_ROWS, refuse_constant
from confoundreg.data.frames.weights import RowNumbers, read_numbers
from confoundreg.data.inputs import kinds
from confoundreg.data.inputs.labels import portable
from confoundreg.data.inputs.tables import InputTable
from confoundreg.debias.glm.families import FAMILIES
from confoundreg.debias.glm.likelihood import in_settled_levels
from confoundreg.exceptions import DataError, quote_names

# Each level's own effect biases a logit's coefficients by about one part in its number of rows.
_ROWS_PER_LEVEL = 10
_FEW_LEVELS = 10  # so few are no more harm than as many numeric controls
_WIDEST_OFFSET = 50  # on the scale of a logarithm: more than a second is of the universe's age


class Request(NamedTuple):
    """A family's name, with the arguments ``offset`` and ``exposure`` as they were given."""

    family: str
    offset: Any = None
    exposure: Any = None


@dataclass(frozen=True)
class Outcome:
    """What a logistic or Poisson model knows of its response, besides the values.

    Attributes
    ----------
    offset : ndarray
        The offset plus the logarithm of the exposure, or zeros. Empty after ``remove_data``.
    sources : dict
        For each of ``"offset"`` and ``"exposure"`` that was given, its column's name or None.
    classes : list of str
        For a logit, the values that 0 and 1 stand for.
    n_events : int
        The number of rows that are not 0.
    settled : dict
        For each fixed effect, the number of rows dropped since their level separates the response.
    control_columns : list of str
        The name of each numeric control, for naming those that separate it.
    trials : ndarray or None
        For successes out of trials, those of each row. The response is then the share of
        successes, and `n_events` their number. Empty after ``remove_data``.
    """

    family: str
    offset: Floats
    sources: dict[str, Hashable | None]
    classes: list[str]
    n_events: int
    settled: dict[str, int]
    control_columns: list[str]
    trials: Floats | None = None

    def without_data(self) -> "Outcome":
        """Keep nothing that has a value for each row."""
        return replace(
            self, offset=np.empty(0), trials=None if self.trials is None else np.empty(0)
        )

    def with_response(
        self, values: Floats, levels: Sequence[Any], name: str
    ) -> tuple[Floats, "Outcome"]:
        """Check another response on the same rows, and code it."""
        if self.trials is not None:
            raise DataError(
                "A model of successes out of trials that was saved cannot take another response. "
                "Build the model again from the data."
            )
        endog, classes = code_response(self.family, values, levels, name)
        return endog, replace(self, classes=classes, n_events=int(np.count_nonzero(endog)))


def _as_events(values: Floats, levels: Sequence[Any], name: str) -> tuple[Floats, list[str]]:
    found = np.unique(values)
    labels = [str(levels[int(value)]) if levels else f"{value:g}" for value in found]
    if len(found) == 1:
        raise DataError(
            f"The response {name!r} has a single class: it is {labels[0]!r} in every row. A logit "
            "needs both cases and controls."
        )
    if len(found) > 2:
        other = "" if levels else " For counts use ConfoundedPoisson; for amounts, ConfoundedOLS."
        raise DataError(
            f"The response {name!r} has {len(found):,} values ({quote_names(labels)}), and a logit "
            "needs exactly 2. Make any code for a missing value NaN, or choose the event with a "
            f"condition such as I(y == value).{other}"
        )
    event = 1 if isinstance(levels, kinds.StatedLevels) else kinds.event_among(labels)
    return (values == found[event]).astype(float), [labels[1 - event], labels[event]]


def code_response(
    family: str, values: Floats, levels: Sequence[Any], name: str
) -> tuple[Floats, list[str]]:
    """Check a response, given as numbers or as codes for `levels`. Return it with its classes."""
    if FAMILIES[family].binary:
        return _as_events(values, levels, name)
    if values.min() < 0:
        raise DataError(
            f"The response {name!r} is negative in {counted(int(np.sum(values < 0)), 'row')}, down "
            f"to {values.min():g}, and a Poisson model needs counts or other amounts from 0 up. "
            "Make any code for a missing value NaN."
        )
    return values, []


def offset_of(argument: str, values: Floats) -> Floats:
    """Return what an offset or an exposure adds to the linear predictor."""
    if argument == "offset":
        return values
    if np.any(values <= 0):
        raise DataError(
            f"exposure is 0 or less in {counted(int(np.sum(values <= 0)), 'row')}. It is a time at "
            "risk or a population, whose logarithm is taken here. Leave those rows out."
        )
    return np.log(values)


def read_offsets(
    request: Request | None,
    tables: Sequence[InputTable],
    index: pd.Index | None,
    stages: Sequence[Ints],
) -> dict[str, RowNumbers]:
    """Read whichever of the offset and the exposure were given, as weights are read."""
    given = {} if request is None else {"offset": request.offset, "exposure": request.exposure}
    return {
        argument: read_numbers(argument, values, tables, index, stages)
        for argument, values in given.items()
        if values is not None
    }


def _refuse_tiny_groups(
    names: list[str], effects: tuple[Ints, ...], rows: Bools, trials: Floats | None
) -> None:
    counts = [len(np.unique(codes[rows])) for codes in effects]
    size = rows.sum() if trials is None else trials[rows].sum()
    if sum(counts) > max(_FEW_LEVELS, size / _ROWS_PER_LEVEL):
        raise DataError(
            f"A logit cannot absorb {quote_names(names)}: {sum(counts):,} levels in {rows.sum():,} "
            f"rows. With under {_ROWS_PER_LEVEL} rows to a level, their effects bias every "
            "coefficient away from 0, by up to a half of the estimate. Use coarser groups, or "
            "leave these out of the controls and cluster on them. ConfoundedOLS and "
            "ConfoundedPoisson have no such bias, and give differences and ratios of risks."
        )


def _without_settled(
    family: str, endog: Floats, fixed: Built, trials: Floats | None
) -> tuple[Bools, dict[str, int]]:
    """Mark the kept rows whose fixed effects have finite estimates, and count the others."""
    names = fixed.recipe.effect_names
    left = np.ones(len(endog), bool)
    marks = in_settled_levels(FAMILIES[family], endog, fixed.effects)
    for marked in marks:
        left &= ~marked
    if FAMILIES[family].binary:
        _refuse_tiny_groups(names, fixed.effects, left if left.any() else ~left, trials)
    settled = {name: int(one.sum()) for name, one in zip(names, marks, strict=True) if one.any()}
    if left.sum() < MIN_ROWS:
        raise DataError(
            f"The levels of {quote_names(settled)} separate the response: it hardly varies within "
            "any of them, so nothing is left to test. Leave that out of the controls."
        )
    return left, settled


def _as_shares(counts: Floats, names: list[str]) -> tuple[Floats, Floats]:
    """Turn successes and failures into the share of successes, and the trials."""
    for name, column in zip(names, counts.T, strict=True):
        faulty = (column < 0) | (column != np.round(column))
        if faulty.any():
            raise DataError(
                f"{name!r} holds {column[faulty][0]:g}, but a response of two columns must be the "
                "counts of successes and of failures. The second is the trials less the successes."
            )
        if not column.any():
            raise DataError(f"{name!r} is 0 in every row. A logit needs successes and failures.")
    trials = counts.sum(axis=1)
    return counts[:, 0] / np.maximum(trials, 1), trials


def check_offset(outcome: Outcome) -> None:
    """Refuse an offset that no response could follow, which as a rule lacks its logarithm."""
    spread = np.ptp(outcome.offset)
    if spread > _WIDEST_OFFSET:
        scale = "log odds" if FAMILIES[outcome.family].binary else "log of the mean"
        remedy = "" if FAMILIES[outcome.family].binary else ", or pass it as exposure="
        raise DataError(
            f"The offset is added to the {scale}, and this one ranges over {spread:,.0f}, which no "
            f"response can follow. For a population or a time at risk, take its logarithm{remedy}."
        )


def read_outcome(
    family: str, response: Terms, assembler: Assembler
) -> tuple[Bools, Floats, Outcome]:
    """Return the rows to fit, the response on those, and the rest of what is known of it."""
    keep = assembler.choose_rows(response)
    values = np.array(response.build(keep).matrix)
    names = response.term_names
    trials = None
    if len(names) == 2:
        endog, trials = _as_shares(values, names)
        classes = names[::-1]
        keep[np.flatnonzero(keep)[trials == 0]] = False
        endog, trials = endog[trials > 0], trials[trials > 0]
    else:
        endog, classes = code_response(family, values[:, 0], response.classes, names[0])
    refuse_constant(endog, names[0])
    fixed = assembler.controls.build(keep, intercept=assembler.intercept, absorb=True)
    left, settled = _without_settled(family, endog, fixed, trials)
    keep[np.flatnonzero(keep)[~left]] = False
    endog = endog[left]
    trials = None if trials is None else trials[left]
    offsets = assembler.given_offsets
    parts = (offset_of(argument, given.values[keep]) for argument, given in offsets.items())
    sources = {
        argument: None if given.label is None else portable(given.label)
        for argument, given in offsets.items()
    }
    offset = sum(parts, np.zeros(len(endog)))
    n_events = int(np.count_nonzero(endog)) if trials is None else round(float(trials @ endog))
    return keep, endog, Outcome(family, offset, sources, classes, n_events, settled, [], trials)


def new_offset(outcome: Outcome, given: dict[str, Any], data: Any, index: pd.Index) -> Floats:
    """Return what the offset and the exposure add to the linear predictor of new rows."""
    total = np.zeros(len(index))
    for argument, values in given.items():
        if values is None and argument not in outcome.sources:
            continue
        one_row = isinstance(data, pd.Series) and len(index) == 1
        table = InputTable(data.to_frame().T.infer_objects() if one_row else data, "data")
        if values is None:
            values = outcome.sources[argument]
            if values is None or not table.named or table.find(values) is None:
                raise DataError(
                    f"The model has an {argument}: pass that of the new rows as {argument}=. "
                    f"{argument}={int(argument == 'exposure')} leaves it out."
                )
        elif isinstance(values, Real):
            values = np.full(len(index), values)
        labels = index if table.labelled else None
        found = read_numbers(argument, values, [table], labels, [np.arange(len(index))])
        total += offset_of(argument, found.values)
    return total
