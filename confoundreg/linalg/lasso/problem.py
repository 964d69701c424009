"""What every lasso back end is given, and what it returns."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.columns import Columns


@dataclass(frozen=True)
class Nodewise:
    """Lassos of some columns, the nodes, on all the others.

    Attributes
    ----------
    coef : sparse array, nodes x columns
    zx, zz : ndarray
        Each residual's inner product with its own column, and with itself.
    converged : ndarray of bool
        Whether the solution met the KKT conditions.
    """

    coef: sparse.csr_array
    zx: Floats
    zz: Floats
    converged: Bools

    def __getitem__(self, which: Ints) -> "Nodewise":
        return Nodewise(self.coef[which], self.zx[which], self.zz[which], self.converged[which])

    def replaced(self, slots: Ints, others: "Nodewise") -> "Nodewise":
        """Put other fits in the place of some of these."""
        order = np.arange(len(self.zx))
        order[slots] = len(order) + np.arange(len(slots))
        return Nodewise.concatenate([self, others])[order]

    @staticmethod
    def concatenate(parts: list["Nodewise"]) -> "Nodewise":
        """Join the fits of consecutive blocks of nodes."""
        return Nodewise(
            sparse.csr_array(sparse.vstack([part.coef for part in parts], format="csr")),
            np.concatenate([part.zx for part in parts]),
            np.concatenate([part.zz for part in parts]),
            np.concatenate([part.converged for part in parts]),
        )


@dataclass(frozen=True)
class Exclusions:
    """Several lassos on one design, each with some columns that it may not use.

    Attributes
    ----------
    targets : ndarray, problems x rows
        The responses, of length 1 or less.
    penalties : ndarray
    excluded : list of ndarray
        For each problem, the positions of the excluded columns.
    start : sparse array, problems x columns, optional
        Coefficients to start from. Those of excluded columns are ignored.
    discounts : sparse array, problems x columns, optional
        The share of its penalty that a column is let off.
    """

    targets: Floats
    penalties: Floats
    excluded: list[Ints]
    start: sparse.csr_array | None = None
    discounts: sparse.csr_array | None = None


@dataclass(frozen=True)
class Solutions:
    """The coefficients and residuals of several lassos, as rows, and whether each converged."""

    coef: sparse.csr_array
    residuals: Floats
    converged: Bools

    def as_nodewise(self, own: Floats) -> Nodewise:
        """Describe lassos whose targets were some of the columns, given as rows."""
        zx = np.einsum("ij,ij->i", self.residuals, own)
        zz = np.einsum("ij,ij->i", self.residuals, self.residuals)
        return Nodewise(self.coef, zx, zz, self.converged)


class Path(Protocol):
    """One response's lasso, solved for ever smaller penalties from warm starts."""

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        """Return one row of coefficients, and whether it converged, for each penalty."""


class Solver(Protocol):
    """Minimises ``|y - Xb|^2 / 2 + penalty * sum_k weights_k |b_k|``, for y of unit length."""

    def path(
        self, columns: Columns, y: Floats, weights: Floats, held_out: Ints | None = None
    ) -> Path:
        """Start a path that ignores the rows `held_out`. An infinite weight excludes a column."""

    def nodewise(
        self, columns: Columns, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
    ) -> list[Nodewise]:
        """Fit the nodes once for each row of `penalties`, from the coefficients `start`."""

    def discounted(
        self, columns: Columns, nodes: Ints, penalties: Floats, discounts: sparse.csr_array
    ) -> Nodewise:
        """Fit each node with some columns let off a share of the penalty, or all of it."""

    def solve_excluding(self, columns: Columns, problems: Exclusions) -> Solutions:
        """Solve several lassos together, so that they share each pass over the design."""
