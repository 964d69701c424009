"""Operations that serve a float64 array and a compact matrix alike."""

import zlib
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from confoundreg._util.parallel import hide_map
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.linalg.arrays import chunks
from confoundreg.linalg.calls import Calls
from confoundreg.linalg.compact import CompactMatrix, Exog, Piece, Stored
from confoundreg.linalg.offsets import Offsets, cells_of


def keep_rows(matrix: Exog, keep: Bools) -> Exog:
    """Cut a matrix down to some rows, with no copy if that is all of them."""
    if keep.all():
        return matrix
    if isinstance(matrix, CompactMatrix):
        return matrix.take_rows(np.flatnonzero(keep))
    return matrix[keep]


def one_column(matrix: Exog, position: int) -> Floats:
    """Give a column as float64. It may be a view."""
    if isinstance(matrix, CompactMatrix):
        return matrix.block(np.array([position]))[:, 0]
    return matrix[:, position]


def times(matrix: Exog, coef: Floats) -> Floats:
    """Give ``matrix @ coef``, for one vector of coefficients."""
    if not isinstance(matrix, CompactMatrix) or (matrix.fill is None and matrix.may_have_gaps):
        return matrix @ coef
    # This loads numba, which is slow.
    from confoundreg.linalg.standardized import Standardized

    used = np.flatnonzero(coef)
    return Standardized.unchanged(matrix).select(used).combine(coef[None, used])[0]


def count_calls(calls: CompactMatrix) -> Ints:
    """Count each marker's calls of 0, 1 and 2, and its missing ones, as four rows."""
    # This loads numba, which is slow.
    from confoundreg.linalg.standardized import Standardized

    return Standardized.unchanged(calls).tally(np.ones(len(calls))).astype(np.intp)


def count_marks(marks: Bools) -> Ints:
    """Count the true values in each column."""
    # A narrow sum is several times faster than the default.
    narrow = np.uint16 if len(marks) < 2**16 else np.intp
    return marks.view(np.uint8).sum(axis=0, dtype=narrow).astype(np.intp)


def zero_gaps(piece: Piece) -> Stored:
    """Give the values of a piece in their stored type, with 0 at the missing values."""
    if piece.missing is None:
        return piece.values
    if piece.values.dtype.kind == "f":
        return np.where(piece.missing, 0, piece.values)
    byte = np.int8 if piece.values.dtype.kind == "i" else np.uint8
    return piece.values * (~piece.missing).view(byte)


def observed_means(matrix: Exog) -> tuple[Floats, Ints]:
    """Give each column's observed mean, 0 if it has none, and its count of missing values."""
    if isinstance(matrix, CompactMatrix) and matrix.is_packed:
        _, ones, twos, n_gaps = count_calls(matrix)
        return (ones + 2 * twos) / np.maximum(len(matrix) - n_gaps, 1), n_gaps
    sums = np.zeros(matrix.shape[1])
    n_gaps = np.zeros(matrix.shape[1], dtype=np.intp)
    constants = np.full(matrix.shape[1], np.nan)
    for piece in CompactMatrix.of(matrix).pieces():
        columns = piece.columns
        values = zero_gaps(piece)
        if piece.missing is not None:
            n_gaps[columns] = count_marks(piece.missing)
        is_narrow = values.itemsize == 1 and len(values) < 2**23  # so that int32 cannot overflow
        sums[columns] = values.sum(axis=0, dtype=np.int32 if is_narrow else np.float64)
        if values.dtype.kind == "f" and piece.missing is not None:
            first = values[piece.missing.argmin(axis=0), np.arange(len(columns))]
            same = ((values == first) | piece.missing).all(axis=0)
            constants[columns[same]] = first[same]
    means = sums / np.maximum(len(matrix) - n_gaps, 1)
    # A rounded mean would make a constant column vary in its missing values.
    return np.where(np.isnan(constants), means, constants), n_gaps


def fill_gaps(matrix: Exog, means: Floats) -> Exog:
    """Give a matrix in which each missing value holds its column's mean."""
    if isinstance(matrix, CompactMatrix):
        return matrix.filled(means)
    missing = np.isnan(matrix)
    return np.where(missing, means, matrix) if missing.any() else matrix


def add_offsets(matrix: Exog, offsets: sparse.csc_array) -> Exog:
    """Give a matrix with a sparse one added to the fill values."""
    if not offsets.nnz:
        return matrix
    if isinstance(matrix, CompactMatrix):
        return replace(matrix, offsets=Offsets.of(offsets))
    moved = matrix.copy("K")
    moved[cells_of(offsets)] += offsets.data
    return moved


def save_matrix(matrix: Exog) -> Floats | dict[str, Any]:
    """Describe a matrix with builtins and numpy arrays."""
    return matrix.to_state() if isinstance(matrix, CompactMatrix) else hide_map(matrix)


def restore_matrix(saved: Floats | dict[str, Any]) -> Exog:
    """Rebuild a matrix from `save_matrix`."""
    return CompactMatrix.from_state(saved) if isinstance(saved, dict) else saved


_CHUNK_BYTES = 2**22  # a strided array is copied, this much at a time


class Fingerprint:
    """A checksum of every cell of a matrix that shares the user's memory."""

    def __init__(self, matrix: Exog) -> None:
        self._matrix = CompactMatrix.of(matrix)
        self._checksums = self._measure()

    def _measure(self) -> list[int]:
        stores = [part.values for part in self._matrix.parts]
        times = [time for one in stores if isinstance(one, Calls) for time in one.written]
        return [*map(_checksum, self._matrix.arrays()), *times]

    def covers(self, matrix: Exog) -> bool:
        """Tell whether a matrix reads the same memory."""
        other = CompactMatrix.of(matrix)
        # Each map of a file has an address of its own.
        if any(a.values is b.values for a, b in product(self._matrix.parts, other.parts)):
            return True
        pairs = product(self._matrix.arrays(), other.arrays())
        return any(np.may_share_memory(*pair) for pair in pairs)

    def check(self) -> None:
        """Raise `DataError` if a cell has changed."""
        if self._measure() != self._checksums:
            raise DataError(
                "The data have changed since the model was built. They are too large to have been "
                "copied, so the model can no longer be used. Undo the change, or build the model "
                "again; pass it a copy if you mean to go on editing."
            )


def _checksum(array: NDArray[Any]) -> int:
    if array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1]):
        array = array.T  # Read in the order of memory.
    checksum = 0
    for rows in chunks(len(array), array[:1].nbytes, _CHUNK_BYTES):
        checksum = zlib.crc32(np.ascontiguousarray(array[rows]).data, checksum)
    return checksum
