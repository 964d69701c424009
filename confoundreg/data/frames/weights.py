"""Read a number for each row: a weight, an offset or an exposure."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats, Ints
from confoundreg.data.inputs import kinds
from confoundreg.data.inputs.alignment import is_name, match_rows
from confoundreg.data.inputs.labels import not_found
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError


class RowNumbers(NamedTuple):
    """A number for each row in use, NaN where missing, and the column that they are, if any."""

    values: Floats
    name: str
    label: Hashable | None


def read_numbers(
    argument: str,
    numbers: Any,
    tables: Sequence[InputTable],
    index: pd.Index | None,
    stages: Sequence[Ints],
) -> RowNumbers:
    """Read numbers given as values, or as the name of a column or index level of a table."""
    if is_name(numbers):
        owners = [table for table in tables if table.find(numbers) is not None]
        if not owners:
            labels = [label for table in tables if table.named for label in table.labels]
            absent = not_found(numbers, labels)
            raise DataError(f"{argument}: {absent} Or pass the values themselves.")
        label = owners[0].find(numbers)
        return RowNumbers(_convert(pd.Series(owners[0].column(label)), argument), str(label), label)
    given = InputTable(tables[0].by_id(numbers, argument), argument, argument)
    values = _convert(given.only_column().iloc[match_rows(given, index, stages)], argument)
    if not given.named:
        return RowNumbers(values, argument, None)
    label = given.labels[0]
    owners = [table for table in tables if table.find(label) is not None]
    if not owners:
        return RowNumbers(values, str(label), None)
    # pandas passes a column's name on to anything computed from it, such as 1 / variance.
    own = kinds.as_numbers(pd.Series(owners[0].column(label)))
    if own is not None and np.array_equal(own, values, equal_nan=True):
        return RowNumbers(values, str(label), label)
    return RowNumbers(values, argument, None)


def _convert(column: pd.Series, argument: str) -> Floats:
    values = kinds.as_numbers(column)
    if values is None:
        raise kinds.not_numeric(column, argument)
    return values


def read_weights(
    weights: Any, tables: Sequence[InputTable], index: pd.Index | None, stages: Sequence[Ints]
) -> RowNumbers | None:
    """Read the weights, if there are any."""
    if weights is None:
        return None
    found = read_numbers("weights", weights, tables, index, stages)
    for fault, faulty in (("infinite", np.isinf(found.values)), ("negative", found.values < 0)):
        if faulty.any():
            rows = stages[-1][faulty]
            raise DataError(
                f"weights is {fault} in {faulty.sum()} of the rows, first in row "
                f"{(rows if index is None else index[rows]).tolist()[0]!r}. A weight must be "
                "positive, or 0 to leave its row out."
            )
    return found
