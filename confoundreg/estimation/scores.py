"""The score vectors z_j along which each coefficient is corrected. No response is involved."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.design import Design
from confoundreg.estimation.doubly import fit_doubly
from confoundreg.estimation.nodewise import fit_nodewise, search_constant
from confoundreg.estimation.settings import Settings, penalty_rate
from confoundreg.exceptions import DataError, OptionError
from confoundreg.lasso.problem import Columns, Nodewise, Solver
from confoundreg.parallel import Workers


@dataclass(frozen=True)
class Scores:
    """One vector for each tested column, on the scale of the unit-length columns.

    Node-wise residuals are kept as their sparse coefficients, and rebuilt in blocks on demand.

    Attributes
    ----------
    nodes : ndarray
        Positions of the tested columns among the usable ones.
    zx, zz : ndarray
        Each vector's inner product with its own column, and with itself.
    penalties : ndarray
        The lambda_j, in the user's units.
    """

    columns: Columns
    nodes: Ints
    nodewise: Nodewise
    zx: Floats
    zz: Floats
    penalties: Floats
    constant: float | None
    explicit: Floats | None = None

    def combine(self, per_column: Floats) -> Floats:
        """Turn X'A into Z'A."""
        product = self.nodewise.coef @ per_column
        return np.subtract(self.own(per_column), product, out=product)

    def own(self, per_column: Floats) -> Floats:
        """Keep the rows of the tested columns, with no copy if that is all of them."""
        return per_column if len(self.nodes) == len(per_column) else per_column[self.nodes]

    def inner(self, vector: Floats) -> Floats:
        """Return Z'v."""
        if self.explicit is not None:
            return vector @ self.explicit
        return self.combine(vector @ self.columns.x)

    def vectors(self, which: Ints) -> Floats:
        """Return some of the vectors, as rows."""
        if self.explicit is not None:
            return self.explicit.T[which]
        rows = self.columns.rows
        return rows[self.nodes[which]] - self.nodewise.coef[which] @ rows


def fit_scores(design: Design, settings: Settings, solver: Solver, workers: Workers) -> Scores:
    """Run the node-wise lassos of the tested columns."""
    columns, usable = design.debiasing.columns, design.usable
    n, p = columns.x.shape
    nodes = np.flatnonzero(np.isin(usable, settings.terms))
    if not len(nodes):
        raise DataError(
            "None of the terms can be tested: each is constant, a copy of an earlier column, or "
            "absorbed by the controls or the factors."
        )
    if design.spectrum is not None:
        assert settings.rho is not None and settings.folds is not None
        fit, z, penalties = fit_doubly(
            solver, design.spectrum, nodes, settings.rho, settings.folds, workers
        )
        zx, zz = np.einsum("ij,ij->j", z, columns.x[:, nodes]), np.einsum("ij,ij->j", z, z)
        penalties = penalties * design.units[nodes] / np.sqrt(n)
        return Scores(columns, nodes, fit, zx, zz, penalties, None, z)

    spread = design.debiasing.lengths[nodes] / np.sqrt(n)
    constant = settings.nodewise_constant
    if settings.nodewise_penalty is None and constant is None:
        constant, fit = search_constant(solver, columns, workers)
        fit = Nodewise(fit.coef[nodes], fit.zx[nodes], fit.zz[nodes], fit.certified[nodes])
        levels = np.full(len(nodes), constant * penalty_rate(n, p))
    else:
        levels = np.full(len(nodes), (constant or 0) * penalty_rate(n, p))
        if settings.nodewise_penalty is not None:
            levels = settings.nodewise_penalty[usable[nodes]] / spread
        if not np.all(levels >= 1e-5):
            raise OptionError(
                "The node-wise penalty must be given for every tested column, and be at least "
                "1e-5 of the column's standard deviation."
            )
        (fit,) = fit_nodewise(solver, columns, nodes, levels[None], workers)
    return Scores(columns, nodes, fit, fit.zx, fit.zz, levels * spread, constant)
