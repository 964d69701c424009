"""Several lassos at once, each with a group of columns barred."""

from functools import partial

import numpy as np
from scipy import sparse

from confoundreg._typing import Floats, Ints
from confoundreg.lasso import supports
from confoundreg.lasso.columns import Columns
from confoundreg.lasso.problem import Barred, Solutions
from confoundreg.lasso.supports import LIKELY, largest, solve_path
from confoundreg.parallel import in_threads

_ENTRANTS = 48  # new members of a working set, beyond as many as are active
_COLUMNS_PER_ENTRANT = 4000  # the dearer a pass, the more entrants it pays to try
_ADJACENT = 20  # on each side
_FEW = 8
_PER_PASS = 512  # the most lassos that share a pass


class _Lasso:
    """One problem, with its solution on the columns that it has been offered so far."""

    def __init__(self, problems: Barred, index: int) -> None:
        self.target, self.penalty = problems.targets[index], problems.penalties[index]
        self.barred = problems.barred[index]
        self.support, self.coef = np.empty(0, np.intp), np.empty(0)
        if problems.start is not None:
            start, stop = problems.start.indptr[index : index + 2]
            used = problems.start.indices[start:stop].astype(np.intp)
            values = problems.start.data[start:stop]
            allowed = ~np.isin(used, self.barred) & (values != 0)
            self.support, self.coef = used[allowed], values[allowed]
        self.members = np.sort(self.support)
        self.residual = self.target
        self.certified = False

    def offer_adjacent(self, width: int) -> None:
        """Add the columns next to the barred ones, which in ordered data often saves a pass."""
        adjacent = (self.barred[:, None] + np.arange(-_ADJACENT, _ADJACENT + 1)).clip(0, width - 1)
        self.members = np.union1d(self.members, np.setdiff1d(adjacent, self.barred))

    def widen(self, candidates: Ints, gradients: Floats, entrants: int) -> bool:
        """Add the likeliest columns, and say whether the lasso must be solved again."""
        new = ~np.isin(candidates, np.concatenate([self.members, self.barred]))
        if not np.any(gradients[new] > self.penalty):
            return False
        likeliest = largest(gradients[new], entrants + len(self.support))
        self.members = np.union1d(self.members, candidates[new][likeliest])
        return True

    def solve(self, offered: Ints, gram: Floats, products: Floats) -> None:
        """Solve on some columns, which include the support, given their X'X and X'y."""
        self.members, self.certified = offered, True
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


def _solve_together(columns: Columns, lassos: list[_Lasso]) -> None:
    """Solve lassos of one target on the union of their working sets."""
    offered = np.unique(np.concatenate([lasso.members for lasso in lassos]))
    rows, target = columns.take(offered), lassos[0].target
    gram, products = rows @ rows.T, rows @ target
    in_threads(lambda lasso: lasso.solve(offered, gram, products), lassos)
    coef = np.zeros((len(lassos), len(offered)))
    for own, lasso in zip(coef, lassos, strict=True):
        own[np.searchsorted(offered, lasso.support)] = lasso.coef
    for fitted, lasso in zip(coef @ rows, lassos, strict=True):
        lasso.residual = target - fitted


def _solve_on_members(columns: Columns, lassos: list[_Lasso]) -> None:
    """Solve each on its working set. Those of one target may share a Gram matrix."""
    by_target: dict[bytes, list[_Lasso]] = {}
    for lasso in lassos:
        by_target.setdefault(lasso.target.tobytes(), []).append(lasso)
    batches = []
    for batch in by_target.values():
        union = np.unique(np.concatenate([lasso.members for lasso in batch]))
        if len(union) ** 2 > sum(len(lasso.members) ** 2 for lasso in batch):
            batches += [[lasso] for lasso in batch]
        elif len(batch) > _FEW:
            _solve_together(columns, batch)  # it has work enough for every thread
        else:
            batches.append(batch)
    in_threads(partial(_solve_together, columns), batches)


def _solve_by_passes(columns: Columns, lassos: list[_Lasso]) -> None:
    """Alternate between one pass over the design and a solution on each working set."""
    p, pending = columns.shape[1], lassos
    entrants = _ENTRANTS + p // _COLUMNS_PER_ENTRANT
    for lasso in lassos:
        lasso.offer_adjacent(p)
    _solve_on_members(columns, lassos)
    for _ in range(supports.MAX_WORKING_SETS):
        residuals = np.array([lasso.residual for lasso in pending])
        near = columns.exceeding(residuals, LIKELY * np.array([one.penalty for one in pending]))
        spans = zip(pending, near.indptr[:-1], near.indptr[1:], strict=True)
        pending = [
            one for one, a, b in spans if one.widen(near.indices[a:b], near.data[a:b], entrants)
        ]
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
        residuals = problems.targets - columns.combine(_coefficients(lassos, p))
    else:
        for start in range(0, len(lassos), _PER_PASS):
            _solve_by_passes(columns, lassos[start : start + _PER_PASS])
        residuals = np.array([lasso.residual for lasso in lassos]).reshape(problems.targets.shape)
    certified = np.array([lasso.certified for lasso in lassos], bool)
    return Solutions(_coefficients(lassos, p), residuals, certified)
