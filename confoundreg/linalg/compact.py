"""A matrix that stays in the form in which it was given, and is read in blocks of columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy import sparse

from confoundreg._util.memory import require_memory
from confoundreg._util.parallel import hide_map
from confoundreg._util.typing import Block, Bools, Floats, Ints
from confoundreg.linalg.arrays import CACHE_LINE, chunks
from confoundreg.linalg.calls import MISSING, BedFile, Calls
from confoundreg.linalg.offsets import Offsets, cells_of

# Data of up to this many cells simply become float64, which takes 128 MiB.
DENSE_CELLS = 2**24
_VIEWED_COLUMNS = 1024  # narrower strips of a C-ordered array waste what is fetched from memory
_BLOCK_CELLS = 2**20  # 8 MiB as float64
# For each of those cells, in a strip that is copied or has its missing values marked.
_STRIP_BYTES = 8
_FEW_ROWS = 1 / 8  # up to this share, the rows are picked before the whole block is read

# The types that the compiled loops read as they are.
KERNEL_TYPES = [np.dtype(kind) for kind in (np.int8, np.uint8, np.float32, np.float64)]

Stored = NDArray[Any]


@dataclass(frozen=True)
class Part:
    """Columns that share a type.

    Attributes
    ----------
    values : ndarray, csc_array or Calls
        The values, as they are stored.
    rows : ndarray or None
        The rows in use, if not all.
    mask : ndarray or None
        True at the missing values of a masked array.
    codes : tuple
        The values that stand for a missing value. NaN always does.
    complete : bool
        Whether the rows in use are known to have no missing values.
    """

    values: Stored | sparse.csc_array | Calls
    rows: Ints | None = None
    mask: Bools | None = None
    codes: tuple[float, ...] = ()
    complete: bool = False

    @property
    def is_viewed(self) -> bool:
        """Whether reading consecutive columns takes no memory, but to find NaN."""
        whole = isinstance(self.values, np.ndarray) and self.rows is None
        marked = not self.complete and (self.mask is not None or bool(self.codes))
        return whole and self.values.dtype in KERNEL_TYPES and not marked

    @property
    def is_by_column(self) -> bool:
        """Whether each column lies together in memory."""
        values = self.values
        return not isinstance(values, np.ndarray) or abs(values.strides[0]) <= abs(
            values.strides[1]
        )

    @property
    def is_packed(self) -> bool:
        """Whether these are 2-bit calls, which have their own code for a missing value."""
        return isinstance(self.values, Calls) and {0, 1, 2}.isdisjoint(self.codes)

    def spread(self, vectors: Block) -> Block:
        """Put vectors on all the stored rows, with 0 in those that are not in use."""
        if self.rows is None:
            return vectors
        spread = np.zeros((self.values.shape[0], len(vectors)), vectors.dtype)
        if np.bincount(self.rows).max(initial=0) > 1:
            np.add.at(spread, self.rows, vectors.T)
        else:
            spread[self.rows] = vectors.T
        return spread.T

    def read(self, columns: Ints) -> tuple[Stored, Bools | None]:
        """Give some columns in their stored type, perhaps as a view, and a mask of any missing."""
        values = self._cut(self.values, columns)
        if self.complete:
            return values, None
        marks = [values == code for code in self.codes]
        if values.dtype.kind == "f":
            marks.append(np.isnan(values))
        if self.mask is not None:
            marks.append(self._cut(self.mask, columns))
        if not marks:
            return values, None
        missing = reduce(np.logical_or, marks)
        return values, missing if missing.any() else None

    def _cut(self, array: Stored | sparse.csc_array | Calls, columns: Ints) -> Stored:
        wanted = _as_slice(columns)
        rows = self.rows
        if rows is not None and len(rows) < _FEW_ROWS * array.shape[0]:
            if isinstance(array, np.ndarray):
                return array[np.ix_(rows, columns)]
            if isinstance(array, Calls):
                return array.read(columns, rows)
            return array[:, wanted][rows].toarray()
        block = array.read(columns) if isinstance(array, Calls) else array[:, wanted]
        if not isinstance(block, np.ndarray):
            block = block.toarray(order="F")
        if rows is None:
            return block
        return block.T.take(rows, axis=1).T if block.flags.f_contiguous else block[rows]

    def to_state(self) -> dict[str, Any]:
        """Describe the rows in use with builtins and numpy arrays."""
        values = self.values
        mask = self.mask
        if isinstance(values, Calls):
            return vars(self) | {"values": values.to_state()}
        if self.rows is not None:
            values = values[self.rows]
            mask = None if mask is None else mask[self.rows]
        is_dense = isinstance(values, np.ndarray)
        return {
            "dense": values if is_dense else None,
            "sparse": None if is_dense else sparse_arrays(values),
            "shape": tuple(values.shape),
            "mask": None if mask is None or self.complete else np.packbits(mask, axis=0),
            "codes": self.codes,
            "complete": self.complete,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Part":
        """Rebuild a part from `to_state`."""
        if "values" in state:
            calls = Calls.from_state(state["values"])
            return cls(calls, state["rows"], None, state["codes"], state["complete"])
        values = state["dense"]
        mask = state["mask"]
        if values is None:
            values = sparse.csc_array(state["sparse"], shape=state["shape"])
        if mask is not None:
            mask = np.unpackbits(mask, axis=0, count=state["shape"][0]).view(bool)
        return cls(values, None, mask, state["codes"], state["complete"])


class Piece(NamedTuple):
    """Some columns of a matrix in their stored type, and their missing values if they have any."""

    columns: Ints
    values: Stored
    missing: Bools | None


@dataclass(frozen=True, eq=False, repr=False)
class CompactMatrix:
    """An n x p matrix of numbers that is never held as float64 all at once.

    Attributes
    ----------
    parts : tuple of Part
        The stored values.
    part_of, column_in_part : ndarray, shape (p,)
        Where each column is stored.
    fill : ndarray or None
        What a missing value in each column reads as. Without it, missing values read as NaN.
    offsets : Offsets or None
        What each missing value adds to that.
    """

    parts: tuple[Part, ...]
    part_of: Ints
    column_in_part: Ints
    fill: Floats | None = None
    offsets: Offsets | None = None

    ndim = 2
    dtype = np.dtype(np.float64)
    # Makes ``array @ matrix`` call `__rmatmul__`, and not convert the whole matrix.
    __array_ufunc__ = None

    @classmethod
    def of(cls, values: Any, codes: Sequence[float] = ()) -> "CompactMatrix":
        """Wrap a 2-D array, memmap, masked array or sparse matrix, where `codes` mean missing."""
        if isinstance(values, cls):
            if not codes:
                return values
            parts = tuple(replace(part, codes=(*{*part.codes, *codes},)) for part in values.parts)
            return replace(values, parts=parts)
        if isinstance(values, Calls):
            part = Part(values, codes=tuple({MISSING, *codes}))
        elif sparse.issparse(values):
            stored = sparse.csc_array(values)
            stored.data, stored.indices, stored.indptr = map(hide_map, sparse_arrays(stored))
            part = Part(stored, codes=tuple(codes))
        else:
            mask = np.ma.getmask(values)
            part = Part(hide_map(values), None, hide_map(mask) if mask.ndim else None, tuple(codes))
        width = values.shape[1]
        return cls((part,), np.zeros(width, dtype=np.intp), np.arange(width))

    @classmethod
    def join(cls, matrices: Sequence["CompactMatrix"], places: Sequence[Ints]) -> "CompactMatrix":
        """Put matrices side by side, with the columns of each at the given places."""
        width = sum(map(len, places))
        part_of, column_in_part = np.empty((2, width), dtype=np.intp)
        fill = np.full(width, np.nan)
        parts: list[Part] = []
        offsets = None
        for matrix, place in zip(matrices, places, strict=True):
            part_of[place] = matrix.part_of + len(parts)
            column_in_part[place] = matrix.column_in_part
            if matrix.fill is not None:
                fill[place] = matrix.fill
            if matrix.offsets is not None:
                assert offsets is None, "only one of the matrices may have offsets"
                offsets = matrix.offsets.spread_columns(place, width)
            parts += matrix.parts
        is_filled = not np.isnan(fill).all()
        return cls(tuple(parts), part_of, column_in_part, fill if is_filled else None, offsets)

    @classmethod
    def hstack(cls, matrices: Sequence["CompactMatrix"]) -> "CompactMatrix":
        """Put matrices side by side, in order."""
        ends = np.cumsum([matrix.shape[1] for matrix in matrices])
        return cls.join(matrices, np.split(np.arange(ends[-1]), ends[:-1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        first = self.parts[0]
        return first.values.shape[0] if first.rows is None else len(first.rows), len(self.part_of)

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.shape[0] * self.shape[1]

    @property
    def usual_type(self) -> np.dtype[Any]:
        """The type in which the most columns are stored."""
        return self.parts[np.bincount(self.part_of, minlength=1).argmax()].values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        types = ", ".join(dict.fromkeys(str(part.values.dtype) for part in self.parts))
        return f"<CompactMatrix of {self.shape[0]:,} x {self.shape[1]:,}, stored as {types}>"

    def block(self, columns: slice | Ints, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """Give some columns as a fresh array, in C or Fortran order, with no value missing."""
        block = self._filled_by_column(columns, dtype)
        if self.offsets is not None:
            offsets = self.offsets.read(columns)
            block[cells_of(offsets)] += offsets.data
        return block

    def _filled_by_column(self, columns: slice | Ints, dtype: DTypeLike) -> NDArray[Any]:
        fill = None if self.fill is None else self.fill[columns]
        pieces = list(self._read(columns))
        if len(pieces) == 1:
            return _convert(pieces[0], fill, dtype)
        block = np.empty((len(self), len(self.part_of[columns])), dtype=dtype, order="F")
        for piece in pieces:
            own_fill = None if fill is None else fill[piece.columns]
            block[:, _as_slice(piece.columns)] = _convert(piece, own_fill, dtype)
        return block

    def _read(self, columns: slice | Ints) -> Iterator[Piece]:
        """Read columns part by part. A piece's `columns` count within those asked for."""
        part_of = self.part_of[columns]
        column_in_part = self.column_in_part[columns]
        for number in np.flatnonzero(np.bincount(part_of)):
            places = np.flatnonzero(part_of == number)
            yield Piece(places, *self.parts[number].read(column_in_part[places]))

    def slices(self, least: int = 1) -> list[slice]:
        """Cut the columns into blocks of a size that is cheap to hold."""
        return chunks(self.shape[1], len(self), max(_BLOCK_CELLS, least * len(self)))

    @property
    def is_by_column(self) -> bool:
        """Whether each column lies together in memory."""
        return all(part.is_by_column for part in self.parts)

    @property
    def is_in_files(self) -> bool:
        """Whether other machines can read the values for themselves."""
        stores = [part.values for part in self.parts]
        return all(isinstance(one, Calls) and isinstance(one.files[0], BedFile) for one in stores)

    @property
    def is_packed(self) -> bool:
        """Whether all the values are 2-bit calls."""
        return self.size > 0 and all(part.is_packed for part in self.parts)

    @property
    def may_have_gaps(self) -> bool:
        """Whether some part is not known to be complete."""
        return not all(part.complete for part in self.parts)

    @property
    def strip_width(self) -> int:
        """The least number of columns that it pays to read together."""
        if all(part.is_viewed for part in self.parts) and not self.is_by_column:
            return _VIEWED_COLUMNS
        size = max(part.values.dtype.itemsize for part in self.parts)
        size = 1 if size == 1 else 8  # most wider types are converted to float64
        fitting = _STRIP_BYTES * _BLOCK_CELLS // (size * max(len(self), 1))
        return max(1, min(_VIEWED_COLUMNS, fitting))

    def with_unused_rows(self, most: float) -> tuple["CompactMatrix", Ints | slice]:
        """Put back the rows left out, and say where the others then lie.

        That is done only if they grow by at most the factor `most`, and are sure to be finite.
        """
        rows = self.parts[0].rows
        height = self.parts[0].values.shape[0]
        if rows is None or height > most * len(rows) or np.any(np.diff(rows) <= 0):
            return self, slice(None)
        for part in self.parts:
            alike = part.rows is not None and np.array_equal(part.rows, rows)
            if not alike or part.values.shape[0] != height or part.values.dtype.kind == "f":
                return self, slice(None)
        parts = tuple(replace(part, rows=None) for part in self.parts)
        offsets = self.offsets and self.offsets.spread_rows(rows, height)
        return replace(self, parts=parts, offsets=offsets), rows

    def pieces(self, in_strips: bool = False) -> Iterator[Piece]:
        """Go through every column without converting it. The values must not be written to.

        The pieces are larger `in_strips`, which suits a reader that makes no copies of them.
        """
        least = self.strip_width
        if not in_strips and not all(part.is_viewed for part in self.parts):
            least = min(least, CACHE_LINE)
        for columns in self.slices(least):
            for piece in self._read(columns):
                yield piece._replace(columns=piece.columns + columns.start)

    def take_rows(self, rows: Ints) -> "CompactMatrix":
        """Keep some rows, without copying."""
        parts = [replace(p, rows=rows if p.rows is None else p.rows[rows]) for p in self.parts]
        offsets = self.offsets and self.offsets.take_rows(rows)
        return replace(self, parts=tuple(parts), offsets=offsets)

    def take_columns(self, columns: Ints) -> "CompactMatrix":
        """Keep some columns, without copying."""
        fill = None if self.fill is None else self.fill[columns]
        offsets = self.offsets and self.offsets.take_columns(columns)
        places = self.part_of[columns], self.column_in_part[columns]
        return CompactMatrix(self.parts, *places, fill, offsets)

    def filled(self, fill: Floats) -> "CompactMatrix":
        """Read the missing values of each column as a given value."""
        return replace(self, fill=fill)

    def known_complete(self) -> "CompactMatrix":
        """Stop looking for missing values, since these rows have none."""
        return replace(self, parts=tuple(replace(part, complete=True) for part in self.parts))

    def arrays(self) -> list[Stored]:
        """List the arrays that hold the values, but for 2-bit calls, which cannot be edited."""
        arrays: list[Stored] = []
        for part in self.parts:
            values = part.values
            if not isinstance(values, Calls):
                arrays += [values] if isinstance(values, np.ndarray) else sparse_arrays(values)
            if part.mask is not None:
                arrays.append(part.mask)
        return arrays

    def __matmul__(self, other: ArrayLike) -> Floats:
        right = np.asarray(other, dtype=np.float64)
        if right.ndim not in (1, 2) or len(right) != self.shape[1]:
            raise ValueError(f"Cannot multiply shape {self.shape} by shape {right.shape}.")
        # Coefficients are often sparse, and then most columns need not be read.
        used = np.flatnonzero(right if right.ndim == 1 else right.any(axis=1))
        matrix = self.take_columns(used)
        right = right[used]
        product = np.zeros((len(self), *right.shape[1:]))
        for columns in matrix.slices():
            product += matrix.block(columns) @ right[columns]
        return product

    def __rmatmul__(self, other: ArrayLike) -> Floats:
        left = np.asarray(other, dtype=np.float64)
        product = np.empty((*left.shape[:-1], self.shape[1]))
        for columns in self.slices():
            product[..., columns] = left @ self.block(columns)
        return product

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("A CompactMatrix cannot become an array without a copy.")
        require_memory(
            self.size,
            f"Holding {self.shape[0]:,} rows and {self.shape[1]:,} columns as float64",
            "Read fewer columns at a time.",
        )
        dtype = np.float64 if dtype is None else dtype
        array = np.empty(self.shape, dtype=dtype, order="F")
        for columns in self.slices():
            array[:, columns] = self.block(columns, dtype)
        return array

    def to_state(self) -> dict[str, Any]:
        """Describe the matrix with builtins and numpy arrays of the stored types."""
        return {
            "parts": [part.to_state() for part in self.parts],
            "part_of": self.part_of,
            "column_in_part": self.column_in_part,
            "fill": self.fill,
            "offsets": self.offsets and self.offsets.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "CompactMatrix":
        """Rebuild a matrix from `to_state`."""
        parts = tuple(map(Part.from_state, state["parts"]))
        offsets = Offsets.from_state(state["offsets"]) if state.get("offsets") else None
        return cls(parts, state["part_of"], state["column_in_part"], state["fill"], offsets)


Exog = Floats | CompactMatrix


def sparse_arrays(values: sparse.csc_array) -> tuple[Stored, Stored, Stored]:
    """Give the three arrays of a matrix in compressed-column form."""
    return values.data, values.indices, values.indptr


def _as_slice(columns: Ints) -> slice | Ints:
    """Turn consecutive positions into a slice, which reads without a copy."""
    if len(columns) and (np.diff(columns) == 1).all():
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def _convert(piece: Piece, fill: Floats | None, dtype: DTypeLike) -> NDArray[Any]:
    block = piece.values.astype(dtype)
    if piece.missing is None:
        return block
    # Gaps are few, so that writing by position beats a masked copy.
    by_column = block.flags.f_contiguous
    cells = np.flatnonzero(piece.missing.T if by_column else piece.missing)
    flat = (block.T if by_column else block).reshape(-1)
    if fill is None:
        flat[cells] = np.nan
    else:
        flat[cells] = fill[cells // len(block) if by_column else cells % block.shape[1]]
    return block
