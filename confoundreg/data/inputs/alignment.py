"""Match values to rows, by label where there are labels and otherwise by position."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Ints, PerColumn
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError, OptionError, quote_names


def is_name(values: object) -> bool:
    """Tell whether an argument names a column or an index level, rather than holding values."""
    return isinstance(values, str | int | np.integer)


class AmbiguousRowsError(DataError):
    """Values could stand for either of two sets of rows."""


def match_rows(
    values: InputTable,
    index: pd.Index | None,
    stages: Sequence[Ints],
    *,
    wanted: Ints | None = None,
    shared: bool = False,
) -> Ints:
    """Find the row of `values` for each row that is in use.

    Parameters
    ----------
    values : InputTable
        The values to match.
    index : Index or None
        The row labels of the original table, if it had any.
    stages : sequence of ndarray
        Positions in that table: every row, then what was left after each cut.
        `values` may line up with any stage.
    wanted : ndarray, optional
        The rows in use, if they are not the last stage.
    shared : bool
        Whether one value may serve all the rows that have its label.
    """
    name = values.argument
    own = values.frame.index
    wanted = stages[-1] if wanted is None else wanted
    fitting = [stage for stage in stages if len(stage) == len(own)]
    if index is None or not values.labelled:
        if not fitting:
            n_used = len(stages[-1])
            used = f", of which {n_used} are used" if n_used < len(stages[0]) else ""
            raise DataError(
                f"{name} has {len(own)} rows, but the data has {len(stages[0])}{used}."
                + _if_transposed([values], map(len, stages))
            )
        if not np.array_equal(fitting[0], fitting[-1]):
            raise AmbiguousRowsError(
                f"subset reorders the rows, so {name} could be in either order. "
                "Reorder the data instead, or pass a column name."
            )
        return _find(wanted, fitting[0], name)
    for stage in fitting:
        if own.equals(index[stage]):
            return _find(wanted, stage, name)
    by_position = "Give it the index of the data, or pass an array to match by position."
    if not own.is_unique or not (
        index.is_unique or (own.isin(index).all() and (shared or index[wanted].is_unique))
    ):
        raise DataError(
            f"The index of {name} differs from that of the data, and repeated labels make the "
            f"match ambiguous. {by_position}"
        )
    comparable = own.nlevels == index.nlevels
    positions = own.get_indexer(index[wanted]) if comparable else np.full(len(wanted), -1)
    if (positions < 0).any():
        absent = index[wanted[positions < 0]].tolist()[0]
        hint = _if_transposed([values], map(len, stages))
        raise DataError(f"The index of {name} lacks the row {absent!r}. {by_position}{hint}")
    return positions


def _find(wanted: Ints, stage: Ints, name: str) -> Ints:
    """Give the place of each wanted row in values that line up with a stage."""
    positions = pd.Index(stage).get_indexer(wanted)
    if (positions < 0).any():
        error = AmbiguousRowsError if len(wanted) == len(stage) else DataError
        raise error(
            f"{name} has a value for each of the {len(stage)} rows that the model kept, but a "
            "response has other rows. Give it a value for every row of the data, or pass a column "
            "name."
        )
    return positions


def _if_transposed(tables: Iterable[InputTable], lengths: Iterable[int]) -> str:
    """Point to a table that has as many columns as it should have rows."""
    expected = set(lengths) - {1}
    for table in tables:
        if table.shape[1] in expected:
            name = table.argument
            return f" {name} has shape {table.shape}: if each column is a sample, pass {name}.T."
    return ""


def select_rows(table: InputTable, subset: Any) -> Ints:
    """Give the positions that a mask, row labels or a slice select, in the order of ``loc``."""
    index = table.frame.index
    everything = np.arange(len(index))
    if callable(subset):
        subset = subset(table.frame)
    if isinstance(subset, str):
        raise TypeError("subset must be a boolean mask or row labels. Try data.eval(subset).")
    if not isinstance(subset, slice):
        given = InputTable(subset, "subset", "subset")
        column = given.only_column() if len(given.labels) == 1 else None
        if column is not None and pd.api.types.infer_dtype(column.dropna()) == "boolean":
            mask = column.to_numpy(dtype=bool, na_value=False)
            order = match_rows(given, index if table.labelled else None, [everything])
            return everything[mask[order]]
        subset = list(given.frame.itertuples(False, None)) if column is None else column.tolist()
        if len(set(subset)) < len(subset):
            raise DataError("subset repeats a row label. Give each once, or a boolean mask.")
    try:
        return pd.Series(everything, index).loc[subset].to_numpy()
    except (KeyError, TypeError, IndexError, pd.errors.IndexingError) as error:
        raise DataError(f"subset must be a boolean mask or row labels: {error}") from None


def common_index(tables: Sequence[InputTable]) -> pd.Index | None:
    """Check that tables have the same rows, and give their labels if any has some."""
    labelled = [table for table in tables if table.labelled]
    first = (labelled or tables)[0]
    for table in tables:
        hint = _if_transposed([table], [len(first.frame)])
        hint = hint or _if_transposed([first], [len(table.frame)])
        if len(table.frame) != len(first.frame):
            raise DataError(
                f"{first.argument} has {len(first.frame)} rows, but {table.argument} has "
                f"{len(table.frame)}.{hint}"
            )
        if table.labelled and not table.frame.index.equals(first.frame.index):
            raise DataError(
                f"{first.argument} and {table.argument} have different indexes. Align them with "
                f"reindex, or pass arrays to match the rows by position.{hint}"
            )
    return first.frame.index if labelled else None


def per_term(argument: str, values: PerColumn, terms: pd.Index, names: list[Hashable]) -> pd.Series:
    """Read one value for each term: by name, or in the order of the terms or of all columns."""
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), pd.Index(list(values), tupleize_cols=False))
    # A column of a table of markers often has row numbers for its index.
    if isinstance(values, pd.Series) and terms.isin(values.index).any():
        if not values.index.is_unique:
            repeated = values.index[values.index.duplicated()].unique()
            raise OptionError(f"{argument} has more than one value for {quote_names(repeated)}.")
        found = values.reindex(terms)
    elif isinstance(values, pd.Series) and values.index.inferred_type != "integer":
        raise OptionError(f"The index of {argument} must hold the names of the terms.")
    else:
        array = np.asarray(values)
        if array.shape not in ((len(terms),), (len(names),)):
            raise OptionError(
                f"{argument} needs one value for each of the {len(names):,} predictors, or a "
                f"Series indexed by their names. Its shape is {array.shape}."
            )
        found = pd.Series(array)
        if len(array) > len(terms):
            found = found.iloc[pd.Index(names, tupleize_cols=False).get_indexer(terms)]
    if found.isna().any():
        missing = quote_names(terms[found.isna().to_numpy()])
        raise OptionError(f"{argument} has no value for {missing}.")
    return found
