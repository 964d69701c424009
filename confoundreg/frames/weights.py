"""Read the weights of the rows."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.inputs import kinds
from confoundreg.inputs.alignment import is_name, match_rows
from confoundreg.inputs.names import not_found
from confoundreg.inputs.tables import InputTable


class Weights(NamedTuple):
    """A weight for each row in use, NaN where missing, and the column that they are, if any."""

    values: Floats
    name: str
    label: Hashable | None


def read_weights(
    weights: Any, tables: Sequence[InputTable], index: pd.Index | None, stages: Sequence[Ints]
) -> Weights | None:
    """Read weights given as values, or as the name of a column or index level of a table."""
    if weights is None:
        return None
    if is_name(weights):
        owners = [table for table in tables if table.find(weights) is not None]
        if not owners:
            labels = [label for table in tables if table.named for label in table.labels]
            raise DataError(f"weights: {not_found(weights, labels)} Or pass the values themselves.")
        label = owners[0].find(weights)
        return Weights(_check(pd.Series(owners[0].column(label))), str(label), label)
    given = InputTable(weights, "weights", "weights")
    rows = match_rows(given, index, stages)
    column = given.only_column().iloc[rows]
    values = _check(column if index is None else column.set_axis(index[stages[-1]]))
    if not given.named:
        return Weights(values, "weights", None)
    label = given.labels[0]
    owners = [table for table in tables if table.find(label) is not None]
    if not owners:
        return Weights(values, str(label), None)
    # pandas passes a column's name on to anything computed from it, such as 1 / variance.
    own = kinds.as_numbers(pd.Series(owners[0].column(label)))
    if own is not None and np.array_equal(own, values, equal_nan=True):
        return Weights(values, str(label), label)
    return Weights(values, "weights", None)


def _check(column: pd.Series) -> Floats:
    values = kinds.as_numbers(column)
    if values is None:
        raise kinds.not_numeric(column, "weights")
    for fault, faulty in (("infinite", np.isinf(values)), ("negative", values < 0)):
        if faulty.any():
            raise DataError(
                f"weights is {fault} in {faulty.sum()} of the rows, first in row "
                f"{column.index[faulty].tolist()[0]!r}. A weight must be positive, or 0 to leave "
                "its row out."
            )
    return values
