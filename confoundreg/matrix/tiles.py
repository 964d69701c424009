"""Compiled loops that read stored values as centred and scaled floats, with the gaps filled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from confoundreg._util.compile import kernel
from confoundreg._util.typing import Bools, Floats
from confoundreg.matrix.compact import Piece, Stored

Block = NDArray[Any]  # of the precision that was asked for

_NO_GAPS = np.empty((0, 0), bool)
_COMPILED_TYPES = [np.dtype(kind) for kind in (np.int8, np.uint8, np.float32, np.float64)]
_FEW_VECTORS = 8  # for more than this, it pays to convert the values and call BLAS


@kernel
def _convert_rows(
    values: Stored, gaps: Bools, fill: Floats, shift: Floats, scale: Floats, out: Block
) -> None:
    for i in range(values.shape[0]):
        if len(gaps):
            for j in range(values.shape[1]):
                stored = np.float64(values[i, j])
                filled = fill[j]
                out[i, j] = ((filled if gaps[i, j] else stored) - shift[j]) * scale[j]
        else:
            for j in range(values.shape[1]):
                out[i, j] = (values[i, j] - shift[j]) * scale[j]


@kernel
def _convert_columns(
    values: Stored, gaps: Bools, fill: Floats, shift: Floats, scale: Floats, out: Block
) -> None:
    for j in range(values.shape[0]):
        filled = fill[j]
        centre = shift[j]
        factor = scale[j]
        if len(gaps):
            for i in range(values.shape[1]):
                stored = np.float64(values[j, i])
                out[j, i] = ((filled if gaps[j, i] else stored) - centre) * factor
        else:
            for i in range(values.shape[1]):
                out[j, i] = (values[j, i] - centre) * factor


@kernel
def _multiply_rows(
    values: Stored, gaps: Bools, fill: Floats, shift: Floats, scale: Floats, by: Floats, out: Floats
) -> None:
    """Add ``by @ X`` to `out`, converting four rows at a time so that they stay in the cache."""
    n, width = values.shape
    rows = np.zeros((4, width))
    weights = np.zeros(4)
    for i in range(0, n, 4):
        _convert_rows(values[i : i + 4], gaps[i : i + 4], fill, shift, scale, rows)
        for k in range(len(by)):
            for a in range(4):
                weights[a] = by[k, i + a] if i + a < n else 0.0
            w0, w1, w2, w3 = weights
            for j in range(width):
                out[k, j] += w0 * rows[0, j] + w1 * rows[1, j] + w2 * rows[2, j] + w3 * rows[3, j]


@kernel
def _multiply_columns(
    values: Stored, gaps: Bools, fill: Floats, shift: Floats, scale: Floats, by: Floats, out: Floats
) -> None:
    """Add ``by @ X`` to `out`, converting four columns at a time."""
    width, n = values.shape
    columns = np.zeros((4, n))
    for j in range(0, width, 4):
        _convert_columns(
            values[j : j + 4], gaps[j : j + 4], fill[j:], shift[j:], scale[j:], columns
        )
        for k in range(len(by)):
            s0 = s1 = s2 = s3 = 0.0
            for i in range(n):
                weight = by[k, i]
                s0 += weight * columns[0, i]
                s1 += weight * columns[1, i]
                s2 += weight * columns[2, i]
                s3 += weight * columns[3, i]
            sums = (s0, s1, s2, s3)
            for a in range(min(4, width - j)):
                out[k, j + a] += sums[a]


class Tile:
    """Some columns of the matrix ``X = (values - shift) * scale``.

    Attributes
    ----------
    columns : ndarray
        Their positions within the block that was asked for.
    """

    def __init__(self, piece: Piece, fill: Floats, shift: Floats, scale: Floats) -> None:
        self.columns, values, gaps = piece
        if values.dtype not in _COMPILED_TYPES:
            values = values.astype(float)
        self._by_column = abs(values.strides[0]) < abs(values.strides[1])
        if self._by_column:
            values = values.T
            gaps = None if gaps is None else gaps.T
        # One layout and one writability mean one compilation.
        self._values = np.require(values, requirements=["C", "W", "A"])
        self._gaps = _NO_GAPS if gaps is None else np.require(gaps, requirements=["C", "W"])
        self._per_column = fill[self.columns], shift[self.columns], scale[self.columns]

    def convert(self, dtype: type) -> Block:
        """Return X, computed in double precision and rounded once to `dtype`."""
        out: Block = np.empty(self._values.shape, dtype)
        loop = _convert_columns if self._by_column else _convert_rows
        loop(self._values, self._gaps, *self._per_column, out)
        return out.T if self._by_column else out

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors @ X``, for contiguous rows."""
        if len(vectors) > _FEW_VECTORS:
            return vectors @ self.convert(np.float64)
        out = np.zeros((len(vectors), len(self.columns)))
        loop = _multiply_columns if self._by_column else _multiply_rows
        loop(self._values, self._gaps, *self._per_column, vectors, out)
        return out
