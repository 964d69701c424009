"""The precision matrix that the node-wise lassos estimate, and how well it fits."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Floats, Ints


@dataclass(frozen=True)
class Precision:
    """A symmetric estimate: its diagonal is ``1 / zx``, and it is stored scaled to a unit one.

    Attributes
    ----------
    rows, columns, values : ndarray
        The edges: the nonzero entries above the diagonal.
    """

    zx: Floats
    rows: Ints
    columns: Ints
    values: Floats

    def dense(self) -> Floats:
        """Return the scaled matrix."""
        matrix = np.eye(len(self.zx))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = self.values
        return matrix

    def criterion(self, gram: Floats, nobs: int, log_det: float) -> float:
        """Return the BIC, given the log determinant of the scaled matrix."""
        entries = self.values / np.sqrt(self.zx[self.rows] * self.zx[self.columns])
        trace = 2 * entries @ gram[self.rows, self.columns] + np.sum(1 / self.zx)
        price = np.log(nobs) / nobs * len(self.values)
        return float(trace + np.log(self.zx).sum() - log_det + price)

    def log_det(self) -> float:
        """Return that determinant, or minus infinity if the matrix is not positive definite."""
        # Nodes without an edge add nothing.
        linked, slots = np.unique([self.rows, self.columns], return_inverse=True)
        rows, columns = slots.reshape(2, -1)
        block = Precision(self.zx[linked], rows, columns, self.values).dense()
        try:
            return float(2 * np.log(np.diag(np.linalg.cholesky(block.T))).sum())
        except np.linalg.LinAlgError:
            return -np.inf

    def log_det_ceiling(self) -> float:
        """Bound it cheaply: log(1 + a) <= a - a^2 / 2 + a^3 / 3 for each eigenvalue."""
        size = len(self.zx)
        upper = sparse.csr_array((self.values, (self.rows, self.columns)), shape=(size, size))
        triangles = (upper @ upper).multiply(upper).data.sum()
        return float(2 * triangles - self.values @ self.values)


def symmetrise(coef: sparse.csr_array, zx: Floats) -> Precision:
    """Of the two estimates of each entry, keep the smaller in size."""
    size = len(zx)
    rows, columns = np.repeat(np.arange(size), np.diff(coef.indptr)), coef.indices.astype(np.intp)
    entries, above = -coef.data / zx[rows], rows < columns
    pairs = np.minimum(rows, columns) * size + np.maximum(rows, columns)
    both, first, second = np.intersect1d(pairs[above], pairs[~above], True, return_indices=True)
    one, other = entries[above][first], entries[~above][second]
    rows, columns = np.divmod(both, size)
    smaller = np.where(np.abs(one) <= np.abs(other), one, other)
    return Precision(zx, rows, columns, smaller * np.sqrt(zx[rows] * zx[columns]))
