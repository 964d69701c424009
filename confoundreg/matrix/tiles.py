"""Compiled loops that read stored values as centred and scaled floats, with the gaps filled.

They follow the order of memory. A *line* is a row of a C-ordered array, or a column of a
Fortran-ordered one. Products convert one small patch of a few lines at a time, and hand it to BLAS
while it is still in the cache.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from confoundreg._util.compile import inner, kernel
from confoundreg._util.typing import Bools, Floats
from confoundreg.matrix.compact import KERNEL_TYPES, Piece, Stored
from confoundreg.matrix.offsets import Offsets, cells_of

Block = NDArray[Any]  # of the precision that was asked for
# The values as one run of memory; the step from one line to the next; the gaps, as lines; each
# column's fill, shift and scale, as rows; and whether the lines are columns.
Lines = tuple[Stored, int, Bools, Floats, bool]

_CACHE_LINE = 64  # bytes
_NO_GAPS = np.empty((0, 0), bool)
# A patch's lines and their length, for up to so many vectors. Few vectors wait on memory, which
# likes long lines. Up to a million products, OpenBLAS multiplies without repacking.
_PATCHES = {8: (16, 1024), 60: (64, 256), np.inf: (256, 512)}


@inner
def _fill_patch(lines: Lines, first: int, count: int, start: int, length: int, out: Block) -> None:
    """Convert `count` lines from `first` on, each from `start`, in double precision."""
    memory, step, gaps, per_column, by_column = lines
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
            if len(gaps):
                for b in range(size):
                    value = np.float64(memory[source + b])
                    out[target + b] = ((fill if gaps[line, offset + b] else value) - shift) * scale
            else:
                for b in range(size):
                    out[target + b] = (memory[source + b] - shift) * scale
        elif len(gaps):
            for b in range(size):
                j = offset + b
                value = np.float64(memory[source + b])
                fill = per_column[0, j]
                value = fill if gaps[line, j] else value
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


def _aligned(size: int, dtype: np.dtype[Any]) -> Block:
    """Return an empty array that starts on a cache line, so that no wide load straddles two."""
    room = np.empty(size + _CACHE_LINE, dtype)
    start = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[start : start + size]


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


class Tile:
    """Some columns of the matrix ``X = (values - shift) * scale``.

    Attributes
    ----------
    columns : ndarray
        Their positions within the block that was asked for.
    """

    def __init__(self, piece: Piece, per_column: Floats, offsets: Offsets | None = None) -> None:
        """Take a piece, and its block's offsets and, as rows, fills, shifts and scales."""
        self.columns, values, gaps = piece
        if values.dtype == bool:
            values = values.view(np.uint8)
        if values.dtype not in KERNEL_TYPES:
            values = values.astype(float)
        self._by_column = abs(values.strides[0]) <= abs(values.strides[1])
        if self._by_column:
            values = values.T
            gaps = None if gaps is None else gaps.T
        self._shape = values.shape
        gaps = _NO_GAPS if gaps is None else np.require(gaps, requirements=["C", "W"])
        own = per_column.take(self.columns, axis=1)
        self._lines = (*_as_memory(values), gaps, own, self._by_column)
        self._scale = own[2]
        self._offsets = None if offsets is None else offsets.read(self.columns)

    def convert(self, dtype: type) -> Block:
        """Return X, computed in double precision and rounded once to `dtype`."""
        out: Block = np.empty(self._shape, dtype)
        _convert(self._lines, len(out), out.shape[1], out.reshape(-1))
        x = out.T if self._by_column else out
        if self._offsets is not None:
            rows, columns = cells_of(self._offsets)
            x[rows, columns] += self._offsets.data * self._scale[columns]
        return x

    def _times(self, rows: Block, along: bool) -> Block:
        """Multiply some rows by the lines, in the rows' precision."""
        count = len(rows)
        height, width = next(shape for most, shape in _PATCHES.items() if count <= most)
        by = np.require(rows.T, requirements=["C", "W"])
        out = np.zeros((self._shape[0], count) if along else (count, self._shape[1]), rows.dtype)
        if count:
            patch = _aligned(height * width, rows.dtype)
            _multiply(self._lines, along, by, out, patch, width)
        return out.T if along else out

    def products(self, vectors: Block) -> Block:
        """Return ``vectors @ X``."""
        products = self._times(vectors, along=self._by_column)
        if self._offsets is not None:
            products += vectors @ self._offsets * self._scale
        return products

    def combine(self, coef: Block) -> Block:
        """Return ``coef @ X'``."""
        combined = self._times(coef, along=not self._by_column)
        if self._offsets is not None:
            combined += (coef * self._scale).astype(coef.dtype) @ self._offsets.T
        return combined
