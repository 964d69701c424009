"""How the lassos read a design, so that it need never be held as one float64 array."""

from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from confoundreg._util.typing import Floats, Ints
from confoundreg.linalg.arrays import chunks

_CACHED = 2**15  # cells that are transposed at once
_FEW_VECTORS = 64  # BLAS multiplies so many in the time of a transposed copy
_SMALL = 2**22  # cells: a transposed copy of these takes only 32 MiB
_PRODUCTS = 2**23  # the most inner products that a screen holds at once: 32 MiB
_CROWDED = 0.1  # share of nonzero entries; BLAS does about ten terms for a sparse product's one


class Matrix(Protocol):
    """An n x p matrix X. Vectors of length n go in and come out as rows."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    def take(self, which: Ints) -> Floats:
        """Return a copy of some columns, as rows."""

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors @ X``."""

    def combine(self, coef: Floats | sparse.csr_array) -> Floats:
        """Return ``coef @ X'``: one linear combination of the columns for each row of `coef`."""

    def dense(self) -> Floats:
        """Return the whole of X, for the steps that cannot do without it."""


class Columns(Matrix, Protocol):
    """A design whose columns have unit length."""

    @property
    def gram(self) -> Floats | None:
        """X'X, if that is affordable."""

    def exceeding(self, vectors: Floats, floors: Floats) -> sparse.csr_array:
        """Bound ``|vectors @ X|`` closely from above, wherever it reaches its row's floor."""


def sparse_product(coef: Floats, rows: Floats) -> Floats:
    """Return ``coef @ rows``, reading only the rows that have a nonzero coefficient."""
    used = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
    return coef[..., used] @ rows[used]


def dense_if_crowded(coef: Floats | sparse.sparray) -> Floats | sparse.sparray:
    """Turn sparse coefficients into an array, if they are so many that BLAS is faster."""
    if isinstance(coef, np.ndarray) or coef.nnz <= _CROWDED * coef.shape[0] * coef.shape[1]:
        return coef
    return coef.toarray()


def single_precision_error(n: int) -> float:
    """Return the worst rounding error of a float32 product of two vectors of length 1 or less."""
    return (n + 3) * float(np.finfo(np.float32).eps) / 2


class HeldMatrix:
    """A `Matrix` that is held as an array."""

    def __init__(self, x: Floats) -> None:
        self.x = x

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.x.shape[0], self.x.shape[1]

    @cached_property
    def rows(self) -> Floats:
        """The transpose, with each column contiguous."""
        return np.ascontiguousarray(self.x.T)

    def take(self, which: Ints) -> Floats:
        """Return a copy of some columns, as rows."""
        return self.x.T[which]

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors @ X``."""
        return vectors @ self.x

    def combine(self, coef: Floats | sparse.csr_array) -> Floats:
        """Return ``coef @ X'``."""
        coef = dense_if_crowded(coef)
        return coef @ self.rows if sparse.issparse(coef) else coef @ self.x.T

    def dense(self) -> Floats:
        """Return the array itself."""
        return self.x


class HeldColumns(HeldMatrix):
    """`Columns` that are held as an array."""

    def __init__(self, x: Floats, gram: Floats | None = None) -> None:
        super().__init__(x)
        self.gram = gram

    @cached_property
    def sums(self) -> Floats:
        """The sum of each column."""
        return np.ones(len(self.x)) @ self.x

    @cached_property
    def single(self) -> NDArray[np.float32]:
        """`rows` in single precision, for screening."""
        return self.rows.astype(np.float32)

    @property
    def _is_by_row(self) -> bool:
        """Whether a few columns are not worth the transposed copy that `rows` would make."""
        return self.x.size > _SMALL and self.x.flags.c_contiguous and "rows" not in vars(self)

    def take(self, which: Ints) -> Floats:
        """Return a copy of some columns, as rows."""
        if not self._is_by_row:
            return self.rows[which]
        taken = np.empty((len(which), len(self.x)))
        for block in chunks(len(self.x), len(which), _CACHED):
            taken[:, block] = self.x[block].take(which, axis=1).T
        return taken

    def combine(self, coef: Floats | sparse.csr_array) -> Floats:
        """Return ``coef @ X'``."""
        if self._is_by_row and not isinstance(coef, np.ndarray) and coef.shape[0] <= _FEW_VECTORS:
            coef = coef.toarray()
        return super().combine(coef)

    def exceeding(self, vectors: Floats, floors: Floats) -> sparse.csr_array:
        """Screen the products in single precision, and add the worst that rounding can hide."""
        n, p = self.shape
        margins = single_precision_error(n) * np.linalg.norm(vectors, axis=1)
        parts = [sparse.csr_array((0, p))]
        for block in chunks(len(vectors), p, _PRODUCTS):
            sizes = np.abs(vectors[block].astype(np.float32) @ self.single.T)
            rows, columns = np.nonzero(sizes >= (floors[block] - margins[block])[:, None])
            bounds = sizes[rows, columns] + margins[block][rows]
            parts.append(sparse.csr_array((bounds, (rows, columns)), shape=sizes.shape))
        return sparse.csr_array(sparse.vstack(parts, format="csr"))

    def __reduce__(self) -> tuple[type, tuple[Floats, Floats | None]]:
        # A remote worker rebuilds the cached copies faster than it could receive them.
        return HeldColumns, (self.x, self.gram)


def gram_among(columns: Columns, which: Ints) -> Floats:
    """Return X'X for a few of the columns."""
    if columns.gram is not None:
        return columns.gram.take(which, axis=0).take(which, axis=1)
    rows = columns.take(which)
    return rows @ rows.T


def hold(columns: Columns) -> HeldColumns:
    """Return the same columns as an array, with no copy if they are one already."""
    if isinstance(columns, HeldColumns):
        return columns
    return HeldColumns(columns.dense(), columns.gram)
