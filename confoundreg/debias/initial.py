"""The initial lasso of a response, and the two ways to choose its penalty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.deconfound.design import Design
from confoundreg.exceptions import DataError
from confoundreg.linalg.columns import Columns, HeldColumns, sparse_product
from confoundreg.linalg.lasso import GRID, penalty_rate
from confoundreg.linalg.lasso.problem import Path, Solver

NOTHING_LEFT = 1e-10  # share of a response's length


@dataclass(frozen=True)
class Response:
    """A response divided by `size`, which keeps fourth powers in range.

    Attributes
    ----------
    y : ndarray
        What the controls leave of it.
    target : ndarray
        That after the initial lasso's transform. It has unit length.
    """

    y: Floats
    target: Floats
    size: float


def least_squares_coef(design: Design, y: Floats) -> Floats:
    """Regress on all the unit-length columns of a tall design that has no factors."""
    columns = design.debiasing.columns
    inverse = design.inverse_gram.matrix
    coef = inverse @ columns.products(y)
    # One more step wins back the digits that nearly collinear columns cost the normal equations.
    return coef + inverse @ columns.products(y - columns.combine(coef))


def transform_response(design: Design, endog: Floats) -> Response:
    """Do to the response what was done to the predictors."""
    column, before, _, absorbed = design.controls.residualize(endog[:, None])
    y = column[:, 0]
    target = design.initial.transform.apply(y)
    size = float(np.linalg.norm(target))
    if absorbed[0] or size <= NOTHING_LEFT * before[0]:
        raise DataError(
            "The controls and the factors explain the response exactly, so nothing is left to "
            "test. Check that no control is a copy of the response."
        )
    return Response(y / size, target / size, size)


SMALLEST_PENALTY = 1e-9  # a hundred times the solver's tolerance
# Each step lowers the penalty by 11%, much as in glmnet, and most paths stop well before the end.
_USUAL_STEPS = 50
_USUAL_SHARES = np.geomspace(1, 0.003, _USUAL_STEPS)
_STILL_FALLING = 0.01  # past the usual end, a step must gain 1% to be worth another
_PATIENCE = 5  # steps without a gain; the criterion's chance dips are shorter than that
# A support this large, and this many times the best one, is far past the minimum. With tens of
# thousands of rows, going on takes most of a fit's time and memory: see benchmarks/genomes.py.
_CROWD = 500
_CROWDED = 3
_WINDOW = 5  # steps that the criterion is averaged over, for the same reason


@dataclass(frozen=True)
class InitialFit:
    """A sparse fit of a unit-length response on unit-length columns."""

    coef: Floats
    penalty: float
    converged: bool = True
    at_limit: bool = False

    @property
    def support(self) -> Ints:
        """The selected columns."""
        return np.flatnonzero(self.coef)


class StepChoice:
    """Chooses a step on a lasso path, from a criterion on the scale of a deviance.

    Attributes
    ----------
    criteria : list of float
        One for each step so far.
    """

    def __init__(self) -> None:
        self.criteria: list[float] = []

    @property
    def lowest(self) -> int:
        """The step with the least criterion."""
        return int(np.argmin(self.criteria))

    @property
    def steps_left(self) -> int:
        """How many more steps are worth taking, even if none of them gains anything."""
        return _PATIENCE - (len(self.criteria) - 1 - self.lowest)

    @property
    def is_falling(self) -> bool:
        """Whether the last step was the best."""
        return self.lowest == len(self.criteria) - 1

    def best(self) -> int:
        """Minimise the moving average. The raw minimum tends to be a chance dip in |S|."""
        padded = np.pad(self.criteria, _WINDOW // 2, "edge")
        return int(np.argmin(np.convolve(padded, np.ones(_WINDOW), "valid")))


def fit_at(solver: Solver, columns: Columns, y: Floats, penalty: float) -> InitialFit:
    """Solve at one penalty, by way of a few larger ones."""
    path = solver.path(columns, y, np.ones(columns.shape[1]))
    coef, converged = path.advance(penalty * np.array([4.0, 2.0, 1.0]))
    return InitialFit(coef[-1], penalty, bool(converged[-1]))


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


def fit_by_gcv(solver: Solver, columns: Columns, y: Floats, df_null: int) -> InitialFit:
    """Minimise generalised cross-validation along a geometric path: equation 10."""
    correlations = columns.products(y)
    penalties = _penalties(max(np.abs(correlations).max(), 1e-12))
    path = solver.path(columns, y, np.ones(len(correlations)))
    # The first penalty selects nothing, and leaves the whole of y.
    fits = [(np.empty(0, np.intp), np.empty(0))]
    choice = StepChoice()
    choice.criteria.append(0.0)
    sound = True
    at_limit = False

    def steps_left() -> int:
        crowd = max(_CROWD, _CROWDED * len(fits[choice.lowest][0]))
        if crowd > df_null / 2:
            return choice.steps_left
        # Among many columns, each step about doubles the support.
        doublings = np.ceil(np.log2(crowd / max(len(fits[-1][0]), 1)))
        return min(choice.steps_left, max(int(doublings), 0))

    for coef, converged, penalty in _walk(path, penalties[1:], steps_left):
        (support,) = (coef != 0).nonzero()
        values = coef[support]
        sound &= bool(converged)
        if len(support) > df_null / 2:
            at_limit = choice.is_falling
            break
        if len(fits) < _USUAL_STEPS:
            # The KKT conditions give the residual sum of squares without a pass over the rows.
            rss = max(1 - values @ (correlations[support] + np.copysign(penalty, values)), 1e-16)
        else:
            # By now that difference has lost too many digits.
            rss = np.sum((y - values @ columns.take(support)) ** 2)
        fits.append((support, values))
        choice.criteria.append(np.log(rss / (1 - len(support) / df_null) ** 2))
        if not steps_left():
            break
        # Only a huge effect leaves the usual last penalty above the noise, or the fit still poor.
        gain = choice.criteria[-2] - choice.criteria[-1]
        if len(fits) >= _USUAL_STEPS and penalty**2 < rss / df_null and gain < _STILL_FALLING:
            break

    best = choice.best()
    chosen = np.zeros(len(correlations))
    (support, values) = fits[best]
    chosen[support] = values
    return InitialFit(chosen, penalties[best], sound, at_limit)


class Fold:
    """The path of one training fold, scored on the rows that it leaves out."""

    def __init__(
        self,
        solver: Solver,
        columns: HeldColumns,
        y: Floats,
        rows: Ints,
        excluded: int | None = None,
    ) -> None:
        n = len(y)
        self._x = columns.x[rows]
        self._y = y[rows]
        # As in glmnet, a column's weight is its standard deviation within the training fold.
        sums = columns.sums - self._x.sum(axis=0)
        squares = 1 - np.einsum("ij,ij->j", self._x, self._x) - sums**2 / (n - len(rows))
        weights = np.sqrt(np.where(squares > 1e-13, squares, np.inf) * (n - len(rows)) / n)
        if excluded is not None:
            weights[excluded] = np.inf
        self._path = solver.path(columns, y, weights, rows)

    def errors(self, penalties: Floats) -> tuple[Floats, bool]:
        """Return the held-out sums of squares, and whether every fit converged."""
        coef, converged = self._path.advance(penalties)
        return ((self._y - sparse_product(coef, self._x.T)) ** 2).sum(axis=1), bool(converged.all())


def fold_rows(folds: Ints) -> list[Ints]:
    """Return the rows of each fold."""
    return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]


def _fold_errors(
    solver: Solver, y: Floats, rows: Ints, penalties: Floats, columns: HeldColumns
) -> tuple[Floats, bool]:
    fold = Fold(solver, columns, y, rows)
    # Short calls let Ctrl-C through.
    errors, converged = zip(*map(fold.errors, np.array_split(penalties, 4)), strict=True)
    return np.concatenate(errors), all(converged)


def fit_by_cv(
    solver: Solver, columns: HeldColumns, y: Floats, folds: Ints, workers: Workers
) -> InitialFit:
    """Minimise the pooled held-out squared error over the grid."""
    penalties = GRID * penalty_rate(*columns.shape)
    jobs = [partial(_fold_errors, solver, y, rows, penalties) for rows in fold_rows(folds)]
    errors, converged = zip(
        *workers.map(jobs, columns, "Cross-validation", local=True), strict=True
    )
    fit = fit_at(solver, columns, y, penalties[np.argmin(np.sum(errors, axis=0))])
    return InitialFit(fit.coef, fit.penalty, fit.converged and all(converged))
