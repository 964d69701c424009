"""One view of every kind of table and array, with columns found by name."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from confoundreg._typing import Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.frames.columns import NUMERIC_KINDS, as_numbers, not_numeric
from confoundreg.frames.messages import not_found

# Up to this many cells, a copy that guards against later edits costs next to nothing.
_CHEAP_COPY = 2_000_000


class Table:
    """A table or an array of the user's, which is never modified.

    Parameters
    ----------
    data : table or array_like
        The values.
    argument : str
        The argument that they came from, for errors.
    prefix : str, optional
        Columns without names become ``prefix1``, ``prefix2``... If None, names are required.

    Attributes
    ----------
    named, labelled : bool
        Whether the user gave the column names, and the row labels.
    rows : ndarray or None
        The positions of the rows in use, if not all.
    extras : dict
        Values that have a row for each row, but that ``.`` does not pick up: index levels,
        matrices, and variables from the caller's scope.
    """

    def __init__(self, data: Any, argument: str, prefix: str | None = None) -> None:
        self.argument = argument
        self.rows: Ints | None = None
        self.extras: dict[Hashable, Any] = {}
        self.labelled = isinstance(data, pd.DataFrame | pd.Series)
        frame = self._named_frame(data)
        self.named = frame is not None
        if frame is None:
            if prefix is None:
                raise TypeError(
                    f"{argument} must be a pandas, Polars or Arrow table, or a dict of columns, "
                    f"not {type(data).__name__}."
                )
            frame = data.to_frame() if self.labelled else _array_frame(data, argument)
            frame.columns = [f"{prefix}{i + 1}" for i in range(frame.shape[1])]
        self.frame = frame
        self.labels: list[Hashable] = frame.columns.tolist()
        self._positions = {label: i for i, label in enumerate(self.labels)}
        self.repeated = set(frame.columns[frame.columns.duplicated()])
        self._dtypes = frame.dtypes.tolist()
        self._converted: dict[Hashable, Floats | None] = {}
        for level, name in enumerate(frame.index.names):
            if name is not None:
                self.extras[name] = pd.Series(frame.index.get_level_values(level), frame.index)

    def _named_frame(self, data: Any) -> pd.DataFrame | None:
        library = type(data).__module__.partition(".")[0]
        if isinstance(data, pd.DataFrame):
            return data
        if isinstance(data, pd.Series):
            return None if data.name is None else data.to_frame()
        if library == "polars":
            if hasattr(data, "collect"):
                raise TypeError(f"{self.argument} is a lazy table. Call its collect() first.")
            columns = data.get_columns() if hasattr(data, "get_columns") else [data]
            frame = pd.DataFrame({column.name: _from_polars(column) for column in columns})
            return None if frame.columns.tolist() == [""] else frame
        if library == "pyarrow" and hasattr(data, "column_names"):
            return data.to_pandas()
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
        if isinstance(data, Mapping) and not sparse.issparse(data):
            self.extras = {k: v for k, v in data.items() if getattr(v, "ndim", 1) == 2}
            columns = {k: v for k, v in data.items() if k not in self.extras}
            self.labelled = any(isinstance(v, pd.Series) for v in columns.values())
            if all(map(pd.api.types.is_scalar, columns.values())):
                n_rows = max(map(len, self.extras.values()), default=1)
                return pd.DataFrame(columns, index=range(n_rows))
            try:
                return pd.DataFrame(columns)
            except ValueError as error:
                raise DataError(f"The columns of {self.argument} do not line up: {error}") from None
        return None

    @cached_property
    def _aliases(self) -> dict[str, Hashable]:
        return {_normal(label): label for label in self.labels}

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.frame.index if self.rows is None else self.frame.index[self.rows]

    def find(self, name: Hashable) -> Hashable | None:
        """Give the label that a name refers to, if any: ``"3"`` also finds the label 3."""
        if name in self._positions or name in self.extras:
            return name
        return self._aliases.get(_normal(name))

    def require(self, name: Hashable) -> Hashable:
        """Give the label of the one column with this name."""
        label = self.find(name)
        if label is None:
            raise DataError(not_found(name, self.labels))
        if label in self.repeated:
            raise DataError(
                f"{self.argument} has more than one column named {label!r}. Rename or drop one."
            )
        return label

    def column(self, name: Hashable) -> Any:
        """Give one column as a Series, or an extra as it is."""
        label = self.require(name)
        position = self._positions.get(label)
        values = self.extras[label] if position is None else self.frame.iloc[:, position]
        if isinstance(getattr(values, "dtype", None), pd.SparseDtype):
            values = values.sparse.to_dense()
        return values if self.rows is None else values.take(self.rows, axis=0)

    def only_column(self) -> pd.Series:
        """Give the column of a table that must have just one."""
        if len(self.labels) != 1:
            raise DataError(f"{self.argument} must be one column, not shape {self.frame.shape}.")
        return self.column(self.labels[0])

    def _has_numeric_dtype(self, label: Hashable) -> bool:
        position = self._positions.get(label)
        return position is not None and self._dtypes[position].kind in NUMERIC_KINDS

    def is_numeric(self, label: Hashable) -> bool:
        """Tell whether a name is a single column of numbers."""
        if self._has_numeric_dtype(label):
            return True
        if label not in self._converted:
            values = self.column(label)
            self._converted[label] = as_numbers(values) if values.ndim == 1 else None
        return self._converted[label] is not None

    def numbers(self, names: Sequence[Hashable]) -> Floats:
        """Give numeric columns as float64: a copy, unless that is the whole of a large table."""
        labels = [self.require(name) for name in names]
        typed = np.array([self._has_numeric_dtype(label) for label in labels], dtype=bool)
        block = self._block([self._positions[labels[i]] for i in np.flatnonzero(typed)])
        if typed.all():
            return block
        numbers = np.empty((len(block), len(labels)), order="F")
        numbers[:, typed] = block
        for i in np.flatnonzero(~typed):
            if not self.is_numeric(labels[i]):
                raise not_numeric(self.column(labels[i]), f"Column {labels[i]!r}")
            numbers[:, i] = self._converted[labels[i]]
        return numbers

    def _block(self, positions: list[int]) -> Floats:
        whole = positions == list(range(len(self.labels)))
        frame = self.frame if whole else self.frame.iloc[:, positions]
        if all(isinstance(self._dtypes[i], np.dtype) for i in positions):
            copy = not whole or frame.size <= _CHEAP_COPY
            block = frame.to_numpy(dtype=np.float64, copy=copy)
        else:
            block = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        return block if self.rows is None else block[self.rows]


def _normal(label: Hashable) -> str:
    # Python normalises identifiers in this way, so the micro sign reaches us as a Greek mu.
    text = str(label)
    return unicodedata.normalize("NFKC", text) if text.isidentifier() else text


def _from_polars(column: Any) -> Any:
    # to_pandas would need pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def _array_frame(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data.to_flat_index() if isinstance(data, pd.Index) else data).to_frame()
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
