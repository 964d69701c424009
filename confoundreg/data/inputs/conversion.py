"""Bring Polars, Arrow and xarray tables, and arrays, into pandas, with numbers kept compact."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from confoundreg._util.typing import Bools, Ints
from confoundreg.data.inputs.kinds import EXACT_INTEGERS, NUMERIC_KINDS
from confoundreg.exceptions import DataError
from confoundreg.linalg import compact
from confoundreg.linalg.compact import CompactMatrix, Piece, Stored
from confoundreg.linalg.operations import count_calls


class Converted(NamedTuple):
    """Data as a DataFrame. The other fields are as in `InputTable`."""

    frame: pd.DataFrame
    named: bool
    labelled: bool
    extras: Mapping[Hashable, Any] = {}


def convert(data: Any, argument: str) -> Converted:
    """Convert any table or array. A matrix that stays compact gives only its row labels."""
    if isinstance(data, pd.DataFrame):
        return Converted(data, named=True, labelled=True)
    if isinstance(data, pd.Series):
        return Converted(data.to_frame(), named=data.name is not None, labelled=True)
    if hasattr(data, "obs") and hasattr(data, "var_names"):
        raise TypeError(
            f"{argument} is an AnnData. Pass adata.to_df() as the predictors, or adata.X to keep "
            "them sparse, and columns of adata.obs as the response and the controls. For a "
            "formula, pass adata.to_df().join(adata.obs)."
        )
    if _library(data) == "xarray" and not isinstance(data, Mapping):
        return _from_data_array(data, argument)
    if _library(data) == "polars":
        frame = _from_polars(data, argument)
        return Converted(frame, named=frame.columns.tolist() != [""], labelled=False)
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return Converted(_from_arrow(data), named=True, labelled=False)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Converted(pd.DataFrame(data), named=True, labelled=False)
    if isinstance(data, Mapping) and not sparse.issparse(data):
        return _from_mapping(data, argument)
    if stays_compact(data):
        return Converted(pd.DataFrame(index=range(data.shape[0])), named=False, labelled=False)
    return Converted(_from_array(data, argument), named=False, labelled=False)


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def _from_data_array(data: Any, argument: str) -> Converted:
    """Convert an xarray array, whose dimensions have labels only where they have coordinates."""
    frame = _from_array(np.asarray(data), argument)
    indexes = [getattr(data, "indexes", {}).get(dimension) for dimension in data.dims]
    if data.ndim == 1:
        name = getattr(data, "name", None)
        indexes.append(None if name is None else [name])
    rows, columns = indexes
    if rows is not None:
        frame.index = rows
    if columns is not None:
        frame.columns = columns
    return Converted(frame, named=columns is not None, labelled=rows is not None)


def _from_mapping(data: Mapping[Hashable, Any], argument: str) -> Converted:
    """Convert a dict of columns and matrices, or an xarray Dataset."""
    values = {name: _with_labels(value) for name, value in data.items()}
    matrices = {name: value for name, value in values.items() if getattr(value, "ndim", 1) == 2}
    columns = {name: value for name, value in values.items() if name not in matrices}
    index = None
    if all(map(pd.api.types.is_scalar, columns.values())):
        index = range(max(map(len, matrices.values()), default=1))
    try:
        frame = pd.DataFrame(columns, index)
    except ValueError as error:
        raise DataError(f"The columns of {argument} do not line up: {error}") from None
    labelled = any(isinstance(column, pd.Series) for column in columns.values())
    for name, matrix in matrices.items():
        if labelled and isinstance(matrix, pd.DataFrame) and not matrix.index.equals(frame.index):
            raise DataError(
                f"{name!r} has other row labels than the columns of {argument}. Align them with "
                "reindex, or transpose it if its rows are variables."
            )
    return Converted(frame, named=True, labelled=labelled, extras=matrices)


def _with_labels(value: Any) -> Any:
    """Turn an xarray array into its pandas equivalent, or into numpy if its rows have no labels."""
    if _library(value) != "xarray":
        return value
    is_labelled = value.ndim in (1, 2) and value.dims[0] in value.indexes
    return value.to_pandas() if is_labelled else value.to_numpy()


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


def _from_polars(data: Any, argument: str) -> pd.DataFrame:
    """Convert a Polars table or column. Its own ``to_pandas`` would need pyarrow."""
    if hasattr(data, "collect"):
        raise TypeError(f"{argument} is a lazy table. Call its collect() first.")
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


def _from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table, keeping long integers exact."""
    frame = table.to_pandas()
    if not frame.columns.is_unique:
        return frame
    for name, column in zip(table.column_names, table.columns, strict=True):
        became_floats = column.null_count and str(column.type) in ("int64", "uint64")
        if became_floats and name in frame and frame[name].abs().max() >= EXACT_INTEGERS:
            values = np.array(column.fill_null(0))
            frame[name] = pd.arrays.IntegerArray(values, np.array(column.is_null()))
    return frame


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


def _from_array(data: Any, argument: str) -> pd.DataFrame:
    """Convert anything without column names."""
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data.to_flat_index() if isinstance(data, pd.Index) else data).to_frame()
    if _library(data) == "pyarrow" and hasattr(data, "null_count"):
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


# Columns of one type that lie in more stretches than this are copied together, since each
# view is a part of its own, which every later read must visit.
_MAX_VIEWS = 16


def saves_room(dtype: Any) -> bool:
    """Tell whether a column takes much less room as it is than as float64."""
    return is_narrow(dtype) or _is_sparse(dtype)


def _is_sparse(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def gather(
    frame: pd.DataFrame, positions: Ints, types: Ints, codes: Sequence[float], *, copy: bool
) -> CompactMatrix:
    """Give the columns at `positions`, where `types` numbers the dtype of each.

    Unless `copy` is set, long stretches of narrow columns are views of the frame.
    """
    matrices = []
    places = []
    for number in np.unique(types):
        own = np.flatnonzero(types == number)
        dtype = frame.iloc[:, positions[own[0]]].dtype
        breaks = np.flatnonzero(np.diff(positions[own]) != 1) + 1
        if isinstance(dtype, np.dtype) and is_narrow(dtype) and len(breaks) < _MAX_VIEWS:
            for stretch in np.split(own, breaks):
                view = frame.iloc[:, positions[stretch[0]] : positions[stretch[-1]] + 1]
                matrices.append(CompactMatrix.of(view.to_numpy(copy=copy), codes))
                places.append(stretch)
        else:
            matrices.append(CompactMatrix.of(_copy(frame.iloc[:, positions[own]], dtype), codes))
            places.append(own)
    return CompactMatrix.join(matrices, places)


def _copy(frame: pd.DataFrame, dtype: Any) -> Any:
    """Copy columns of one type into one matrix."""
    if isinstance(dtype, np.dtype):
        return frame.to_numpy(copy=True)
    if _is_sparse(dtype):
        return sparse.csc_array(frame.sparse.to_coo())
    stored = np.dtype(getattr(dtype, "numpy_dtype", np.float64))
    values = np.empty(frame.shape, dtype=stored, order="F")
    if stored.kind == "f":
        for j, (_, column) in enumerate(frame.items()):
            values[:, j] = column.to_numpy(dtype=stored, na_value=np.nan)
        return values
    mask = np.empty(frame.shape, dtype=bool, order="F")
    for j, (_, column) in enumerate(frame.items()):
        values[:, j] = column.to_numpy(dtype=stored, na_value=stored.type(0).item())
        mask[:, j] = column.array.isna()
    return np.ma.MaskedArray(values, mask)


def pieces_that_may_hold(
    matrix: CompactMatrix, test: Callable[[Stored], Bools], or_gaps: bool = False
) -> Iterator[Piece]:
    """Go through the columns that may have a value which passes a test, `or_gaps`.

    Sparse columns and 2-bit calls show which those are at far less cost than making them dense.
    """
    wanted = np.ones(matrix.shape[1], dtype=bool)
    if matrix.is_packed and not test(np.arange(3.0)).any():
        wanted = count_calls(matrix)[3] > 0 if or_gaps else ~wanted
    for number, part in enumerate(matrix.parts):
        if not isinstance(part.values, sparse.csc_array) or 0 in part.codes:
            continue
        stored = part.values.data
        cells = np.flatnonzero(test(stored) | np.isnan(stored) | np.isin(stored, part.codes))
        holding = np.searchsorted(part.values.indptr, cells, side="right") - 1
        own = matrix.part_of == number
        wanted[own] = np.isin(matrix.column_in_part[own], holding)
    columns = np.flatnonzero(wanted)
    for piece in matrix.take_columns(columns).pieces():
        yield piece._replace(columns=columns[piece.columns])
