"""What every lasso back end is given, and what it returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from confoundreg._typing import Bools, Floats, Ints


def sparse_product(coef: Floats, rows: Floats) -> Floats:
    """Return ``coef @ rows``, reading only the rows that have a nonzero coefficient."""
    used = np.flatnonzero(coef.any(axis=0))
    return coef[:, used] @ rows[used]


@dataclass(frozen=True)
class Columns:
    """A design whose columns have unit length, with its Gram matrix if that is affordable."""

    x: Floats
    gram: Floats | None = None

    @cached_property
    def rows(self) -> Floats:
        """The transpose, with each column contiguous."""
        return np.ascontiguousarray(self.x.T)

    @cached_property
    def sums(self) -> Floats:
        """The sum of each column."""
        return np.ones(len(self.x)) @ self.x

    @cached_property
    def single(self) -> NDArray[np.float32]:
        """`rows` in single precision, for screening."""
        return self.rows.astype(np.float32)

    def __reduce__(self) -> tuple[type, tuple[Floats, Floats | None]]:
        # A remote worker rebuilds the cached copies faster than it could receive them.
        return Columns, (self.x, self.gram)


@dataclass(frozen=True)
class Nodewise:
    """Lassos of some columns, the nodes, on all the others.

    Attributes
    ----------
    coef : sparse array, nodes x columns
    zx, zz : ndarray
        Each residual's inner product with its own column, and with itself.
    certified : ndarray of bool
        Whether the solution met the KKT conditions.
    """

    coef: sparse.csr_array
    zx: Floats
    zz: Floats
    certified: Bools

    @staticmethod
    def concatenate(parts: list["Nodewise"]) -> "Nodewise":
        """Join the fits of consecutive blocks of nodes."""
        return Nodewise(
            sparse.csr_array(sparse.vstack([part.coef for part in parts], format="csr")),
            np.concatenate([part.zx for part in parts]),
            np.concatenate([part.zz for part in parts]),
            np.concatenate([part.certified for part in parts]),
        )


class Path(Protocol):
    """One response's lasso, solved for ever smaller penalties from warm starts."""

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        """Return one row of coefficients, and one certificate, for each penalty."""


class Solver(Protocol):
    """Minimises ``|y - Xb|^2 / 2 + penalty * sum_k weights_k |b_k|``, for y of unit length."""

    def path(
        self, columns: Columns, y: Floats, weights: Floats, held_out: Ints | None = None
    ) -> Path:
        """Start a path that ignores the rows `held_out`. An infinite weight bars a column."""

    def nodewise(
        self, columns: Columns, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
    ) -> list[Nodewise]:
        """Fit the nodes once for each row of `penalties`, from the coefficients `start`."""
