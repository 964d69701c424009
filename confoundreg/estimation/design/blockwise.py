"""Predictors that stay compact: the controls and the factors are removed as they are read."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from confoundreg._util.arrays import chunks, gram_matrix, lengths, subtract_product
from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.estimation.controls.projection import Controls
from confoundreg.estimation.design.predictors import PANEL_CELLS, Partialled, Shrunk
from confoundreg.estimation.design.shrinkage import Shrinkage
from confoundreg.matrix.columns import dense_if_crowded
from confoundreg.matrix.compact import CompactMatrix
from confoundreg.matrix.standardized import Standardized, over_blocks

_CACHED_CELLS = 2**18  # for blocks that are gone over several times
_CANCELLED = 0.03  # a column that keeps less of its length would lose digits in a shortcut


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

    def _forward(self, columns: Floats) -> Floats:
        """Return T times some columns."""
        x = self.controls.residualize(columns)[0]
        for transform in self.transforms:
            subtract_product(x, transform.basis * (1 - transform.kept), transform.basis.T @ x)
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

    def _gram_of_rows(self) -> Floats:
        """Find T B B' T', except that columns which T nearly removes are transformed first."""
        left = self.lengths / self.source.lengths / np.sqrt(self.controls.weights.max())
        delicate = left < _CANCELLED
        gram = self.source.select(np.flatnonzero(~delicate)).row_gram(PANEL_CELLS)
        largest = gram.max() or 1.0
        gram = self._forward(self._forward(gram / largest).T) * largest
        others = self._subset(np.flatnonzero(delicate))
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
        lost = np.einsum("i,ij,ij->j", 1 - transform.kept**2, coordinates, coordinates)
        size = np.sqrt(np.maximum(self.lengths**2 - lost, 0))
        shrunk = replace(self, transforms=(*self.transforms, transform), lengths=size)
        delicate = np.flatnonzero(size < _CANCELLED * self.lengths)
        for block in chunks(len(delicate), self.shape[0], PANEL_CELLS):
            size[delicate[block]] = lengths(shrunk.take(delicate[block]).T)
        return Shrunk(shrunk, size, coordinates)

    def as_columns(self, gram: Floats | None) -> "BlockwisePredictors":
        """Hand columns of unit length to the lassos."""
        return replace(self, gram=gram)


def partial_out_blockwise(raw: CompactMatrix, controls: Controls) -> Partialled:
    """Measure what the controls leave of each column, without keeping it."""
    n, p = raw.shape
    centred = not controls.residualize(np.ones((n, 1)))[0].any()
    unchanged = Standardized(raw, np.arange(p), np.zeros(p), np.ones(p), np.ones(p))
    shift, spread, size = np.zeros((3, p))
    constant, absorbed = np.empty((2, p), bool)

    def measure(block: slice) -> None:
        values = unchanged.select(block).read()
        _, size[block], constant[block], absorbed[block] = controls.residualize(values)
        if centred:
            shift[block] = np.full(n, 1 / n) @ values
            values -= shift[block]
        spread[block] = lengths(values)

    over_blocks(measure, (n, p), _CACHED_CELLS)
    source = replace(unchanged, shift=shift, lengths=spread)
    return Partialled(BlockwisePredictors(source, controls, (), size), size, constant, absorbed)
