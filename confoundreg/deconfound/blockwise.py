"""Predictors that stay compact: the controls and the factors are removed as they are read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from confoundreg._util.memory import available_bytes, require_memory
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.predictors import PANEL_CELLS, Partialled, Shrunk
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.linalg import compact
from confoundreg.linalg.arrays import chunks, gram_matrix, lengths, subtract_product
from confoundreg.linalg.columns import Columns, HeldColumns, dense_if_crowded
from confoundreg.linalg.compact import CompactMatrix
from confoundreg.linalg.standardized import Standardized, over_blocks

_CACHED_CELLS = 2**18  # for blocks that are gone over several times
_HELD = 2  # times the size from which data stay compact: 256 MiB as float64
_CANCELLED = 0.03  # a column that keeps less of its length would lose digits in a shortcut
_LEAST_VARIATION = 1e-6  # share of its mean; a column that varies less may be a rounded constant
_LEAST_MEASURED = 16  # columns at a time; fewer waste what is fetched of a C-ordered array


@dataclass(frozen=True)
class BlockwisePredictors:
    """`Predictors` and `Columns` of the form T B, where B is read from the user's data.

    T removes the controls, and then applies the transforms. Products apply T's transpose to the
    vectors, so that only the columns that are asked for by name are ever transformed.

    Attributes
    ----------
    lengths : ndarray
        The length of each column.
    gram : ndarray or None
        X'X, for the lassos.
    """

    source: Standardized
    controls: Controls
    transforms: tuple[Shrinkage, ...]
    lengths: Floats
    gram: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.controls.nobs, self.source.shape[1]

    @cached_property
    def _removals(self) -> list[tuple[Floats, Floats]]:
        """The steps of T that have the form I - R Q', as pairs of R and Q."""
        steps = [(one.basis * (1 - one.kept), one.basis) for one in self.transforms]
        steps = [step for step in steps if step[0].size]
        span = self.controls.span
        if span is None:
            return steps
        if not steps:
            return [(span, span)]
        # The controls and the first transform make one step, and so one sweep over the memory.
        removed, basis = steps[0]
        basis = basis - span @ (span.T @ basis)
        return [(np.hstack([span, removed]), np.hstack([span, basis])), *steps[1:]]

    def _forward(self, columns: Floats) -> Floats:
        """Return T times some combinations of the columns of B, which it may overwrite."""
        if self.controls.span is None:
            x = self.controls.residualize(columns)[0]
        else:
            x = self.controls.weigh(columns)
        for removed, basis in self._removals:
            subtract_product(x, removed, basis.T @ x)
        return x

    def _backward(self, vectors: Floats) -> Floats:
        """Return some rows times T."""
        rows = np.atleast_2d(vectors)
        height = self.source.shape[0]
        pulled = np.empty((len(rows), height))
        for block in chunks(len(rows), height):
            part = rows[block]
            for transform in reversed(self.transforms):
                part = transform.apply(part.T).T
            pulled[block] = self.controls.pull_back(part)
        return pulled.reshape(*vectors.shape[:-1], height)

    def _subset(self, which: Ints, divisors: Floats | float = 1.0) -> "BlockwisePredictors":
        source = self.source.select(which, divisors)
        size = self.lengths[which] / divisors
        return BlockwisePredictors(source, self.controls, self.transforms, size)

    def take(self, which: Ints) -> Floats:
        """Return some columns, as rows."""
        which = np.asarray(which)
        rows = np.empty((len(which), self.shape[0]))

        def fill(block: slice) -> None:
            rows[block] = self._forward(self.source.select(which[block]).read()).T

        over_blocks(fill, (self.source.shape[0], len(which)), _CACHED_CELLS)
        return rows

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors @ X``."""
        if not vectors.size:
            return np.empty((0, self.shape[1]))
        return self.source.products(self._backward(vectors))

    def exceeding(self, vectors: Floats, floors: Floats) -> sparse.csr_array:
        """Bound ``|vectors @ X|`` from above, wherever it reaches its row's floor."""
        if not vectors.size:
            return sparse.csr_array((0, self.shape[1]))
        return self.source.exceeding(self._backward(vectors), floors)

    def combine(self, coef: Floats | sparse.csr_array) -> Floats:
        """Return ``coef @ X'``, reading only the columns that it uses."""
        if isinstance(coef, np.ndarray):
            matrix = np.atleast_2d(coef)
            used = np.flatnonzero(matrix.any(axis=0))
            matrix = matrix if len(used) == self.shape[1] else matrix[:, used]
        else:
            used, places = np.unique(coef.indices, return_inverse=True)
            entries = coef.data, places, coef.indptr
            matrix = sparse.csr_array(entries, shape=(coef.shape[0], len(used))).tocsc()
            matrix = dense_if_crowded(matrix)
        combined = self._forward(self.source.select(used).combine(matrix).T).T
        return combined.reshape(*coef.shape[:-1], self.shape[0])

    def dense(self) -> Floats:
        """Return the whole of X, if there is room for it."""
        n, p = self.shape
        require_memory(
            n * p,
            f"Holding {n:,} rows and {p:,} predictors as float64, as this step must,",
            "The default method and solver read the data in blocks.",
        )
        return self.take(np.arange(p)).T

    def _panels(self) -> list[Ints]:
        n, p = self.source.shape
        return [
            np.arange(*panel.indices(p)) for panel in chunks(p, n, max(PANEL_CELLS, n * p // 16))
        ]

    def _gram_of_columns(self) -> Floats:
        p = self.shape[1]
        gram = np.zeros((p, p))
        for panel in self._panels():
            later = self._subset(np.arange(panel[0], p))
            gram[panel, panel[0] :] = later.products(self.take(panel))
        gram = np.triu(gram)
        gram += np.triu(gram, 1).T
        return gram

    def _split_delicate(self) -> tuple[Ints, Ints]:
        """Return the columns of which T leaves enough, and those that it nearly removes."""
        left = self.lengths / self.source.lengths / np.sqrt(self.controls.weights.max())
        return np.flatnonzero(left >= _CANCELLED), np.flatnonzero(left < _CANCELLED)

    def row_products(self, vectors: Floats, single: bool, used: Bools | None = None) -> Floats:
        """Return ``vectors @ X @ X'``, in one pass, each with its own columns `used`."""
        sturdy, delicate = self._split_delicate()
        own = None if used is None else used[:, sturdy]
        products = self.source.select(sturdy).row_products(self._backward(vectors), single, own)
        products = self._forward(products.T).T
        for block in chunks(len(delicate), self.shape[0], PANEL_CELLS):
            rows = self.take(delicate[block])
            products += (vectors @ rows.T * (used is None or used[:, delicate[block]])) @ rows
        return products

    def _gram_of_rows(self) -> Floats:
        """Find T B B' T', except that columns which T nearly removes are transformed first."""
        sturdy, delicate = self._split_delicate()
        others = self._subset(delicate)
        gram = self.source.select(sturdy).row_gram(PANEL_CELLS)
        largest = gram.max() or 1.0
        gram = self._forward(self._forward(gram / largest).T) * largest
        for columns in others._panels():
            gram += gram_matrix(others.take(columns))
        return gram

    def smaller_gram(self) -> Floats:
        """Return X'X if p <= n, and XX' otherwise."""
        n, p = self.shape
        return self._gram_of_columns() if p <= n else self._gram_of_rows()

    def condensed(self) -> Floats:
        """Return a matrix with the same singular values and left vectors, by a blockwise QR."""
        n, p = self.shape
        if p <= n:
            return self.dense()
        triangle = np.empty((0, n))
        for panel in chunks(p, n, max(PANEL_CELLS // 2, n * n)):
            rows = self.take(np.arange(*panel.indices(p)))
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        return triangle.T

    def select(self, keep: Bools, divisors: Floats) -> "BlockwisePredictors":
        """Keep some columns, and divide each of those by a number."""
        return self._subset(np.flatnonzero(keep), divisors)

    def copy(self) -> "BlockwisePredictors":
        """Return these same predictors, since no step overwrites them."""
        return self

    def shrink(self, transform: Shrinkage) -> Shrunk:
        """Apply a transform to every column."""
        coordinates = self.products(transform.basis.T)
        lost = np.einsum("i,ij,ij->j", transform.removed, coordinates, coordinates)
        size = np.sqrt(np.maximum(self.lengths**2 - lost, 0))
        shrunk = replace(self, transforms=(*self.transforms, transform), lengths=size, gram=None)
        delicate = np.flatnonzero(size < _CANCELLED * self.lengths)
        for block in chunks(len(delicate), self.shape[0], PANEL_CELLS):
            size[delicate[block]] = lengths(shrunk.take(delicate[block]).T)
        return Shrunk(shrunk, size, coordinates)

    def as_columns(self, gram: Floats | None) -> Columns:
        """Hand columns of unit length to the lassos, as an array if they are few enough."""
        cells = self.shape[0] * self.shape[1]
        # The lassos read some columns many times, and it costs ten times less from an array.
        if gram is None and cells <= _HELD * compact.DENSE_CELLS and 32 * cells < available_bytes():
            return HeldColumns(self.dense())
        return replace(self, gram=gram)


def _moments(block: Standardized, controls: Controls, centred: bool) -> Floats:
    """Return the columns' shifts, spreads and weighted lengths: whole, and in the span."""
    values = block.read()
    n, width = values.shape
    shift = np.full(n, 1 / n) @ values if centred else np.zeros(width)
    values -= shift
    spread = lengths(values)
    whole, in_span = np.zeros((2, width))
    if controls.span is not None and np.isfinite(spread).all():
        weighted = controls.weigh(values)
        whole, in_span = lengths(weighted), lengths(controls.span.T @ weighted)
    return np.array([shift, spread, whole, in_span])


def _moments_in_blocks(part: Standardized, shared: tuple[Controls, bool]) -> Floats:
    n, p = part.shape
    blocks = chunks(p, n, max(_CACHED_CELLS, _LEAST_MEASURED * n))
    return np.hstack([_moments(part.select(block), *shared) for block in blocks])


def _moments_of_calls(calls: Standardized, controls: Controls, centred: bool) -> Floats:
    """Do as `_moments`, from the weight of each kind of call, with nothing decoded."""
    n, p = calls.shape
    raw = calls.raw
    fill = np.zeros(p) if raw.fill is None else raw.fill
    values = np.vstack([np.tile([[0.0], [1.0], [2.0]], p), fill])
    offsets = sparse.csc_array((n, p)) if raw.offsets is None else raw.offsets.read().astype(float)
    counts = calls.tally(np.ones(n))
    shift = (np.sum(counts * values, axis=0) + np.ones(n) @ offsets) / n * centred

    def length(weights: Floats, tally: Floats) -> Floats:
        moved = weights @ offsets.power(2) + 2 * (fill - shift) * (weights @ offsets)
        return np.sqrt(np.maximum(np.sum(tally * (values - shift) ** 2, axis=0) + moved, 0))

    spread = whole = length(np.ones(n), counts)
    if controls.span is None:
        return np.array([shift, spread, *np.zeros((2, p))])
    weights = np.bincount(controls.rows, controls.weights, n).astype(float)
    if np.any(weights != 1):
        whole = length(weights, calls.tally(weights))
    span = controls.restore(controls.span).T * weights
    return np.array([shift, spread, whole, lengths(replace(calls, shift=shift).products(span))])


def _residual_sizes(part: Standardized, controls: Controls) -> Floats:
    """Return the residuals' lengths, and which columns are constant and which absorbed."""
    n, p = part.shape
    blocks = chunks(p, n, max(_CACHED_CELLS, _LEAST_MEASURED * n))
    return np.hstack([controls.residualize(part.select(block).read())[1:] for block in blocks])


def partial_out_blockwise(raw: CompactMatrix, controls: Controls) -> Partialled:
    """Measure what the controls leave of each column, without keeping it."""
    centred = not controls.residualize(np.ones((len(raw), 1)))[0].any()
    unchanged = Standardized.unchanged(raw)
    if raw.is_packed:
        shift, spread, whole, in_span = _moments_of_calls(unchanged, controls, centred)
    else:
        parts = unchanged.over_parts(_moments_in_blocks, (controls, centred))
        shift, spread, whole, in_span = np.hstack([found for _, found in parts])

    # Pythagoras spares forming the residuals, wherever enough is left to keep the digits.
    size = np.sqrt(np.maximum(whole**2 - in_span**2, 0))
    level = np.abs(shift) * np.sqrt(controls.weights.sum())
    doubtful = np.flatnonzero(~(size > _CANCELLED * whole + _LEAST_VARIATION * level))
    constant, absorbed = np.zeros((2, len(size)), bool)
    if len(doubtful):
        parts = unchanged.select(doubtful).over_parts(_residual_sizes, controls)
        found = np.hstack([found for _, found in parts])
        size[doubtful], constant[doubtful], absorbed[doubtful] = found
    source = replace(unchanged, shift=shift, lengths=spread)
    return Partialled(BlockwisePredictors(source, controls, (), size), size, constant, absorbed)
