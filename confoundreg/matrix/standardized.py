"""Passes over a compact matrix, a block of columns at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from confoundreg._util.arrays import chunks, gram_matrix
from confoundreg._util.parallel import in_threads
from confoundreg._util.typing import Floats, Ints
from confoundreg.matrix.columns import single_precision_error
from confoundreg.matrix.compact import CompactMatrix
from confoundreg.matrix.tiles import Block, Tile

Result = TypeVar("Result")

BLOCK_CELLS = 2**20  # 8 MiB as float64, for each thread
_LEAST_WIDTH = 8  # narrower blocks of a tall matrix waste most of what is fetched from memory
_PART_WIDTH = 64  # of the columns that one thread combines, for each combination


def over_blocks(
    job: Callable[[slice], Result], shape: tuple[int, int], cells: int | None = None
) -> list[Result]:
    """Call `job` for each block of a matrix's columns, in threads, and list what it returns."""
    height, width = shape
    cells = max(cells or BLOCK_CELLS, min(_LEAST_WIDTH * height, 2 * BLOCK_CELLS))
    return in_threads(job, chunks(width, height, cells))


@dataclass(frozen=True)
class Standardized:
    """The matrix ``(raw[:, columns] - shift) * scale``, on all the user's rows.

    Attributes
    ----------
    lengths : ndarray
        The length of each of its columns.
    """

    raw: CompactMatrix
    columns: Ints
    shift: Floats
    scale: Floats
    lengths: Floats

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.raw.shape[0], len(self.columns)

    def select(self, which: slice | Ints, divisors: Floats | float = 1.0) -> "Standardized":
        """Keep some columns, and divide each of those by a number."""
        scale = self.scale[which] / divisors
        lengths = self.lengths[which] / divisors
        return Standardized(self.raw, self.columns[which], self.shift[which], scale, lengths)

    def _tiles(self) -> Iterator[Tile]:
        matrix = self.raw.take_columns(self.columns)
        fill = np.zeros(len(self.columns)) if matrix.fill is None else matrix.fill
        return (Tile(piece, fill, self.shift, self.scale) for piece in matrix.pieces())

    def read(self, dtype: type = np.float64) -> Block:
        """Return the whole matrix, which should be one block."""
        tiles = list(self._tiles())
        if len(tiles) == 1:
            return tiles[0].convert(dtype)
        joined: Block = np.empty(self.shape, dtype, order="F")
        for tile in tiles:
            joined[:, tile.columns] = tile.convert(dtype)
        return joined

    def padded(self) -> tuple["Standardized", Ints]:
        """Put columns of 0 in place of those left out, if few are; say where the others now lie.

        Reading the unused columns too is faster than picking the others out of each row.
        """
        places = self.columns - self.columns[0]
        width = places[-1] + 1
        if width == len(places) or width > 1.5 * len(places):
            return self, np.arange(len(places))
        shift, scale, lengths = np.zeros((3, width))
        shift[places] = self.shift
        scale[places] = self.scale
        lengths[places] = self.lengths
        columns = self.columns[0] + np.arange(width)
        return Standardized(self.raw, columns, shift, scale, lengths), places

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors @ X``."""
        rows = np.require(np.atleast_2d(vectors), float, ["C", "W"])
        padded, places = self.padded()
        products = np.empty((len(rows), self.shape[1]))

        def multiply(block: slice) -> None:
            part = padded.select(block)
            found = np.empty((len(rows), part.shape[1]))
            for tile in part._tiles():
                found[:, tile.columns] = tile.products(rows)
            own = slice(*np.searchsorted(places, [block.start, block.stop]))
            products[:, own] = found[:, places[own] - block.start]

        over_blocks(multiply, padded.shape)
        return products.reshape(*vectors.shape[:-1], self.shape[1])

    def exceeding(self, vectors: Floats, floors: Floats) -> sparse.csr_array:
        """Screen ``|vectors @ X|`` in single precision, and add the worst that rounding hides."""
        # Unit vectors, and columns of at most unit length, keep float32 in range.
        norms = np.maximum(np.linalg.norm(vectors, axis=1), np.finfo(float).tiny)
        single = (vectors / norms[:, None]).astype(np.float32)
        longest = self.lengths.max()
        padded, places = self.padded()
        limits = (np.minimum(floors / longest, 2 * norms) / norms).astype(np.float32)
        limits = np.nextafter(limits, np.float32(-np.inf))[:, None]

        def screen(block: slice) -> tuple[Ints, Ints, Block]:
            part = padded.select(block, longest)
            bounds = single @ part.read(np.float32)
            margins = single_precision_error(self.shape[0] + 2) * part.lengths
            np.abs(bounds, out=bounds)
            bounds += np.where(part.lengths > 0, margins, -np.inf).astype(np.float32)
            rows, columns = np.divmod(np.flatnonzero(bounds > limits), bounds.shape[1])
            return rows, columns + block.start, bounds[rows, columns]

        found = zip(*over_blocks(screen, padded.shape), strict=True)
        rows, columns, bounds = map(np.concatenate, found)
        entries = bounds * (longest * norms)[rows], (rows, np.searchsorted(places, columns))
        return sparse.csr_array(entries, shape=(len(vectors), self.shape[1]))

    def combine(self, coef: Floats | sparse.csc_array) -> Floats:
        """Return ``coef @ X'``, for a matrix of coefficients."""
        (n, p) = self.shape
        count = coef.shape[0]

        def add_up(part: slice) -> Floats:
            total = np.zeros((count, n))
            columns = self.select(part)
            weights = coef[:, part]
            for block in chunks(columns.shape[1], n, BLOCK_CELLS):
                total += weights[:, block] @ columns.select(block).read().T
            return total

        # The parts depend on the shape alone, so the rounding does not depend on the threads.
        parts = chunks(p, 1, max(4 * BLOCK_CELLS // n, _PART_WIDTH * count))
        return sum(in_threads(add_up, parts), np.zeros((count, n)))

    def row_gram(self, panel_cells: int) -> Floats:
        """Return XX'."""
        n, p = self.shape
        gram = np.zeros((n, n))
        panel = np.empty((min(max(panel_cells // n, 512), p), n)).T
        for columns in chunks(p, 1, panel.shape[1]):
            gram += gram_matrix(self.select(columns)._read_into(panel).T)
        return gram

    def _read_into(self, buffer: Floats) -> Floats:
        out = buffer[:, : self.shape[1]]

        def fill(block: slice) -> None:
            out[:, block] = self.select(block).read()

        over_blocks(fill, self.shape, BLOCK_CELLS // 4)
        return out
