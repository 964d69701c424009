"""The policy for missing values, and what a response must be."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._messages import warn, warn_of_all
from confoundreg._util.typing import Bools, Floats
from confoundreg.data.inputs import kinds, sentinels
from confoundreg.data.inputs.labels import about_empty_column
from confoundreg.data.inputs.missing import Gaps
from confoundreg.exceptions import (
    DataError,
    MissingDataWarning,
    OptionError,
    SuspectColumnWarning,
)
from confoundreg.linalg.arrays import spaced
from confoundreg.linalg.compact import CompactMatrix, Exog

MIN_ROWS = 5  # a floor against nonsense; the notes of a fit judge whether there are enough
_PROBED_ROWS = 16  # it affects only the speed: the columns that pass are compared in full


def read_missing_values(missing_values: object) -> tuple[kinds.Code, ...]:
    """Give the values that stand for a gap, from one value or a list of them."""
    if missing_values is None:
        return ()
    listed = isinstance(missing_values, list | tuple | set | range | np.ndarray | pd.Index)
    given: Any = missing_values if listed else [missing_values]
    codes: list[kinds.Code] = []
    for value in given:
        if isinstance(value, str):
            codes.append(str(value))
            # A code that is typed as text still means that number in a numeric column.
            with suppress(ValueError):
                codes += read_missing_values(float(value))
        elif isinstance(value, bool) or not isinstance(value, Real):
            raise OptionError(
                "missing_values must be a number, a text or a list of them, such as -127 or "
                f"[9, './.'], not {missing_values!r}."
            )
        elif not np.isnan(float(value)):
            codes.append(int(float(value)) if float(value).is_integer() else float(value))
    return tuple(codes)


def rows_to_fit(gaps: Gaps, weighted: Bools, missing: str, *, quiet: bool = False) -> Bools:
    """Apply the policy for missing values to the rows that have weight, and give those to keep."""
    keep = weighted & ~gaps.incomplete
    gaps.refuse_infinite(keep)
    n_rows = int(weighted.sum())
    n_kept = int(keep.sum())
    n_missing = n_rows - n_kept
    found = f"{n_missing} of {n_rows} rows have missing values, most of them in {gaps.emptiest()}."
    if not quiet:
        found = " ".join([found, *map(about_empty_column, gaps.empty_columns()[:1])])
    impute = ""
    if gaps.fillable:
        impute = " missing='impute' fills in the predictors from the rest of their rows."
    if n_missing and missing == "raise":
        raise DataError(f"{found} Fill them in, or pass missing='drop'.{impute}")
    if n_kept < MIN_ROWS:
        message = f"Too few rows: {n_kept} complete, and at least {MIN_ROWS} are needed."
        if not weighted.all():
            message += f" {len(weighted) - n_rows} rows have a weight of 0."
        if n_missing:
            message += f" {found} Leave out or fill in the emptiest columns.{impute}"
        raise DataError(message)
    if n_missing > n_rows / 10 and not quiet:
        warn(f"{found} Those rows were dropped.{impute}", MissingDataWarning)
    return keep


def response_numbers(column: pd.Series, name: str) -> Floats:
    """Convert a response to float64."""
    numbers = kinds.as_numbers(column)
    if numbers is None:
        raise kinds.not_a_response(column, name)
    return numbers


def refuse_constant(response: Floats, name: str) -> None:
    """Refuse a response with nothing to explain."""
    if response.min() == response.max():
        raise DataError(f"The response {name!r} is constant: it is {response[0]:g} in every row.")


def warn_of_codes(responses: Iterable[tuple[Floats, Sequence[Hashable]]], exog: Exog) -> None:
    """Warn of likely codes for missing values, given matrices of responses with their names."""
    notes = []
    for values, names in responses:
        notes += sentinels.describe(sentinels.find_sentinels(values), names, predictors=False)
        notes += sentinels.describe_traits(values, names, exog)
    warn_of_all(notes, SuspectColumnWarning)


class CopyFinder:
    """Refuses a response that is also among the columns meant to explain it."""

    def __init__(self, matrix: Exog, names: Sequence[Hashable]) -> None:
        self._matrix = CompactMatrix.of(matrix)
        self._names = names
        # A few rows rule out nearly every column.
        self._rows = spaced(len(matrix), _PROBED_ROWS)
        self._first_row = self._matrix.take_rows(self._rows[:1]).block(slice(None))[0]

    def refuse(self, response: Floats, name: str) -> None:
        """Raise `DataError` if a column has the values of this response."""
        copy = self.find(response)
        if copy is not None:
            raise DataError(
                f"The response {name!r} cannot explain itself, but column {copy!r} has the same "
                "values. Leave that column out of the predictors and the controls."
            )

    def find(self, response: Floats) -> Hashable | None:
        """Name the first column that has these values, if any has."""
        candidates = np.flatnonzero(self._first_row == response[0])
        telling = np.array([response.argmin(), response.argmax()])
        for rows in (telling, self._rows, np.arange(len(response))):
            if not len(candidates):
                return None
            part = self._matrix.take_rows(rows).take_columns(candidates)
            same = [(part.block(s) == response[rows, None]).all(axis=0) for s in part.slices()]
            candidates = candidates[np.concatenate(same)]
        return self._names[candidates[0]] if len(candidates) else None
