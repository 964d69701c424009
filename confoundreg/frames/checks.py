"""Missing values, infinite values and the response."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from confoundreg._typing import Bools, Floats
from confoundreg.exceptions import DataError, MissingDataWarning
from confoundreg.frames.expressions import Categories, Value
from confoundreg.frames.messages import warn

MIN_ROWS = 5


class Gaps:
    """Where the values of a model are missing or infinite.

    Attributes
    ----------
    incomplete : ndarray of bool
        The rows with a missing value.
    """

    def __init__(self, index: pd.Index) -> None:
        self._index = index
        self.incomplete = np.zeros(len(index), dtype=bool)
        self._counts: dict[Hashable, int] = {}
        self._infinite: dict[Hashable, Bools] = {}

    def scan(self, names: Sequence[Hashable], value: Value) -> None:
        """Record the gaps in a matrix with a name for each column, or in one named value."""
        if isinstance(value, Categories):
            value = np.where(value.codes < 0, np.nan, 0.0)[:, None]
        with np.errstate(all="ignore"):
            # One pass, with no temporary the size of the matrix.
            rows = np.flatnonzero(~np.isfinite(value @ np.ones(value.shape[1])))
        suspects = value[rows]
        missing, infinite = np.isnan(suspects), np.isinf(suspects)
        if len(names) != value.shape[1]:
            missing, infinite = (np.c_[mask.any(axis=1)] for mask in (missing, infinite))
        self.incomplete[rows[missing.any(axis=1)]] = True
        counts = missing.sum(axis=0)
        self._counts.update({names[j]: int(counts[j]) for j in np.flatnonzero(counts).tolist()})
        for j in np.flatnonzero(infinite.any(axis=0)).tolist():
            self._infinite[names[j]] = np.zeros_like(self.incomplete)
            self._infinite[names[j]][rows] = infinite[:, j]

    def refuse_infinite(self) -> None:
        """Refuse an infinite value in a row that is otherwise complete."""
        for name, infinite in self._infinite.items():
            if labels := self._index[infinite & ~self.incomplete].tolist():
                raise DataError(
                    f"{name!r} is infinite in {len(labels)} of the rows, first in row "
                    f"{labels[0]!r}. Correct the values, or set them to NaN to drop those rows."
                )

    def rows_to_fit(self, missing: str) -> Bools:
        """Apply the policy for missing values, and give the rows to keep."""
        self.refuse_infinite()
        n_rows, n_missing = len(self._index), int(self.incomplete.sum())
        worst = sorted(self._counts.items(), key=lambda item: -item[1])
        listed = ", ".join(f"{name!r} ({count})" for name, count in worst[:5])
        found = f"{n_missing} of {n_rows} rows have missing values, most of them in {listed}."
        if n_missing and missing == "raise":
            raise DataError(f"{found} Fill them in, or pass missing='drop'.")
        if n_rows - n_missing < MIN_ROWS:
            raise DataError(
                f"Too few rows: {n_rows - n_missing} complete, and at least {MIN_ROWS} are needed."
                + (f" {found} Leave out or fill in the emptiest columns." if n_missing else "")
            )
        if n_missing > n_rows / 10:
            warn(f"{found} Those rows were dropped.", MissingDataWarning)
        return ~self.incomplete


def refuse_copy(response: Floats, name: str, matrix: Floats, names: Mapping[int, Hashable]) -> None:
    """Refuse a response that is also among the columns meant to explain it."""
    # A few rows rule out nearly every column, with no temporary the size of the matrix.
    rows = np.array([0, -1, response.argmin(), response.argmax()])
    for j in np.flatnonzero((matrix[rows] == response[rows, None]).all(axis=0)).tolist():
        if j in names and np.array_equal(matrix[:, j], response):
            raise DataError(
                f"The response {name!r} cannot explain itself, but column {names[j]!r} has the "
                "same values. Leave that column out of the predictors and the controls."
            )


def refuse_constant(response: Floats, name: str) -> None:
    """Refuse a response with nothing to explain."""
    if response.min() == response.max():
        raise DataError(f"The response {name!r} is constant: it is {response[0]:g} in every row.")
