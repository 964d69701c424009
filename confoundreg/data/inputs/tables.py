"""One view of every kind of table and array, with columns found by name."""

import copy
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.inputs import conversion
from confoundreg.data.inputs.conversion import gather, saves_room
from confoundreg.data.inputs.genotypes import as_genotypes, contents
from confoundreg.data.inputs.kinds import NUMERIC_KINDS, Code, as_numbers, blank_out, not_numeric
from confoundreg.data.inputs.labels import not_found, portable
from confoundreg.exceptions import DataError
from confoundreg.linalg import compact
from confoundreg.linalg.compact import CompactMatrix, Exog
from confoundreg.linalg.operations import one_column

# Up to this many cells (256 MiB), float64 data are copied, so that later edits cannot reach them.
COPIED_CELLS = 2**25


class InputTable:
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
    frame : DataFrame
        The values. For a matrix that stays compact, only its row labels.
    named, labelled : bool
        Whether the user gave the column names, and the row labels.
    has_numeric_dtype : ndarray of bool
        For each column, whether its type alone shows that it holds numbers.
    rows : ndarray or None
        The positions of the rows in use, if not all.
    extras : dict
        Values that have a row for each row, but that ``.`` does not pick up: index levels,
        matrices, and variables from the caller's scope.
    genotypes, people : Genotypes and People, or None
        The files that hold the values, and the ids of their rows.
    """

    def __init__(self, data: Any, argument: str, prefix: str | None = None) -> None:
        self.argument = argument
        self.rows: Ints | None = None
        self._missing_values: tuple[Code, ...] = ()
        self._converted: dict[Hashable, Floats | None] = {}
        self.genotypes = as_genotypes(data) if argument in ("exog", "data") else None
        self.people = markers = None
        if self.genotypes:
            data, self.people, markers = contents(self.genotypes)
        frame, self.named, self.labelled, extras = conversion.convert(
            pd.DataFrame(index=self.people.index) if self.people else data, argument
        )
        if prefix is None and not self.named:
            raise TypeError(
                f"{argument} must be a pandas, Polars or Arrow table, or a dict of columns, "
                f"not {type(data).__name__}."
            )
        self.frame = frame
        self.extras: dict[Hashable, Any] = dict(extras)
        self._matrix: Any = None
        if self.genotypes or conversion.stays_compact(data):
            self._matrix = data
            if sparse.issparse(data):
                self._matrix = sparse.csc_array(data, copy=data.nnz <= COPIED_CELLS)
            self._type_of = np.zeros(data.shape[1], dtype=np.intp)
            self._dtypes = [data.dtype]
        else:
            self._type_of, self._dtypes = _number_types(frame)
        self.has_numeric_dtype = self._by_type(
            dtype.kind in NUMERIC_KINDS for dtype in self._dtypes
        )
        if self.named:
            self.relabel(markers or frame.columns.tolist())
        else:
            self.relabel([f"{prefix}{i}" for i in range(1, len(self._type_of) + 1)])
        for level, name in enumerate(frame.index.names):
            if name is not None:
                self.extras[name] = pd.Series(frame.index.get_level_values(level), frame.index)

    def _by_type(self, flags: Iterable[bool]) -> Bools:
        """Spread a flag for each dtype over the columns."""
        return np.array(list(flags), dtype=bool)[self._type_of]

    def by_id(self, values: Any, argument: str) -> Any:
        """If these are genotypes, put labelled values in the order of their people."""
        return self.people.align(values, argument, report=True) if self.people else values

    def relabel(self, labels: list[Hashable]) -> None:
        """Name the columns."""
        self.labels = labels
        self.positions = dict(zip(labels, range(len(labels)), strict=True))
        self.repeated: set[Hashable] = set()
        if len(self.positions) < len(labels):
            self.repeated = {label for i, label in enumerate(labels) if self.positions[label] != i}
        vars(self).pop("_aliases", None)

    def with_missing_values(self, codes: Sequence[Code]) -> "InputTable":
        """Give a view of the table in which these values are gaps."""
        if not codes:
            return self
        view = copy.copy(self)
        view._missing_values = tuple(codes)
        view._converted = {}
        return view

    def snapshot(self, names: Iterable[Hashable]) -> "InputTable":
        """Copy some columns of the rows in use, out of the reach of later edits."""
        kept = InputTable(pd.DataFrame(index=self.index), self.argument)
        kept.extras = {name: self.column(name).copy() for name in names}
        return kept

    @cached_property
    def _aliases(self) -> dict[str, Hashable]:
        """The labels that a formula, or a saved model, spells differently."""
        unusual = [v for v in self.labels if not (isinstance(v, str) and v.isascii())]
        return {_normal(name): label for label in unusual for name in (label, portable(label))}

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.frame.index if self.rows is None else self.frame.index[self.rows]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows, in use or not, and of columns."""
        return len(self.frame), len(self.labels)

    def find(self, name: Hashable) -> Hashable | None:
        """Give the label that a name refers to, if any: ``"3"`` also finds the label 3."""
        if name in self.positions or name in self.extras:
            return name
        spelling = _normal(name)
        return spelling if spelling in self.positions else self._aliases.get(spelling)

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
        position = self.positions.get(label)
        if position is None:
            values = self.extras[label]
        elif self._matrix is not None:
            values = pd.Series(one_column(CompactMatrix.of(self._matrix), position), name=label)
        else:
            values = self.frame.iloc[:, position].rename(label)
        if isinstance(values, pd.Series):
            values = conversion.plain_column(values)
        if self.rows is not None:
            values = values.take(self.rows, axis=0)
        return blank_out(values, self._missing_values) if self._missing_values else values

    def only_column(self) -> pd.Series:
        """Give the column of a table that must have just one."""
        if len(self.labels) != 1:
            raise DataError(f"{self.argument} must be one column, not shape {self.shape}.")
        return self.column(self.labels[0])

    def is_numeric(self, label: Hashable) -> bool:
        """Tell whether a name is a single column of numbers."""
        position = self.positions.get(label)
        if position is not None and self.has_numeric_dtype[position]:
            return True
        if label not in self._converted:
            values = self.column(label)
            self._converted[label] = as_numbers(values) if values.ndim == 1 else None
        return self._converted[label] is not None

    def numbers(self, names: Sequence[Hashable], *, private: bool = False) -> Exog:
        """Give numeric columns as float64, or as they are if they are large and compact.

        Large data may share the user's memory, unless `private` asks for a copy.
        """
        positions = self._locate(names)
        is_typed = np.append(self.has_numeric_dtype, False)[positions]
        block = self._block(positions[is_typed], private)
        if is_typed.all():
            return block
        typed = np.flatnonzero(is_typed)
        others = np.flatnonzero(~is_typed)
        converted = np.column_stack([self._convert(names[i]) for i in others.tolist()])
        if isinstance(block, CompactMatrix):
            return CompactMatrix.join([block, CompactMatrix.of(converted)], [typed, others])
        numbers = np.empty((len(block), len(names)), order="F")
        numbers[:, typed] = block
        numbers[:, others] = converted
        return numbers

    def lends(self, matrix: Exog) -> bool:
        """Tell whether a result of `numbers` may share the user's memory."""
        if isinstance(matrix, CompactMatrix):
            return True
        if matrix.size <= COPIED_CELLS or self._matrix is not None:
            return False
        return np.may_share_memory(matrix, self.frame.iloc[:, 0].to_numpy())

    def _locate(self, names: Sequence[Hashable]) -> Ints:
        """Give the position of each column, or -1 for an extra."""
        positions = np.array([self.positions.get(name, -1) for name in names], dtype=np.intp)
        doubtful = range(len(names)) if self.repeated else np.flatnonzero(positions < 0).tolist()
        for i in doubtful:
            positions[i] = self.positions.get(self.require(names[i]), -1)
        return positions

    def _convert(self, name: Hashable) -> Any:
        label = self.require(name)
        if not self.is_numeric(label):
            raise not_numeric(self.column(label), f"Column {label!r}")
        return self._converted[label]

    def _block(self, positions: Ints, private: bool) -> Exog:
        if not len(positions):
            return np.empty((len(self.index), 0))
        codes = [code for code in self._missing_values if not isinstance(code, str)]
        stays = len(self.frame) * len(positions) > compact.DENSE_CELLS
        if self._matrix is not None:
            copies = private and stays and not self.genotypes
            values = self._matrix.copy() if copies else self._matrix
            matrix = CompactMatrix.of(values, codes).take_columns(positions)
        else:
            stays &= self._by_type(map(saves_room, self._dtypes))[positions].mean() > 0.5
            if not (stays or codes):
                return self._floats(positions, private)
            matrix = gather(self.frame, positions, self._type_of[positions], codes, copy=private)
        if self.rows is not None:
            matrix = matrix.take_rows(self.rows)
        return matrix if stays else np.asarray(matrix)

    def _floats(self, positions: Ints, private: bool) -> Floats:
        whole = np.array_equal(positions, np.arange(len(self.labels)))
        is_numpy = self._by_type(isinstance(dtype, np.dtype) for dtype in self._dtypes)
        is_float64 = self._by_type(dtype == np.dtype(np.float64) for dtype in self._dtypes)
        n_cells = len(self.frame) * len(positions)
        must_copy = private or not whole or n_cells <= COPIED_CELLS
        n_copied = n_cells if must_copy or not is_float64.all() else 0
        require_memory(
            n_copied + (0 if self.rows is None else len(self.rows) * len(positions)),
            f"Holding {self.argument}, of {len(self.frame):,} rows and {len(positions):,} columns, "
            "as float64",
            "Large int8 and float32 data are read in blocks, and need far less.",
        )
        frame = self.frame if whole else self.frame.iloc[:, positions]
        if is_numpy[positions].all():
            block = frame.to_numpy(dtype=np.float64, copy=must_copy)
        else:
            block = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        return block if self.rows is None else block[self.rows]


def _number_types(frame: pd.DataFrame) -> tuple[Ints, list[Any]]:
    """Give a number for the dtype of each column, and the dtypes that the numbers stand for."""
    numbers: dict[Any, int] = {}
    # Only numeric types need telling apart, and categorical ones are slow to compare.
    other = np.dtype(object)
    type_of = [
        numbers.setdefault(dtype if dtype.kind in NUMERIC_KINDS else other, len(numbers))
        for dtype in frame.dtypes.tolist()
    ]
    return np.array(type_of, dtype=np.intp), list(numbers)


def _normal(label: Hashable) -> str:
    # Python normalises identifiers in this way, so the micro sign reaches us as a Greek mu.
    text = str(label)
    return unicodedata.normalize("NFKC", text) if text.isidentifier() else text
