"""Several lassos at once, each with a group of columns excluded."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from confoundreg._util.parallel import in_threads
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.columns import Columns
from confoundreg.linalg.lasso import supports
from confoundreg.linalg.lasso.problem import Exclusions, Solutions
from confoundreg.linalg.lasso.supports import LIKELY, largest, solve_path, violations

_ENTRANTS = 48  # new members of a working set, beyond those that the suspects call for
_COLUMNS_PER_ENTRANT = 4000  # the dearer a pass, the more entrants it pays to try
_ADJACENT = 20  # on each side
_PER_PASS = 512  # the most lassos that share a pass


def _outside(columns: Ints, *groups: Ints) -> Bools:
    """Mark the columns that are in none of the groups. `np.isin` is far slower on short arrays."""
    members = np.sort(np.concatenate([*groups, [-1]]))
    return np.asarray(members[np.searchsorted(members, columns, "right") - 1] != columns)


def _row(matrix: sparse.csr_array | None, index: int) -> tuple[Ints, Floats]:
    """Return the positions and the values of one row's entries."""
    if matrix is None:
        return np.empty(0, np.intp), np.empty(0)
    entries = slice(*matrix.indptr[index : index + 2])
    return matrix.indices[entries].astype(np.intp), matrix.data[entries]


class _Lasso:
    """One problem, with its solution on the columns that it was last offered.

    Attributes
    ----------
    wanted : ndarray
        The columns to solve on next.
    screened : bool
        Whether a pass over all the columns has looked at it yet.
    moved : bool
        Whether the last solution differs from the one before.
    covered : bool
        Whether it was offered every column that seemed to break the KKT conditions.
    """

    def __init__(self, problems: Exclusions, index: int) -> None:
        self.target, self.penalty = problems.targets[index], problems.penalties[index]
        self.excluded = np.asarray(problems.excluded[index], np.intp)
        self.support, self.coef = np.empty(0, np.intp), np.empty(0)
        self.discounted, self.discounts = _row(problems.discounts, index)
        if problems.start is not None:
            used, values = _row(problems.start, index)
            allowed = _outside(used, self.excluded) & (values != 0)
            self.support, self.coef = used[allowed], values[allowed]
        self.wanted = self.offered = self.support
        self.residual = self.target
        self.converged = self.moved = self.covered = self.screened = False

    @property
    def stalled(self) -> bool:
        """Whether more columns seemed to break the conditions than were offered, and none did."""
        return not self.moved and not self.covered and self.screened

    def want_adjacent(self, width: int) -> None:
        """Ask for the columns next to the excluded ones, which in ordered data can save a pass."""
        adjacent = (self.excluded[:, None] + np.arange(-_ADJACENT, _ADJACENT + 1)).clip(
            0, width - 1
        )
        adjacent, counts = np.unique(adjacent, return_counts=True)
        allowed = _outside(adjacent, self.excluded, self.support)
        nearest = adjacent[allowed][largest(counts[allowed], _ENTRANTS)]
        self._want(nearest)

    def _want(self, new: Ints) -> None:
        # A pass looks only for gradients above the whole penalty, so discounted columns stay in.
        self.wanted = np.unique(np.concatenate([self.support, self.discounted, new]))

    def want_likeliest(self, candidates: Ints, gradients: Floats, entrants: int) -> bool:
        """Ask for the columns likeliest to enter, and say whether any may have to.

        `gradients` may be upper bounds, so a column that seems to break the conditions may not.
        """
        self.screened = True
        suspect = violations(gradients, self.penalty, self.coef[None])[0]
        suspects = int(_outside(candidates[suspect], self.offered, self.excluded).sum())
        if not suspects:
            return False
        allowed = _outside(candidates, self.support, self.excluded, self.discounted)
        count = entrants + min(len(self.support), 3 * suspects)
        likeliest = candidates[allowed][largest(gradients[allowed], count)]
        self._want(likeliest)
        self.covered = bool(np.count_nonzero(suspect & allowed) <= count)
        return True

    def solve(self, offered: Ints, gram: Floats, products: Floats) -> None:
        """Solve on some sorted columns, which include the support, given their X'X and X'y."""
        self.offered, self.converged, self.moved = offered, True, False
        weights = np.where(_outside(offered, self.excluded), 1.0, np.inf)
        weights[np.searchsorted(offered, self.discounted)] -= self.discounts
        if not np.isfinite(weights).any():
            return
        start = np.zeros(len(offered))
        start[np.searchsorted(offered, self.support)] = self.coef
        penalties = np.array([self.penalty])
        coef, converged = solve_path(gram, len(self.target), products, weights, penalties, start)
        self.support, self.coef = offered[coef[0] != 0], coef[0][coef[0] != 0]
        self.converged, self.moved = bool(converged[0]), not np.array_equal(coef[0], start)


def _coefficients(lassos: list[_Lasso], width: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(len(lasso.support) for lasso in lassos)])
    values = np.concatenate([np.empty(0), *(lasso.coef for lasso in lassos)])
    used = np.concatenate([np.empty(0, np.intp), *(lasso.support for lasso in lassos)])
    return sparse.csr_array((values, used, starts), shape=(len(lassos), width))


class _Batch:
    """Lassos of one target, to be solved on the union of the columns that they want."""

    def __init__(self, first: _Lasso) -> None:
        self.lassos, self.columns = [first], first.wanted

    def admit(self, lasso: _Lasso) -> bool:
        """Take another lasso, unless a larger Gram matrix would cost more than a second one."""
        new = lasso.wanted[_outside(lasso.wanted, self.columns)]
        size = len(self.columns) + len(new)
        if size > 2 * len(lasso.wanted) or not np.array_equal(lasso.target, self.lassos[0].target):
            return False
        self.lassos.append(lasso)
        self.columns = np.concatenate([self.columns, new])
        return True

    def solve(self, columns: Columns) -> None:
        offered, target = np.sort(self.columns), self.lassos[0].target
        rows = columns.take(offered)
        gram, products = rows @ rows.T, rows @ target
        coef = np.zeros((len(self.lassos), len(offered)))
        for own, lasso in zip(coef, self.lassos, strict=True):
            lasso.solve(offered, gram, products)
            own[np.searchsorted(offered, lasso.support)] = lasso.coef
        for fitted, lasso in zip(coef @ rows, self.lassos, strict=True):
            lasso.residual = target - fitted


def _solve_on_wanted(columns: Columns, lassos: list[_Lasso]) -> None:
    """Solve each on the columns that it wants. Consecutive ones may share a Gram matrix."""
    batches: list[_Batch] = []
    for lasso in lassos:
        if not batches or not batches[-1].admit(lasso):
            batches.append(_Batch(lasso))
    in_threads(lambda batch: batch.solve(columns), batches)


def _near_entering(columns: Columns, lassos: list[_Lasso]) -> Iterator[tuple[Ints, Floats]]:
    """Yield, for each lasso, the columns that may soon enter and bounds on their gradients."""
    residuals = np.array([lasso.residual for lasso in lassos])
    near = columns.exceeding(residuals, LIKELY * np.array([lasso.penalty for lasso in lassos]))
    for lasso, start, stop in zip(lassos, near.indptr[:-1], near.indptr[1:], strict=True):
        candidates, gradients = near.indices[start:stop], near.data[start:stop]
        if lasso.stalled:
            # So many columns tie with the penalty that only exact values can clear them.
            gradients = np.abs(columns.products(lasso.residual))[candidates]
        yield candidates, gradients


def _solve_by_passes(columns: Columns, lassos: list[_Lasso]) -> None:
    """Alternate between one pass over the design and a solution on each working set."""
    p, pending = columns.shape[1], lassos
    entrants = _ENTRANTS + p // _COLUMNS_PER_ENTRANT
    for lasso in lassos:
        lasso.want_adjacent(p)
    _solve_on_wanted(columns, lassos)
    for _ in range(supports.MAX_WORKING_SETS):
        near = _near_entering(columns, pending)
        pending = [
            one
            for one, own in zip(pending, near, strict=True)
            if one.want_likeliest(*own, entrants)
        ]
        _solve_on_wanted(columns, pending)
        # If every suspect was offered and none entered, the last pass still stands.
        pending = [one for one in pending if one.moved or not one.covered]
        if not pending:
            return
    for lasso in pending:
        lasso.converged = False


def solve_excluding(columns: Columns, problems: Exclusions) -> Solutions:
    """Solve every problem exactly. See `Solver.solve_excluding`."""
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
    converged = np.array([lasso.converged for lasso in lassos], bool)
    return Solutions(_coefficients(lassos, p), residuals, converged)
