"""Bring Polars and Arrow tables, and arrays of every kind, into pandas."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from confoundreg.exceptions import DataError
from confoundreg.inputs.kinds import EXACT_INTEGERS, NUMERIC_KINDS
from confoundreg.matrix import compact


def is_narrow(dtype: Any) -> bool:
    """Tell whether a type holds numbers in at most half the room of float64."""
    return dtype.kind in NUMERIC_KINDS and getattr(dtype, "itemsize", 8) <= 4


def stays_compact(data: object) -> bool:
    """Tell whether data are a matrix that is too large to be worth converting to float64."""
    if not (isinstance(data, np.ndarray) or sparse.issparse(data)):
        return False
    matrix: Any = data
    if matrix.ndim != 2 or matrix.dtype.kind not in NUMERIC_KINDS:
        return False
    special = sparse.issparse(matrix) or isinstance(matrix, np.memmap | np.ma.MaskedArray)
    n_rows, n_columns = matrix.shape
    return (special or is_narrow(matrix.dtype)) and n_rows * n_columns > compact.DENSE_CELLS


def from_polars(data: Any) -> pd.DataFrame:
    """Convert a Polars table or column. Its own ``to_pandas`` would need pyarrow."""
    columns = data.get_columns() if hasattr(data, "get_columns") else [data]
    return pd.DataFrame({column.name: _polars_column(column) for column in columns})


def _polars_column(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind in ("Int128", "UInt128") or column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if kind == "Datetime" and column.dtype.time_zone:
        # Polars gives numpy the instants in UTC.
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone)
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(
            column.fill_null(0).to_numpy(writable=True), column.is_null().to_numpy(writable=True)
        )
    return column.to_numpy()


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table, keeping long integers exact."""
    frame = table.to_pandas()
    if not frame.columns.is_unique:
        return frame
    for name, column in zip(table.column_names, table.columns, strict=True):
        became_floats = column.null_count and str(column.type) in ("int64", "uint64")
        if became_floats and name in frame and frame[name].abs().max() >= EXACT_INTEGERS:
            frame[name] = _arrow_integers(column)
    return frame


def _arrow_integers(column: Any) -> pd.arrays.IntegerArray:
    return pd.arrays.IntegerArray(np.array(column.fill_null(0)), np.array(column.is_null()))


def plain_column(column: pd.Series) -> pd.Series:
    """Convert the kinds of column that pandas itself handles only in part."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        kind = str(column.dtype.pyarrow_dtype)
        if kind in ("string_view", "binary_view"):
            values = column.array.__arrow_array__().to_pylist()
            return pd.Series(values, column.index, dtype=object, name=column.name)
        if kind.startswith("dictionary") and column.dtype.pyarrow_dtype.ordered:
            categories = column.array.__arrow_array__().to_pandas().array
            return pd.Series(categories, column.index, name=column.name)
    return column


def array_frame(data: Any, argument: str) -> pd.DataFrame:
    """Convert anything without column names."""
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data.to_flat_index() if isinstance(data, pd.Index) else data).to_frame()
    if type(data).__module__.partition(".")[0] == "pyarrow" and hasattr(data, "null_count"):
        return pd.Series(pd.arrays.ArrowExtensionArray(data)).to_frame()
    if sparse.issparse(data):
        data = data.toarray()
    if np.ma.is_masked(data):
        data = np.where(data.mask, np.nan if data.dtype.kind in NUMERIC_KINDS else None, data.data)
    try:
        array = np.asarray(data)
    except ValueError:
        raise DataError(f"The rows of {argument} have different lengths.") from None
    if array.ndim == 0:
        raise TypeError(f"{argument} must be an array or a table, not {type(data).__name__}.")
    if array.ndim > 2:
        raise DataError(f"{argument} must have one or two dimensions, not shape {array.shape}.")
    if array.dtype.kind in "US":
        # numpy turns the numbers and NaNs of a mixed list into text.
        array = np.array(data, dtype=object)
    return pd.DataFrame(array, copy=False)
