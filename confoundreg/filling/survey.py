"""Where the holes lie: in nearly empty rows, or in blocks."""

import numpy as np

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.matrix.compact import CompactMatrix
from confoundreg.matrix.operations import count_marks

# A block takes at least this share and this number of the rows; a smaller one moves little.
_BLOCK_SHARE = 0.05
_BLOCK_ROWS = 10
# The columns that go missing with a column: this share of all, and this many with itself.
_TOGETHER_SHARE = 0.1
_TOGETHER_COLUMNS = 2.5
_BEYOND_CHANCE = 5  # standard errors, since every column is tried
_RUN_CHANCE = 1e-6  # for the same reason


def holes_by_row(matrix: CompactMatrix) -> Ints:
    """Count each row's holes."""
    counts = np.zeros(len(matrix), np.intp)
    for piece in matrix.pieces():
        if piece.gaps is not None:
            counts += count_marks(piece.gaps.T)
    return counts


def _longest_runs(holes: Bools) -> Ints:
    """Give the most consecutive rows that each column lacks."""
    places = np.arange(1, len(holes) + 1, dtype=np.int32)[:, None]
    last_observed = np.maximum.accumulate(np.where(holes, 0, places), axis=0)
    return (places - last_observed).max(axis=0)


def _in_runs(holes: Bools) -> Bools:
    """Mark the columns that lack a long stretch of rows, as a series that starts late does."""
    runs = _longest_runs(holes)
    chance = len(holes) * holes.mean(axis=0) ** runs
    return (runs >= max(_BLOCK_ROWS, _BLOCK_SHARE * len(holes))) & (chance < _RUN_CHANCE)


def _missing_together(holes: Bools, by_row: Ints, width: int) -> Bools:
    """Mark the columns that are missing in rows which lack many others, as a batch does."""
    n = len(holes)
    lacking = holes.sum(axis=0)
    rows = lacking * (n - lacking) / n
    excess: Floats = (by_row - by_row.mean()) @ holes / rows
    chance = _BEYOND_CHANCE * by_row.std() / np.sqrt(rows)
    return excess > np.maximum(max(_TOGETHER_SHARE * width, _TOGETHER_COLUMNS), chance)


def in_blocks(matrix: CompactMatrix, by_column: Ints, by_row: Ints, width: int) -> Bools:
    """Mark the columns whose holes form a block. `by_row` counts holes among `width` columns."""
    n = len(matrix)
    marked = np.zeros(matrix.shape[1], bool)
    holed = np.flatnonzero((by_column >= max(_BLOCK_ROWS, _BLOCK_SHARE * n)) & (by_column < n))
    for columns, _, holes in matrix.take_columns(holed).pieces():
        if holes is not None:
            marked[holed[columns]] = _in_runs(holes) | _missing_together(holes, by_row, width)
    return marked
