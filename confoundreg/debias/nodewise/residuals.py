"""The node-wise residuals z_j as a fit holds them, and which kind each column gets."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.neighbours import least_correlation
from confoundreg.debias.nodewise.doubly import fit_doubly
from confoundreg.debias.nodewise.exact import exact_residuals
from confoundreg.debias.nodewise.lassos import fit_nodewise, search_constant
from confoundreg.debias.nodewise.orthogonal import Closeness, close_coefficients, find_term_columns
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.design import Design
from confoundreg.exceptions import OptionError
from confoundreg.inference.tails import Profiles, is_rare, make_profiles
from confoundreg.linalg.arrays import CHUNK, chunks
from confoundreg.linalg.columns import Columns, dense_if_crowded
from confoundreg.linalg.lasso import get_solver, penalty_rate
from confoundreg.linalg.lasso.problem import Nodewise, Solver

_FEW = 0.1  # with up to this share of the columns tested, a pass over all of them is wasteful


@dataclass(frozen=True, kw_only=True)
class NodewiseResiduals:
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
    constant : float or None
        The constant c that they share, if they share one.
    exact : ndarray of bool
        The vectors that are least-squares residuals, and not a lasso's.
    explicit : ndarray or None
        The vectors as columns, where they are not node-wise residuals.
    """

    columns: Columns
    nodes: Ints
    lassos: Nodewise
    zx: Floats
    zz: Floats
    penalties: Floats
    constant: float | None
    exact: Bools
    explicit: Floats | None = None
    _derived: dict[str, Any] = field(default_factory=dict)

    def on(self, columns: Columns) -> "NodewiseResiduals":
        """Return these on another copy of their columns, sharing what is derived of them."""
        return replace(self, columns=columns)

    @property
    def few(self) -> bool:
        """Whether building the vectors is cheaper than a pass over all the columns."""
        return len(self.nodes) <= _FEW * self.columns.shape[1]

    @property
    def profiles(self) -> Profiles:
        """How each vector spreads over the rows, for the empirical tails."""
        if "profiles" not in self._derived:
            parts = [make_profiles(np.empty((0, 1)), np.empty(0, bool))]
            for block, vectors in self.blocks():
                parts.append(make_profiles(vectors, is_rare(self.columns.take(self.nodes[block]))))
            self._derived["profiles"] = Profiles.concatenate(parts)
        return self._derived["profiles"]

    @property
    def close(self) -> sparse.csr_array:
        """The node-wise coefficients of each column's close neighbours."""
        if "close" not in self._derived:
            close = close_coefficients(self.columns, self.nodes, self.lassos, ~self.exact)
            self._derived["close"] = close
        return self._derived["close"]

    def combine(self, per_column: Floats) -> Floats:
        """Turn X'A into Z'A."""
        product = dense_if_crowded(self.lassos.coef) @ per_column
        return np.subtract(self.own(per_column), product, out=product)

    def own(self, per_column: Floats) -> Floats:
        """Keep the rows of the tested columns, with no copy if that is all of them."""
        return per_column if len(self.nodes) == len(per_column) else per_column[self.nodes]

    def inner(self, vector: Floats) -> Floats:
        """Return Z'v."""
        if self.explicit is None and not self.few:
            return self.combine(self.columns.products(vector))
        products = np.empty(len(self.nodes))
        for block, vectors in self.blocks():
            products[block] = vectors @ vector
        return products

    def vectors(self, which: Ints) -> Floats:
        """Return some of the vectors, as rows."""
        if self.explicit is not None:
            return self.explicit.T[which]
        own = self.columns.take(self.nodes[which])
        own -= self.columns.combine(self.lassos.coef[which])
        return own

    def nearest(self, slot: int) -> tuple[int, float]:
        """Return the column most correlated with a tested one, among those that its lasso used.

        Then the absolute correlation, which is 0 if the lasso used none.
        """
        coef = self.lassos.coef
        columns = self.columns
        node = self.nodes[slot]
        used = coef.indices[coef.indptr[slot] : coef.indptr[slot + 1]]
        if not len(used):
            return int(node), 0.0
        if columns.gram is None:
            correlations = np.abs(columns.take(used) @ columns.take(np.array([node]))[0])
        else:
            correlations = np.abs(columns.gram[node, used])
        return int(used[correlations.argmax()]), float(correlations.max())

    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield all the vectors, a few at a time, with their positions."""
        everything = np.arange(len(self.nodes))
        n, p = self.columns.shape
        # A block may read every column, so even a very tall design needs several to a block.
        for block in chunks(len(everything), n, max(CHUNK, n * min(p // 16, 32))):
            yield everything[block], self.vectors(everything[block])


def _from_nodewise(
    columns: Columns,
    nodes: Ints,
    fit: Nodewise,
    penalties: Floats,
    constant: float | None,
    exact: Bools,
) -> NodewiseResiduals:
    return NodewiseResiduals(
        columns=columns,
        nodes=nodes,
        lassos=fit,
        zx=fit.zx,
        zz=fit.zz,
        penalties=penalties,
        constant=constant,
        exact=exact,
    )


def no_residuals(design: Design, settings: Settings) -> NodewiseResiduals:
    """Return the node-wise residuals of no column at all."""
    columns = design.debiasing.columns
    nothing = np.empty(0)
    fit = Nodewise(sparse.csr_array((0, columns.shape[1])), nothing, nothing, np.empty(0, bool))
    return _from_nodewise(
        columns, np.empty(0, np.intp), fit, nothing, settings.nodewise_constant, np.empty(0, bool)
    )


def _fit_orthogonal(
    solver: Solver, design: Design, nodes: Ints, levels: Floats, workers: Workers
) -> tuple[Bools, Nodewise]:
    """Take exact residuals where tall data allow, and leave close neighbours free elsewhere."""
    columns = design.debiasing.columns
    exact = np.zeros(len(nodes), bool)
    fits = []
    if design.is_tall:
        exact, fit = exact_residuals(design, nodes)
        fits.append(fit)
    if not exact.all():
        floor = least_correlation(design.df_distinct, columns.shape[1])
        closeness = Closeness(floor, find_term_columns(design, nodes[~exact]))
        fits += fit_nodewise(
            solver, columns, nodes[~exact], levels[None, ~exact], workers, closeness=closeness
        )
    places = np.argsort(np.argsort(~exact, kind="stable"))
    return exact, Nodewise.concatenate(fits)[places]


def nodewise_residuals(
    design: Design, nodes: Ints, settings: Settings, workers: Workers
) -> NodewiseResiduals:
    """Run the node-wise lassos of some of the usable columns."""
    columns = design.debiasing.columns
    solver = get_solver(settings.solver)
    n, p = columns.shape
    deviations = design.debiasing.lengths[nodes] / np.sqrt(n)
    constant = settings.nodewise_constant
    exact = np.zeros(len(nodes), bool)
    if settings.nodewise_penalty is None and constant is None:
        constant, fit = search_constant(solver, columns, workers)
        fit = fit[nodes]
        levels = np.full(len(nodes), constant * penalty_rate(n - design.n_repeats, p))
    else:
        levels = np.full(len(nodes), (constant or 0) * penalty_rate(n - design.n_repeats, p))
        if settings.nodewise_penalty is not None:
            levels = settings.nodewise_penalty[design.usable[nodes]] / deviations
        if not np.all(levels >= 1e-5):
            raise OptionError(
                "The node-wise penalty must be given for every tested column, and be at least "
                "1e-5 of the column's standard deviation."
            )
        if settings.orthogonal:
            exact, fit = _fit_orthogonal(solver, design, nodes, levels, workers)
        else:
            (fit,) = fit_nodewise(solver, columns, nodes, levels[None], workers)
    return _from_nodewise(columns, nodes, fit, levels * deviations, constant, exact)


def doubly_debiased_residuals(
    design: Design, nodes: Ints, settings: Settings, workers: Workers
) -> NodewiseResiduals:
    """Find the vectors F_j z_j of the doubly debiased lasso."""
    assert settings.rho is not None and settings.folds is not None
    columns = design.debiasing.columns
    folds = settings.folds[design.controls.rows]
    x = columns.dense() * (design.debiasing.lengths / design.units)
    fit, z, penalties = fit_doubly(
        get_solver(settings.solver), x, design.df_null, nodes, settings.rho, folds, workers
    )
    return NodewiseResiduals(
        columns=columns,
        nodes=nodes,
        lassos=fit,
        zx=np.einsum("ij,ji->j", z, columns.take(nodes)),
        zz=np.einsum("ij,ij->j", z, z),
        penalties=penalties * design.units[nodes] / np.sqrt(design.nobs),
        constant=None,
        exact=np.zeros(len(nodes), bool),
        explicit=z,
    )
