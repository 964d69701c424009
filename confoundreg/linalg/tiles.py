"""Compiled loops that read stored values as centred and scaled floats, with none missing.

They follow the order of memory. A *line* is a row of a C-ordered array, or a column of a
Fortran-ordered one. Products convert one small patch of a few lines at a time, and hand it to BLAS
while it is still in the cache.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.lib.stride_tricks import as_strided

from confoundreg._util.typing import Block, Bools, Floats, Ints
from confoundreg.linalg import lookup
from confoundreg.linalg.arrays import aligned
from confoundreg.linalg.calls import Calls
from confoundreg.linalg.compact import KERNEL_TYPES, Part, Piece, Stored
from confoundreg.linalg.compile import inner, kernel
from confoundreg.linalg.offsets import Offsets, cells_of

# The values as one run of memory; the step from one line to the next; the missing values, as lines;
# each column's fill, shift and scale, as rows; and whether the lines are columns.
Lines = tuple[Stored, int, Bools, Floats, bool]

_NONE_MISSING = np.empty((0, 0), bool)
# A patch's lines and their length, for up to so many vectors. Few vectors wait on memory, which
# likes long lines. Up to a million products, OpenBLAS multiplies without repacking.
_PATCHES = {8: (16, 1024), 60: (64, 256), np.inf: (256, 512)}


@inner
def _fill_patch(lines: Lines, first: int, count: int, start: int, length: int, out: Block) -> None:
    """Convert `count` lines from `first` on, each from `start`, in double precision."""
    memory, step, missing, per_column, by_column = lines
    # Unsigned positions cannot count from the end, which lets the loops vectorise.
    size = np.uintp(length)
    offset = np.uintp(start)
    for a in range(count):
        line = np.uintp(first + a)
        source = np.uintp((first + a) * step + start)
        target = np.uintp(a * length)
        if by_column:
            fill = per_column[0, line]
            shift = per_column[1, line]
            scale = per_column[2, line]
            if len(missing):
                for b in range(size):
                    value = np.float64(memory[source + b])
                    out[target + b] = (
                        (fill if missing[line, offset + b] else value) - shift
                    ) * scale
            else:
                for b in range(size):
                    out[target + b] = (memory[source + b] - shift) * scale
        elif len(missing):
            for b in range(size):
                j = offset + b
                value = np.float64(memory[source + b])
                fill = per_column[0, j]
                value = fill if missing[line, j] else value
                out[target + b] = (value - per_column[1, j]) * per_column[2, j]
        else:
            for b in range(size):
                j = offset + b
                out[target + b] = (memory[source + b] - per_column[1, j]) * per_column[2, j]


@kernel
def _convert(lines: Lines, count: int, length: int, out: Block) -> None:
    _fill_patch(lines, 0, count, 0, length, out)


@kernel
def _multiply(lines: Lines, along: bool, by: Block, out: Block, room: Block, width: int) -> None:
    """With the lines as the rows of L, add ``L @ by`` to `out` if `along`, or else ``by' @ L``."""
    n_lines = len(out) if along else len(by)
    length = len(by) if along else out.shape[1]
    k = by.shape[1]
    height = len(room) // width
    spare = np.empty(k * max(height, width), out.dtype)
    for first in range(0, n_lines, height):
        a = min(height, n_lines - first)
        for start in range(0, length, width):
            b = min(width, length - start)
            _fill_patch(lines, first, a, start, b, room)
            patch = room[: a * b].reshape(a, b)
            if along:
                product = spare[: a * k].reshape(a, k)
                np.dot(patch, by[start : start + b], product)
            else:
                product = spare[: k * b].reshape(k, b)
                np.dot(by[first : first + a].T, patch, product)
            top, left = (first, 0) if along else (0, start)
            for i in range(len(product)):
                for j in range(np.uintp(product.shape[1])):
                    out[top + i, np.uintp(left) + j] += product[i, j]


def _as_memory(values: Stored) -> tuple[Stored, int]:
    """Return the memory in which some lines lie, and the step between them. It may be a copy."""
    size = values.itemsize
    between, within = values.strides
    if within != size or between < 0 or between % size or not values.flags.aligned:
        values = np.array(values, order="C")
        between = values.shape[1] * size
    step = between // size
    extent = (len(values) - 1) * step + values.shape[1] if values.size else 0
    # One writability means one compilation.
    return as_strided(values, (extent,), (size,), writeable=False), step


class Tile(ABC):
    """Some columns of the matrix ``X = (values - shift) * scale``.

    Parameters
    ----------
    columns : ndarray
        Their positions within the block that was asked for.
    per_column : ndarray
        That block's fills, shifts and scales, as rows.
    offsets : Offsets or None
        What each of its missing values adds to its column's fill.
    """

    def __init__(self, columns: Ints, per_column: Floats, offsets: Offsets | None) -> None:
        self.columns = columns
        self._per_column = per_column.take(columns, axis=1)
        self._scale = self._per_column[2]
        self._offsets = None if offsets is None else offsets.read(columns)

    @abstractmethod
    def _convert(self, dtype: type) -> Block:
        """Do as `convert`, but for the offsets."""

    @abstractmethod
    def _products(self, vectors: Block) -> Block:
        """Do as `products`, but for the offsets."""

    @abstractmethod
    def _combine(self, coef: Block) -> Block:
        """Do as `combine`, but for the offsets."""

    def convert(self, dtype: type) -> Block:
        """Return X, computed in double precision and rounded once to `dtype`."""
        x = self._convert(dtype)
        if self._offsets is not None:
            rows, columns = cells_of(self._offsets)
            x[rows, columns] += self._offsets.data * self._scale[columns]
        return x

    def products(self, vectors: Block) -> Block:
        """Return ``vectors @ X``."""
        products = self._products(vectors)
        if self._offsets is not None:
            products += vectors @ self._offsets * self._scale
        return products

    def combine(self, coef: Block) -> Block:
        """Return ``coef @ X'``."""
        combined = self._combine(coef)
        if self._offsets is not None:
            combined += (coef * self._scale).astype(coef.dtype) @ self._offsets.T
        return combined


class ArrayTile(Tile):
    """A `Tile` of an array."""

    def __init__(self, piece: Piece, per_column: Floats, offsets: Offsets | None = None) -> None:
        super().__init__(piece.columns, per_column, offsets)
        _, values, missing = piece
        if values.dtype == bool:
            values = values.view(np.uint8)
        if values.dtype not in KERNEL_TYPES:
            values = values.astype(float)
        self._by_column = abs(values.strides[0]) <= abs(values.strides[1])
        if self._by_column:
            values = values.T
            missing = None if missing is None else missing.T
        self._shape = values.shape
        missing = _NONE_MISSING if missing is None else np.require(missing, requirements=["C", "W"])
        self._lines = (*_as_memory(values), missing, self._per_column, self._by_column)

    def _convert(self, dtype: type) -> Block:
        out: Block = np.empty(self._shape, dtype)
        _convert(self._lines, len(out), out.shape[1], out.reshape(-1))
        return out.T if self._by_column else out

    def _times(self, rows: Block, along: bool) -> Block:
        """Multiply some rows by the lines, in the rows' precision."""
        count = len(rows)
        height, width = next(shape for most, shape in _PATCHES.items() if count <= most)
        by = np.require(rows.T, requirements=["C", "W"])
        out = np.zeros((self._shape[0], count) if along else (count, self._shape[1]), rows.dtype)
        if count:
            patch = aligned((height * width,), rows.dtype)
            _multiply(self._lines, along, by, out, patch, width)
        return out.T if along else out

    def _products(self, vectors: Block) -> Block:
        return self._times(vectors, along=self._by_column)

    def _combine(self, coef: Block) -> Block:
        return self._times(coef, along=not self._by_column)


class CallsTile(Tile):
    """A `Tile` of some `markers` of 2-bit calls, whose products decode nothing."""

    def __init__(
        self, part: Part, markers: Ints, columns: Ints, per_column: Floats, offsets: Offsets | None
    ) -> None:
        super().__init__(columns, per_column, offsets)
        assert isinstance(part.values, Calls)
        self._part = part
        self._calls = part.values
        self._packed = part.values.locate(markers)

    @property
    def _values(self) -> Floats:
        """The entry of X that each marker's four codes stand for."""
        fill, shift, scale = self._per_column[:, :, None]
        counts = self._calls.counts
        return (np.where(np.isnan(counts), fill, counts) - shift) * scale

    def _convert(self, dtype: type) -> Block:
        rows = self._part.rows
        people = np.arange(self._calls.n_people) if rows is None else rows
        out: Block = np.empty((len(self.columns), len(people)), dtype)
        lookup.decode(*self._packed, self._values, people, out)
        return out.T

    def _products(self, vectors: Block) -> Block:
        fill, shift, scale = self._per_column
        # Counts of -1, 0 and 1 lose the fewest digits when the shift is taken off afterwards.
        counts = np.nan_to_num(self._calls.counts - 1)
        at_missing = None if self._part.complete else fill - 1
        found = lookup.sum_over_people(
            *self._packed, self._part.spread(vectors), counts, at_missing
        )
        found -= np.outer(vectors.sum(axis=1, dtype=float), shift - 1).astype(found.dtype)
        return found * scale.astype(found.dtype)

    def _combine(self, coef: Block) -> Block:
        found = lookup.sum_over_markers(*self._packed, coef, self._values)
        rows = self._part.rows
        return found[:, slice(self._calls.n_people) if rows is None else rows]

    def tally(self, weights: Floats) -> Floats:
        """Sum the weights of each marker's calls of 0, 1 and 2, and of its missing ones."""
        by_code = np.tile(self._part.spread(weights[None]), (4, 1))
        sums = lookup.sum_over_people(*self._packed, by_code, np.eye(4))
        return sums[np.argsort(self._calls.counts)]
