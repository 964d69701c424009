"""The built-in back end: it feeds the compiled kernels, with or without a full Gram matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.columns import (
    Columns,
    HeldColumns,
    hold,
    single_precision_error,
    sparse_product,
)
from confoundreg.linalg.lasso import kernel, supports
from confoundreg.linalg.lasso.excluded import solve_excluding
from confoundreg.linalg.lasso.problem import Exclusions, Nodewise, Path, Solutions
from confoundreg.linalg.lasso.supports import (
    LIKELY,
    GramPath,
    Supports,
    largest,
    plain,
    solve_path,
    violations,
)

_MOST_SPARE = 1000  # columns held in case they enter; more take more memory than they save passes
_SPARE_CELLS = 2**25  # and their most numbers: 256 MiB


class _FoldPath:
    """Takes the held-out rows' share out of the Gram matrix, for those columns that may enter."""

    def __init__(self, columns: HeldColumns, y: Floats, weights: Floats, held_out: Ints) -> None:
        assert columns.gram is not None
        self._whole, self._rest, self._weights = columns.gram, columns.x[held_out], weights
        self._nobs, self._target = len(y), y @ columns.x - y[held_out] @ self._rest
        self._gram, self._ready = np.empty_like(columns.gram), np.zeros(len(weights), bool)
        self._coef, self._gradient = np.zeros(len(weights)), np.abs(self._target)

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        limits = penalties[:, None] * self._weights
        wanted = self._gradient > LIKELY * limits[-1]
        while True:
            new = np.flatnonzero(wanted & ~self._ready)
            self._gram[new] = self._whole[new] - self._rest[:, new].T @ self._rest
            self._ready[new] = True
            # The kernel reads no row of a column that it may not use.
            weights = np.where(self._ready, self._weights, np.inf)
            coef, converged = solve_path(
                self._gram, self._nobs, self._target, weights, penalties, self._coef
            )
            gradient = np.abs(self._target - sparse_product(coef, self._gram))
            if not violations(gradient, limits, coef)[:, ~self._ready].any():
                self._coef, self._gradient = coef[-1], gradient[-1]
                return coef, converged
            wanted = (gradient > LIKELY * limits).any(axis=0)


class _WorkingSetPath:
    """Solves on the likeliest columns, then checks all the others with one matrix product.

    Their values stay in the blocks in which they were read: joining long ones would copy them all.
    """

    def __init__(self, columns: Columns, y: Floats, weights: Floats) -> None:
        self._columns, self._y, self._weights = columns, y, weights
        self._pressure = np.abs(columns.products(y)) / weights
        self._members, self._coef = np.empty(0, np.intp), np.empty(0)
        self._blocks: list[Floats] = []
        self._gram = np.empty((0, 0))

    def _by_block(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Split the last axis, which runs over the members."""
        ends = np.cumsum([len(block) for block in self._blocks], dtype=np.intp)
        return np.split(values, ends, axis=-1)[:-1]

    def _keep(self, keep: Bools) -> None:
        self._members = self._members[keep]
        self._coef = self._coef[keep]
        self._gram = self._gram[np.ix_(keep, keep)]
        for place, own in enumerate(self._by_block(keep)):
            if not own.all():
                self._blocks[place] = self._blocks[place][own]

    def _add(self, new: Ints) -> None:
        rows = self._columns.take(new)
        self._blocks.append(rows)
        products = np.hstack([rows @ block.T for block in self._blocks])
        self._gram = np.block([[self._gram, products[:, : len(self._gram)].T], [products]])
        self._members = np.append(self._members, new)
        self._coef = np.append(self._coef, np.zeros(len(new)))

    def advance(self, penalties: Floats) -> tuple[Floats, Bools]:
        active = self._members[self._coef != 0]
        self._pressure[active] = np.inf
        most = max(_SPARE_CELLS // len(self._y), 100)
        spare = min(150 + 3 * len(active), _MOST_SPARE, most)
        wanted = largest(self._pressure, len(active) + spare)
        self._keep(np.isin(self._members, wanted))
        new = np.setdiff1d(wanted, self._members)
        for _ in range(supports.MAX_WORKING_SETS):
            self._add(new)
            members = self._members
            target = np.concatenate([block @ self._y for block in self._blocks])
            part, converged = solve_path(
                self._gram, len(self._y), target, self._weights[members], penalties, self._coef
            )
            fitted = sum(map(np.matmul, self._by_block(part), self._blocks))
            gradient = self._columns.products(self._y - fitted)
            np.abs(gradient, out=gradient)
            self._pressure = gradient[-1] / self._weights
            gradient[:, members] = 0
            broken = violations(gradient, penalties[:, None] * self._weights, part)
            if not broken.any():
                break
            urgency = self._pressure + penalties[0] * broken.any(axis=0)
            urgency[members] = -1
            room = min(100 + 2 * min(int(broken.any(axis=0).sum()), len(members)), most)
            new = np.setdiff1d(largest(urgency, room), members)
        coef = np.zeros((len(penalties), len(self._weights)))
        coef[:, members], self._coef = part, part[-1]
        return coef, converged & ~broken.any(axis=1)


def _nodewise_from_gram(
    gram: Floats,
    nobs: int,
    nodes: Ints,
    penalties: Floats,
    start: sparse.csr_array | None,
    discounts: sparse.csr_array | None = None,
) -> list[Nodewise]:
    found = Supports(len(penalties) + 1, len(nodes), min(len(gram), nobs + 1))
    if start is not None:
        found.start_from(np.diff(start.indptr), start.indices, start.data)
    weights = np.ones((len(nodes), len(gram))) if discounts is None else 1 - discounts.toarray()
    weights[np.arange(len(nodes)), nodes] = np.inf
    products, converged = found.solve(gram, gram[nodes], weights, penalties)
    zx = gram[nodes, nodes] - products[..., 0]
    zz = zx - products[..., 1]
    return [
        Nodewise(found.matrix(step + 1, len(gram)), zx[step], zz[step], converged[step])
        for step in range(len(penalties))
    ]


def _nodewise_by_screening(columns: HeldColumns, nodes: Ints, penalties: Floats) -> Nodewise:
    rows = plain(columns.rows)
    p, n = rows.shape
    found = Supports(1, len(nodes), min(p, n + 1))
    residuals = rows[nodes]
    converged = np.ones(len(nodes), bool)
    margin = single_precision_error(n)
    screen = np.empty((len(nodes), p), np.float32)
    pending = np.arange(len(nodes))
    for _ in range(supports.MAX_WORKING_SETS):
        gradients = screen[: len(pending)]
        np.matmul(residuals[pending].astype(np.float32), columns.single.T, out=gradients)
        kernel.refine_nodewise(
            rows,
            np.array(nodes, np.intp),
            plain(penalties),
            pending,
            gradients,
            margin,
            found.sizes[0],
            found.active[0],
            found.coef[0],
            residuals,
            converged,
            supports.MAX_ROUNDS,
        )
        pending = -1 - pending[pending < 0]
        if not len(pending):
            break
    converged[pending] = False
    zx = np.einsum("ij,ij->i", residuals, rows[nodes])
    return Nodewise(found.matrix(0, p), zx, np.einsum("ij,ij->i", residuals, residuals), converged)


def _nodewise_by_passes(
    columns: Columns, nodes: Ints, penalties: Floats, discounts: sparse.csr_array | None = None
) -> Nodewise:
    own = columns.take(nodes)
    found = solve_excluding(
        columns, Exclusions(own, penalties, list(nodes[:, None]), None, discounts)
    )
    return found.as_nodewise(own)


class NativeSolver:
    """The compiled active-set solver. See `Solver` for the methods."""

    def path(
        self, columns: Columns, y: Floats, weights: Floats, held_out: Ints | None = None
    ) -> Path:
        """Start a path. Holding rows out needs the Gram matrix."""
        if held_out is not None:
            return _FoldPath(hold(columns), y, weights, held_out)
        if columns.gram is None:
            return _WorkingSetPath(columns, y, weights)
        return GramPath(columns.gram, len(y), columns.products(y), weights)

    def nodewise(
        self, columns: Columns, nodes: Ints, penalties: Floats, start: sparse.csr_array | None
    ) -> list[Nodewise]:
        """Fit a block of nodes."""
        if columns.gram is not None:
            return _nodewise_from_gram(columns.gram, columns.shape[0], nodes, penalties, start)
        if isinstance(columns, HeldColumns):
            return [_nodewise_by_screening(columns, nodes, row) for row in penalties]
        return [_nodewise_by_passes(columns, nodes, row) for row in penalties]

    def discounted(
        self, columns: Columns, nodes: Ints, penalties: Floats, discounts: sparse.csr_array
    ) -> Nodewise:
        """Fit a block of nodes, each with its own penalty weights."""
        if columns.gram is None:
            return _nodewise_by_passes(columns, nodes, penalties, discounts)
        n = columns.shape[0]
        return _nodewise_from_gram(columns.gram, n, nodes, penalties[None], None, discounts)[0]

    def solve_excluding(self, columns: Columns, problems: Exclusions) -> Solutions:
        """Solve several lassos together."""
        return solve_excluding(columns, problems)
