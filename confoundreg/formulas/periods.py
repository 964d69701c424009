"""Find, for each row of a panel, the row of the same unit some periods earlier."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from confoundreg._util.typing import Ints, State
from confoundreg.exceptions import DataError
from confoundreg.inputs import kinds
from confoundreg.inputs.labels import restore_index, save_index
from confoundreg.inputs.tables import InputTable
from confoundreg.inputs.times import period_numbers


class Calendar(NamedTuple):
    """The distinct times of the fitted table and their period numbers, which fix a lag's step."""

    times: pd.Index
    periods: Ints

    @classmethod
    def learn(cls, column: pd.Series) -> "Calendar":
        """Take the step from the spacing of a column."""
        times = column.dropna().drop_duplicates()
        if len(times) < 2:
            raise DataError(f"lag() needs at least two times, but {column.name!r} has fewer.")
        return cls(pd.Index(times), _number(times))

    def place(self, column: pd.Series) -> tuple[Ints, int]:
        """Number some times, none of them missing, and give the length of a fitted period.

        New rows alone may be spaced otherwise, so they are numbered along with the fitted times.
        """
        numbers = _number(_join(pd.Series(self.times, name=column.name), column))
        fitted, new = np.split(numbers, [len(self.times)])
        step = int(np.ptp(fitted) // self.periods.max())
        if not np.array_equal(fitted - fitted.min(), step * self.periods):
            raise DataError(
                f"The new values of {column.name!r} do not fall in periods like those of the fit, "
                "so lag() cannot count back from them. Leave out the rows between those periods."
            )
        return new, step

    def to_state(self) -> State:
        """Describe the calendar with builtins and arrays."""
        return {"times": save_index(self.times), "periods": self.periods}

    @classmethod
    def from_state(cls, state: State) -> "Calendar":
        """Rebuild a calendar from `to_state`."""
        return cls(restore_index(state["times"]), state["periods"])


def _number(times: pd.Series) -> Ints:
    try:
        return period_numbers(times, f"The time {times.name!r}")
    except DataError as error:
        raise DataError(f"{error} For lag(), put those times in a column of the data.") from None


def _join(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """Put new times after the fitted ones, in a type that keeps their order and their clock."""
    if new.empty:
        return fitted
    zones = [getattr(times.dtype, "tz", None) for times in (fitted, new)]
    if all(zones):
        new = new.dt.tz_convert(zones[0])
    elif any(zones):
        raise DataError(f"{new.name!r} must be dates, with a time zone only if the fit's had one.")
    joined = pd.concat([fitted, new], ignore_index=True)
    for dtype in (fitted.dtype, new.dtype):
        if getattr(dtype, "ordered", False) and joined.isin(dtype.categories).all():
            return joined.astype(object).astype(dtype)
    return joined


def earlier_rows(
    table: InputTable, time: Hashable, by: Sequence[Hashable], k: int, calendar: Calendar
) -> Ints:
    """Give the position of the row `k` periods before each row, or -1 if there is none."""
    times = table.column(time)
    codes = [kinds.factorize(table.column(label), label)[0] for label in by]
    known = np.flatnonzero(np.all([times.notna(), *(each >= 0 for each in codes)], axis=0))
    units = [each[known] for each in codes]
    periods, step = calendar.place(times.iloc[known])
    keys = pd.MultiIndex.from_arrays([*units, periods])
    if not keys.is_unique:
        raise _repeated_time(table, time, by, known[keys.duplicated().argmax()])
    found = keys.get_indexer(pd.MultiIndex.from_arrays([*units, periods - k * step]))
    earlier = np.full(len(times), -1)
    earlier[known] = np.append(known, -1)[found]
    return earlier


def _repeated_time(
    table: InputTable, time: Hashable, by: Sequence[Hashable], row: int
) -> DataError:
    key = " and ".join(f"{label} = {table.column(label).iloc[row]}" for label in [*by, time])
    remedy = "Name every column that sets units apart, as in by=[firm, plant]"
    if not by:
        remedy = "In a panel, name the unit, as in by=firm"
    return DataError(
        f"lag() needs each time once within a unit, but more than one row has {key}. {remedy}; "
        "or drop the duplicates from the data, since lags are taken before subset=."
    )
