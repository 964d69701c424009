"""The ``lag()`` of formulas. Each lag becomes a new column, computed on the whole table."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from confoundreg._messages import warn
from confoundreg._util.typing import Floats, Ints, State
from confoundreg.data.formulas.expressions import Categories, Expression, Value
from confoundreg.data.inputs import kinds
from confoundreg.data.inputs.kinds import NUMERIC_KINDS, Code
from confoundreg.data.inputs.labels import portable, restore_index, save_index
from confoundreg.data.inputs.tables import InputTable
from confoundreg.data.inputs.times import period_numbers
from confoundreg.exceptions import DataError, MissingDataWarning

Column: TypeAlias = pd.Series | Floats


class Offset(NamedTuple):
    """How far back a lag reaches, and the columns that hold the time and the unit."""

    k: int
    time: Hashable
    by: tuple[Hashable, ...]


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


@dataclass
class Lags:
    """Some lags, by the name of the column that each makes. An inner lag precedes an outer one.

    Attributes
    ----------
    operands : dict
        The expression that each lags.
    offsets : dict
        How far back each reaches.
    calendars : dict
        For each column of times, the periods that it had in the fit.
    notes : list of str
        What the fit should warn of.
    """

    operands: dict[str, Expression] = field(default_factory=dict)
    offsets: dict[str, Offset] = field(default_factory=dict)
    calendars: dict[Hashable, Calendar] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def keys(self) -> list[Hashable]:
        """The columns that hold times and units."""
        return [label for offset in self.offsets.values() for label in (offset.time, *offset.by)]

    def select(self, labels: Iterable[Hashable]) -> "Lags":
        """Give the lags among some columns, with the lags inside them."""
        needed = set(labels)
        for name in reversed(self.operands):
            if name in needed:
                needed.update(self.operands[name].lags)
        names = [name for name in self.operands if name in needed]
        return Lags({v: self.operands[v] for v in names}, {v: self.offsets[v] for v in names})

    def extend(
        self, table: InputTable, labels: Iterable[Hashable], codes: Sequence[Code], *, learn: bool
    ) -> InputTable:
        """Copy some columns of the rows in use, of which any may be a lag.

        `codes` stand for missing values, though not in times and units. With `learn`, the table
        is that of the fit.
        """
        whole = whole_table(table)
        used = np.arange(len(whole.index)) if table.rows is None else table.rows
        inputs = [label for operand in self.operands.values() for label in operand.columns]
        sources = self._snapshot(whole, inputs, codes)
        extended = self._snapshot(table, labels, codes)
        earlier: dict[Offset, Ints] = {}
        for name, offset in self.offsets.items():
            if offset not in earlier:
                earlier[offset] = self._earlier_rows(name, whole, learn)
            if learn:
                self._fit_operand(name, sources, earlier[offset][used])
            lagged = _take(_evaluate(self.operands[name], sources), earlier[offset])
            sources.extras[name] = lagged
            extended.extras[name] = lagged.take(used, axis=0)
        return extended

    def _snapshot(
        self, table: InputTable, labels: Iterable[Hashable], codes: Sequence[Code]
    ) -> InputTable:
        columns = [label for label in dict.fromkeys(labels) if label not in self.operands]
        return table.with_missing_values(codes).snapshot(columns)

    def _earlier_rows(self, name: str, table: InputTable, learn: bool) -> Ints:
        k, time, by = self.offsets[name]
        if time not in self.calendars:
            self.calendars[time] = Calendar.learn(table.column(time))
        earlier = earlier_rows(table, time, by, k, self.calendars[time])
        if (earlier < 0).all():
            problem = f"{name!r} is missing in every row, as no row has another at that distance."
            if learn:
                raise DataError(
                    f"{problem} k counts steps of {time!r}, as spaced over all the units: change "
                    "k, or give a coarser time, such as the year."
                )
            warn(f"{problem} The new data must hold the lagged rows too.", MissingDataWarning)
        return earlier

    def _fit_operand(self, name: str, table: InputTable, lagged_rows: Ints) -> None:
        operand = self.operands[name]
        if _is_series(operand, table):
            fitted = copy.copy(operand)
            fitted.categorical = not table.is_numeric(operand.columns[0])
        else:
            fitted, value = operand.fit(table)
            rows = np.isin(np.arange(len(table.index)), lagged_rows)
            self.notes += fitted.review_undefined(value, table, rows)
        self.operands[name] = fitted

    def to_state(self) -> State:
        """Describe the lags with builtins and arrays."""
        return {
            "operands": {name: operand.to_state() for name, operand in self.operands.items()},
            "offsets": {name: portable(offset) for name, offset in self.offsets.items()},
            "calendars": {portable(time): each.to_state() for time, each in self.calendars.items()},
        }

    @classmethod
    def from_state(cls, state: State) -> "Lags":
        """Rebuild the lags from `to_state`."""
        return cls(
            {name: Expression.from_state(saved) for name, saved in state["operands"].items()},
            {name: Offset(*saved) for name, saved in state["offsets"].items()},
            {time: Calendar.from_state(saved) for time, saved in state["calendars"].items()},
        )


def whole_table(table: InputTable) -> InputTable:
    """Give a view of a table's columns from before ``subset``."""
    whole = copy.copy(table)
    whole.rows = None
    return whole


def _is_series(operand: Expression, table: InputTable) -> bool:
    return operand.is_column and table.column(operand.columns[0]).ndim == 1


def _evaluate(operand: Expression, table: InputTable) -> Column:
    """Give the values to lag. A column keeps its type, so that its levels keep their names."""
    if not _is_series(operand, table):
        return _as_column(operand.evaluate(table), table.index)
    label = operand.columns[0]
    column = table.column(label)
    if column.dtype.kind in NUMERIC_KINDS or operand.categorical:
        return column
    return _as_column(np.asarray(table.numbers([label])), table.index)


def _as_column(value: Value, index: pd.Index) -> Column:
    if not isinstance(value, Categories):
        return pd.Series(value[:, 0], index) if value.shape[1] == 1 else value
    column = pd.Series([*value.levels, None], dtype=object).take(value.codes).set_axis(index)
    if value.is_condition:
        return column.astype("boolean")
    return column if value.declared is None else column.astype(pd.CategoricalDtype(value.declared))


def _take(column: Column, rows: Ints) -> Column:
    """Give each row the value of another, or a missing value for -1."""
    if not isinstance(column, pd.Series):
        return np.where(rows[:, None] < 0, np.nan, column[rows])
    if column.dtype.kind in ("b", "i", "u"):
        column = column.convert_dtypes()
    return pd.Series(column.array.take(rows, allow_fill=True), column.index)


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
