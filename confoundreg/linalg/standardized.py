"""Passes over a compact matrix.

A pass cuts the columns into parts, which threads or a cluster's workers share. Each reads its part
a strip at a time. The cuts depend on the shape alone, so the rounding depends on nothing else.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import iadd
from typing import TypeVar

import numpy as np
from scipy import sparse

from confoundreg._util.parallel import in_threads, one_pass
from confoundreg._util.typing import Block, Bools, Floats, Ints
from confoundreg.linalg.arrays import chunks, gram_matrix
from confoundreg.linalg.columns import single_precision_error
from confoundreg.linalg.compact import CompactMatrix
from confoundreg.linalg.tiles import ArrayTile, CallsTile, Tile

Result = TypeVar("Result")

BLOCK_CELLS = 2**20  # 8 MiB as float64, for each thread
_LEAST_WIDTH = 8  # narrower blocks of a tall matrix waste most of what is fetched from memory
_PARTS = 64  # enough to keep many cores busy
_MOST_BLOCKS = 256  # in a part: under a second of work, so that Ctrl-C is prompt
# Markers in a part of 2-bit calls. Its tables cost as much as 400 markers, and its calls are in
# memory while it is read.
_PACKED_MARKERS = 4096
_MOST_PACKED = 2**29  # calls: 128 MiB
_MOST_PADDING = 1.5  # picking a cell out of a line costs about half as much as using it
_MOST_PADDED_LINES = 1.15  # whole lines are picked out faster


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

    @classmethod
    def unchanged(cls, raw: CompactMatrix) -> "Standardized":
        """Read a matrix as it is. Its `lengths` are not known, and are given as 1."""
        p = raw.shape[1]
        return cls(raw, np.arange(p), np.zeros(p), np.ones(p), np.ones(p))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.raw.shape[0], len(self.columns)

    def select(self, which: slice | Ints, divisors: Floats | float = 1.0) -> "Standardized":
        """Keep some columns, and divide each of those by a number."""
        scale = self.scale[which] / divisors
        lengths = self.lengths[which] / divisors
        return Standardized(self.raw, self.columns[which], self.shift[which], scale, lengths)

    def tiles(self) -> Iterator[Tile]:
        """Go through the columns, a strip at a time."""
        matrix = self.raw.take_columns(self.columns)
        fill = np.zeros(len(self.columns)) if matrix.fill is None else np.nan_to_num(matrix.fill)
        per_column = np.array([fill, self.shift, self.scale])
        others = np.ones(len(self.columns), bool)
        for number, part in enumerate(matrix.parts):
            own = np.flatnonzero(matrix.part_of == number)
            if part.is_packed and len(own):
                others[own] = False
                yield CallsTile(part, matrix.column_in_part[own], own, per_column, matrix.offsets)
        rest = np.flatnonzero(others)
        for piece in matrix.take_columns(rest).pieces(in_strips=True):
            yield ArrayTile(piece._replace(columns=rest[piece.columns]), per_column, matrix.offsets)

    def read(self, dtype: type = np.float64) -> Block:
        """Return the whole matrix, which should be one block."""
        tiles = list(self.tiles())
        if len(tiles) == 1:
            return tiles[0].convert(dtype)
        joined: Block = np.empty(self.shape, dtype, order="F")
        for tile in tiles:
            joined[:, tile.columns] = tile.convert(dtype)
        return joined

    def _parts(self) -> list[slice]:
        n, p = self.shape
        if self.raw.is_packed:
            count = 2 * max(p // (2 * _PACKED_MARKERS), 1)
            return chunks(p, n, min(n * -(-p // count), _MOST_PACKED))
        least = max(4 * BLOCK_CELLS, n * self.raw.strip_width)
        return chunks(p, n, max(least, min(n * p // _PARTS, _MOST_BLOCKS * BLOCK_CELLS)))

    def over_parts(
        self, job: Callable[..., Result], shared: object, coef: Block | None = None
    ) -> Iterator[tuple[slice, Result]]:
        """Yield, in order, the columns of each part and what ``job(part, shared)`` returns.

        With `coef`, the job gets the part's own columns of that before `shared`. It must be fit to
        send to another process.
        """
        blocks = self._parts()
        jobs = []
        for block in blocks:
            part = self.select(block)
            # A part that is sent away takes along nothing of the other columns.
            raw = self.raw.take_columns(part.columns)
            part = replace(part, raw=raw, columns=np.arange(part.shape[1]))
            jobs.append(partial(job, part) if coef is None else partial(job, part, coef[:, block]))
        return zip(blocks, one_pass(jobs, shared, self.raw.is_in_files), strict=True)

    @cached_property
    def _padded(self) -> "_Padded":
        return _Padded.of(self)

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors @ X``."""
        padded = self._padded
        rows = padded.spread(np.atleast_2d(vectors), float)
        products = np.empty((len(rows), self.shape[1]))
        for block, found in padded.matrix.over_parts(_products, rows):
            own = slice(*np.searchsorted(padded.places, [block.start, block.stop]))
            products[:, own] = found[:, padded.places[own] - block.start]
        return products.reshape(*vectors.shape[:-1], self.shape[1])

    def tally(self, weights: Floats) -> Floats:
        """For 2-bit calls: sum the weights of the calls of 0, 1 and 2, and of the missing ones."""
        return np.hstack([found for _, found in self.over_parts(_tally, weights)])

    def exceeding(self, vectors: Floats, floors: Floats) -> sparse.csr_array:
        """Screen ``|vectors @ X|`` in single precision, and add the worst that rounding hides."""
        # Unit vectors, and columns of at most unit length, keep float32 in range.
        norms = np.maximum(np.linalg.norm(vectors, axis=1), np.finfo(float).tiny)
        longest = self.lengths.max()
        padded = self._padded.divided(longest)
        single = padded.spread(vectors / norms[:, None], np.float32)
        limits = (np.minimum(floors / longest, 2 * norms) / norms).astype(np.float32)
        limits = np.nextafter(limits, np.float32(-np.inf))[:, None]
        error = single_precision_error(self.shape[0] + 2)
        parts = padded.matrix.over_parts(_screen, (single, limits, error))
        found = [(rows, columns + own.start, bounds) for own, (rows, columns, bounds) in parts]
        rows, columns, bounds = map(np.concatenate, zip(*found, strict=True))
        entries = bounds * (longest * norms)[rows], (rows, np.searchsorted(padded.places, columns))
        return sparse.csr_array(entries, shape=(len(vectors), self.shape[1]))

    def combine(self, coef: Floats | sparse.csc_array) -> Floats:
        """Return ``coef @ X'``, for a matrix of coefficients."""
        n, p = self.shape
        total = np.zeros((coef.shape[0], n))
        if not p:
            return total
        if not isinstance(coef, np.ndarray):
            for block in chunks(p, n, BLOCK_CELLS):
                used = np.unique(coef[:, block].indices)
                total[used] += coef[:, block][used] @ self.select(block).read().T
            return total
        padded = self._padded
        weights = np.zeros((len(coef), padded.matrix.shape[1]))
        weights[:, padded.places] = coef
        for _, found in padded.matrix.over_parts(_combine, None, weights):
            total += found[:, padded.rows]
        return total

    def row_products(self, vectors: Floats, single: bool, used: Bools | None = None) -> Floats:
        """Return ``vectors @ X @ X'`` from one reading, for vectors of about unit length.

        Each vector may have only some columns `used`.
        """
        total = np.zeros(vectors.shape)
        if not self.shape[1]:
            return total
        # These keep float32 in range.
        longest = self.lengths.max()
        largest = np.abs(vectors).max() or 1.0
        padded = self._padded.divided(longest)
        rows = padded.spread(vectors / largest, np.float32 if single else float)
        marks = np.ones((1 if used is None else len(used), padded.matrix.shape[1]), bool)
        if used is not None:
            marks[:, padded.places] = used
        for _, found in padded.matrix.over_parts(_row_products, rows, marks):
            total += found[:, padded.rows]
        return total * (longest**2 * largest)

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


@dataclass(frozen=True)
class _Padded:
    """A matrix with the few rows and columns that it leaves out put back, to count as 0.

    Reading those too is faster than picking the others out of each line.

    Attributes
    ----------
    rows, places
        Where its own rows and columns now lie.
    """

    matrix: Standardized
    rows: Ints | slice
    places: Ints

    @classmethod
    def of(cls, matrix: Standardized) -> "_Padded":
        if matrix.raw.is_packed:
            return cls(matrix, slice(None), np.arange(matrix.shape[1]))
        raw, rows = matrix.raw.with_unused_rows(_MOST_PADDING)
        places = matrix.columns - matrix.columns[0]
        width = places[-1] + 1
        most = _MOST_PADDED_LINES if raw.is_by_column else _MOST_PADDING
        if width > most * len(places) or np.any(np.diff(places) <= 0):
            return cls(replace(matrix, raw=raw), rows, np.arange(len(places)))
        shift, scale, lengths = np.zeros((3, width))
        shift[places] = matrix.shift
        scale[places] = matrix.scale
        lengths[places] = matrix.lengths
        columns = matrix.columns[0] + np.arange(width)
        return cls(Standardized(raw, columns, shift, scale, lengths), rows, places)

    def divided(self, divisor: float) -> "_Padded":
        return replace(self, matrix=self.matrix.select(slice(None), divisor))

    def spread(self, vectors: Floats, dtype: type) -> Block:
        """Put vectors on the padded rows, in the order of memory that the tiles want."""
        shape = len(vectors), self.matrix.shape[0]
        spread: Block = np.zeros(shape, dtype, "F")
        spread[:, self.rows] = vectors
        return spread


def _products(part: Standardized, vectors: Block) -> Block:
    found = np.empty((len(vectors), part.shape[1]), vectors.dtype)
    for tile in part.tiles():
        found[:, tile.columns] = tile.products(vectors)
    return found


def _tally(part: Standardized, weights: Floats) -> Floats:
    found = np.empty((4, part.shape[1]))
    for tile in part.tiles():
        assert isinstance(tile, CallsTile)
        found[:, tile.columns] = tile.tally(weights)
    return found


def _screen(part: Standardized, shared: tuple[Block, Block, float]) -> tuple[Ints, Ints, Block]:
    vectors, limits, error = shared
    bounds = np.abs(_products(part, vectors))
    bounds += np.where(part.lengths > 0, error * part.lengths, -np.inf).astype(np.float32)
    rows, columns = np.divmod(np.flatnonzero(bounds > limits), bounds.shape[1])
    return rows, columns, bounds[rows, columns]


def _combine(part: Standardized, coef: Floats, _: None) -> Floats:
    return reduce(iadd, (tile.combine(coef[:, tile.columns]) for tile in part.tiles()))


def _row_products(part: Standardized, used: Bools, vectors: Block) -> Block:
    tiles = part.tiles()
    return reduce(
        iadd, (one.combine(one.products(vectors) * used[:, one.columns]) for one in tiles)
    )
