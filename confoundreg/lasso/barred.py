"""Several lassos at once, each with a group of columns barred."""

import numpy as np
from scipy import sparse

from confoundreg._typing import Floats, Ints
from confoundreg.lasso import supports
from confoundreg.lasso.columns import Columns
from confoundreg.lasso.problem import Barred, Solutions
from confoundreg.lasso.supports import LIKELY, solve_path

_ENTRANTS = 48  # new members of a working set, beyond as many as are active


class _Lasso:
    """One problem, with its solution on the columns that it has been offered so far."""

    def __init__(self, problems: Barred, index: int) -> None:
        self.target, self.penalty = problems.targets[index], problems.penalties[index]
        self.barred = problems.barred[index]
        self.support, self.coef = np.empty(0, np.intp), np.empty(0)
        if problems.start is not None:
            start, stop = problems.start.indptr[index : index + 2]
            used = problems.start.indices[start:stop].astype(np.intp)
            allowed = ~np.isin(used, self.barred)
            self.support, self.coef = used[allowed], problems.start.data[start:stop][allowed]
        self.members = np.sort(self.support)
        self.solved = self.certified = False

    def widen(self, candidates: Ints, gradients: Floats) -> bool:
        """Add the likeliest columns, and say whether the lasso must be solved again."""
        new = ~np.isin(candidates, np.concatenate([self.members, self.barred]))
        if self.solved and not np.any(gradients[new] > self.penalty):
            return False
        likeliest = np.argsort(-gradients[new], kind="stable")[: _ENTRANTS + len(self.support)]
        self.members = np.union1d(self.members, candidates[new][likeliest])
        return True

    def solve(self, offered: Ints, gram: Floats, products: Floats) -> None:
        """Solve on some columns, which include the support, given their X'X and X'y."""
        self.members, self.solved, self.certified = offered, True, True
        weights = np.where(np.isin(offered, self.barred), np.inf, 1.0)
        if not np.isfinite(weights).any():
            return
        start = np.zeros(len(offered))
        start[np.searchsorted(offered, self.support)] = self.coef
        penalties = np.array([self.penalty])
        coef, certified = solve_path(gram, len(self.target), products, weights, penalties, start)
        self.support, self.coef = offered[coef[0] != 0], coef[0][coef[0] != 0]
        self.certified = bool(certified[0])


def _coefficients(lassos: list[_Lasso], width: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(len(lasso.support) for lasso in lassos)])
    values = np.concatenate([np.empty(0), *(lasso.coef for lasso in lassos)])
    used = np.concatenate([np.empty(0, np.intp), *(lasso.support for lasso in lassos)])
    return sparse.csr_array((values, used, starts), shape=(len(lassos), width))


def _solve_on_members(columns: Columns, lassos: list[_Lasso]) -> None:
    """Solve each on its working set, or on the union of the sets if one Gram matrix is cheaper."""
    union = np.unique(np.concatenate([lasso.members for lasso in lassos]))
    if len(union) ** 2 <= sum(len(lasso.members) ** 2 for lasso in lassos):
        batches = [(union, lassos)]
    else:
        batches = [(lasso.members, [lasso]) for lasso in lassos]
    for offered, batch in batches:
        rows = columns.take(offered)
        gram, products = rows @ rows.T, np.array([lasso.target for lasso in batch]) @ rows.T
        for lasso, own in zip(batch, products, strict=True):
            lasso.solve(offered, gram, own)


def _solve_by_passes(columns: Columns, lassos: list[_Lasso]) -> None:
    """Alternate between one pass over the design and a solution on each working set."""
    pending = lassos
    for _ in range(supports.MAX_WORKING_SETS):
        residuals = np.array([lasso.target for lasso in pending])
        residuals -= columns.combine(_coefficients(pending, columns.shape[1]))
        near = columns.exceeding(residuals, LIKELY * np.array([one.penalty for one in pending]))
        spans = zip(pending, near.indptr[:-1], near.indptr[1:], strict=True)
        pending = [one for one, a, b in spans if one.widen(near.indices[a:b], near.data[a:b])]
        if not pending:
            return
        _solve_on_members(columns, pending)
    for lasso in pending:
        lasso.certified = False


def solve_barred(columns: Columns, problems: Barred) -> Solutions:
    """Solve every problem exactly. See `Solver.solve_barred`."""
    p = columns.shape[1]
    lassos = [_Lasso(problems, index) for index in range(len(problems.targets))]
    if columns.gram is not None:
        for lasso, products in zip(lassos, columns.products(problems.targets), strict=True):
            lasso.solve(np.arange(p), columns.gram, products)
    elif lassos:
        _solve_by_passes(columns, lassos)
    coef = _coefficients(lassos, p)
    certified = np.array([lasso.certified for lasso in lassos], bool)
    return Solutions(coef, problems.targets - columns.combine(coef), certified)
