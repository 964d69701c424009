"""The initial lasso, and the two ways to choose its penalty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.lasso.penalties import GRID, penalty_rate
from confoundreg.lasso.problem import Path, Solver
from confoundreg.matrix.columns import Columns, HeldColumns, sparse_product

SMALLEST_PENALTY = 1e-9  # a hundred times the solver's tolerance
# Each step lowers the penalty by 11%, much as in glmnet, and most paths stop well before the end.
_USUAL_STEPS = 50
_USUAL_SHARES = np.geomspace(1, 0.003, _USUAL_STEPS)
_STILL_FALLING = 0.99  # past the usual end, a step must gain 1% to be worth another
_PATIENCE = 5  # steps without a gain; the score's chance dips are shorter than that
# A support this large, and this many times the best one, is far past the minimum. With tens of
# thousands of rows, going on takes most of a fit's time and memory: see benchmarks/genomes.py.
_CROWD = 500
_CROWDED = 3
_WINDOW = 5  # steps that the score is averaged over, for the same reason


@dataclass(frozen=True)
class InitialFit:
    """A sparse fit of a unit-length response on unit-length columns."""

    coef: Floats
    penalty: float
    certified: bool = True
    at_limit: bool = False


def fit_at(solver: Solver, columns: Columns, y: Floats, penalty: float) -> InitialFit:
    """Solve at one penalty, by way of a few larger ones."""
    path = solver.path(columns, y, np.ones(columns.shape[1]))
    coef, certified = path.advance(penalty * np.array([4.0, 2.0, 1.0]))
    return InitialFit(coef[-1], penalty, bool(certified[-1]))


def _walk(
    path: Path, penalties: Floats, steps_left: Callable[[], int]
) -> Iterator[tuple[Floats, bool, float]]:
    """Yield each solution. The dense ones are costly, so none is solved that may go unused."""
    start = 0
    while start < len(penalties):
        group = penalties[start : start + steps_left()]
        yield from zip(*path.advance(group), group, strict=True)
        start += len(group)


def _penalties(largest: float) -> Floats:
    """Return the usual steps, and then more of the same ratio down to the solver's precision."""
    usual = largest * _USUAL_SHARES
    ratio = usual[1] / usual[0]
    further = usual[-1] * ratio ** np.arange(
        1, np.log(SMALLEST_PENALTY / usual[-1]) / np.log(ratio)
    )
    return np.concatenate([usual, further])


def fit_by_gcv(solver: Solver, columns: Columns, y: Floats, free_rows: int) -> InitialFit:
    """Minimise smoothed generalised cross-validation along a geometric path."""
    correlations = columns.products(y)
    penalties = _penalties(max(np.abs(correlations).max(), 1e-12))
    path = solver.path(columns, y, np.ones(len(correlations)))
    # The first penalty selects nothing, and leaves the whole of y.
    fits = [(np.empty(0, np.intp), np.empty(0))]
    scores = [1.0]
    sound = True
    at_limit = False

    def steps_left() -> int:
        """Count the steps that will be taken even if none of them lowers the score."""
        best = scores.index(min(scores))
        patience = _PATIENCE - (len(scores) - 1 - best)
        crowd = max(_CROWD, _CROWDED * len(fits[best][0]))
        if crowd > free_rows / 2:
            return patience
        # Among many columns, each step about doubles the support.
        doublings = np.ceil(np.log2(crowd / max(len(fits[-1][0]), 1)))
        return min(patience, max(int(doublings), 0))

    for coef, certified, penalty in _walk(path, penalties[1:], steps_left):
        (support,) = (coef != 0).nonzero()
        values = coef[support]
        sound &= bool(certified)
        if len(support) > free_rows / 2:
            at_limit = bool(np.argmin(scores) == len(scores) - 1)
            break
        if len(scores) < _USUAL_STEPS:
            # The KKT conditions give the residual sum of squares without a pass over the rows.
            rss = max(1 - values @ (correlations[support] + np.copysign(penalty, values)), 1e-16)
        else:
            # By now that difference has lost too many digits.
            rss = np.sum((y - values @ columns.take(support)) ** 2)
        fits.append((support, values))
        scores.append(rss / (1 - len(support) / free_rows) ** 2)
        if not steps_left():
            break
        # Only a huge effect leaves the usual last penalty above the noise, or the fit still poor.
        settled = penalty**2 < rss / free_rows and scores[-1] > _STILL_FALLING * scores[-2]
        if len(scores) >= _USUAL_STEPS and settled:
            break
    # The raw minimum tends to be a step where |S| dips by chance, which understates the noise.
    padded = np.log([*scores[:1] * (_WINDOW // 2), *scores, *scores[-1:] * (_WINDOW // 2)])
    best = int(np.argmin(np.convolve(padded, np.ones(_WINDOW), "valid")))
    chosen = np.zeros(len(correlations))
    (support, values) = fits[best]
    chosen[support] = values
    return InitialFit(chosen, penalties[best], sound, at_limit)


class Fold:
    """The path of one training fold, scored on the rows that it leaves out."""

    def __init__(
        self, solver: Solver, columns: HeldColumns, y: Floats, rows: Ints, barred: int | None = None
    ) -> None:
        n = len(y)
        self._x = columns.x[rows]
        self._y = y[rows]
        # As in glmnet, a column's weight is its standard deviation within the training fold.
        sums = columns.sums - self._x.sum(axis=0)
        squares = 1 - np.einsum("ij,ij->j", self._x, self._x) - sums**2 / (n - len(rows))
        weights = np.sqrt(np.where(squares > 1e-13, squares, np.inf) * (n - len(rows)) / n)
        if barred is not None:
            weights[barred] = np.inf
        self._path = solver.path(columns, y, weights, rows)

    def errors(self, penalties: Floats) -> tuple[Floats, bool]:
        """Return the held-out sums of squares, and whether every fit was certified."""
        coef, certified = self._path.advance(penalties)
        return ((self._y - sparse_product(coef, self._x.T)) ** 2).sum(axis=1), bool(certified.all())


def fold_rows(folds: Ints) -> list[Ints]:
    """Return the rows of each fold."""
    return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]


def _fold_errors(
    solver: Solver, y: Floats, rows: Ints, penalties: Floats, columns: HeldColumns
) -> tuple[Floats, bool]:
    fold = Fold(solver, columns, y, rows)
    # Short calls let Ctrl-C through.
    errors, certified = zip(*map(fold.errors, np.array_split(penalties, 4)), strict=True)
    return np.concatenate(errors), all(certified)


def fit_by_cv(
    solver: Solver, columns: HeldColumns, y: Floats, folds: Ints, workers: Workers
) -> InitialFit:
    """Minimise the pooled held-out squared error over the grid."""
    penalties = GRID * penalty_rate(*columns.shape)
    jobs = [partial(_fold_errors, solver, y, rows, penalties) for rows in fold_rows(folds)]
    errors, certified = zip(
        *workers.map(jobs, columns, "Cross-validation", local=True), strict=True
    )
    fit = fit_at(solver, columns, y, penalties[np.argmin(np.sum(errors, axis=0))])
    return InitialFit(fit.coef, fit.penalty, fit.certified and all(certified))
