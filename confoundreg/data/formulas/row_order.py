"""Warn of ``shift``, ``diff`` and their kin, which take the row above for the period before."""

import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from confoundreg.data.inputs.tables import InputTable
from confoundreg.data.inputs.times import is_time_name, period_numbers
from confoundreg.exceptions import DataError

FUNCTIONS = re.compile(
    "shift|diff|pct_change|rolling|expanding|ewm|(nan)?cum(sum|prod|max|min|count)|[fb]fill"
    "|interpolate|roll|ediff1d|gradient|convolve"
)
# Identifiers stand near an edge of a table, and reading every column of a wide one is slow.
_EDGE_COLUMNS = 50


def review_order(
    call: str, function: str, table: InputTable, groups: Sequence[Hashable] | None
) -> list[str]:
    """Note a call that may cross units or gaps in time.

    `groups` has the columns of its ``groupby``, or is None if those are not plain columns.
    """
    if function == "roll":
        problem = "wraps around from the last row to the first"
    elif table.rows is not None and not np.array_equal(table.rows, range(len(table.frame))):
        problem = "is computed after subset=, and so skips the rows that were left out"
    elif groups is None or not _rows_are_periods(table, groups):
        problem = "may cross from one unit to another, or over a gap in time"
    else:
        return []
    return [
        f"{call!r} goes by the order of the rows: it {problem}. Go by the time's value, as in "
        "lag(x, 1, time=year, by=firm) or I(x - lag(x, 1, time=year, by=firm)), or compute the "
        "column beforehand."
    ]


def _rows_are_periods(table: InputTable, groups: Sequence[Hashable]) -> bool:
    """Tell whether each row of a group is the period after the last, as far as a table shows."""
    frame = table.frame
    units = [table.column(label).to_numpy() for label in groups]
    times = list(_time_columns(frame))
    if times or units:
        return any(_is_consecutive(column, units) for column in times)
    # With no time to go by, look for the marks of a panel, or of rows that were taken out.
    if not frame.index.is_unique:
        return False
    if frame.index.dtype.kind in ("i", "u") and (np.diff(frame.index) != 1).any():
        return False
    edges = [frame.iloc[:, :_EDGE_COLUMNS], frame.iloc[:, -_EDGE_COLUMNS:]]
    return not any(_is_in_blocks(column) for edge in edges for _, column in edge.items())


def _time_columns(frame: pd.DataFrame) -> Iterator[pd.Series]:
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if frame.index.nlevels > 1 or _holds_times(level.name, level.dtype):
            yield level.to_series()
    for position, (label, dtype) in enumerate(frame.dtypes.items()):
        if _holds_times(label, dtype):
            yield frame.iloc[:, position]


def _holds_times(label: Hashable, dtype: np.dtype) -> bool:
    return is_time_name(label) or dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)


def _is_consecutive(times: pd.Series, units: list[np.ndarray]) -> bool:
    if times.hasnans or times.empty:
        return False
    try:
        periods = pd.Series(period_numbers(times, "time"))
    except DataError:
        return False
    steps = periods.groupby(units).diff() if units else periods.diff()
    return bool((steps.dropna() == 1).all())


def _is_in_blocks(column: pd.Series) -> bool:
    """Tell whether a column repeats each value in one run of rows, as a sorted identifier does."""
    hashable = column.astype(str) if column.dtype == object else column
    codes, levels = pd.factorize(hashable.to_numpy(), use_na_sentinel=False)
    return 1 < len(levels) <= len(codes) / 2 and bool((np.diff(codes) >= 0).all())
