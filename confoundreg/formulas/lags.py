"""The ``lag()`` of formulas. Each lag becomes a new column, computed on the whole table."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from confoundreg._util.messages import warn
from confoundreg._util.typing import Floats, Ints, State
from confoundreg.exceptions import DataError, MissingDataWarning
from confoundreg.formulas.expressions import Categories, Expression, Value
from confoundreg.formulas.periods import Calendar, earlier_rows
from confoundreg.inputs.kinds import NUMERIC_KINDS, Code
from confoundreg.inputs.labels import portable
from confoundreg.inputs.tables import InputTable

Column: TypeAlias = pd.Series | Floats


class Offset(NamedTuple):
    """How far back a lag reaches, and the columns that hold the time and the unit."""

    k: int
    time: Hashable
    by: tuple[Hashable, ...]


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
