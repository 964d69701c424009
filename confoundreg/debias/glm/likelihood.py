"""The likelihood, its maximum over a few columns, and separation, where it has no maximum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.glm.families import Family
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.linalg.arrays import chunks, gram_matrix, inverse_root, lengths
from confoundreg.linalg.compact import CompactMatrix, Exog

# Maximum likelihood is biased away from 0 unless each column has this many rows, or events.
_ROWS_PER_COLUMN = 20
EVENTS_PER_COLUMN = 5
# Steps end once their cubic term, which Newton's method neglects, is this share of a typical row's
# deviance. The coefficients are then good to about seven digits.
EXACT = 1e-8
_MOST_STEPS = 100  # a separated row takes about 25, since each moves it by 1
_MOST_HALVINGS = 30
_ROUNDING = 1e-11  # of the deviance
_LEAST_VARIANCE = 1e-11  # of the mean one; it keeps the weights of separated rows positive
_MOVING = 0.1  # a last step in eta; converged rows move by under 0.01, and separated ones by 1
_PERFECT = 1e-4  # of a typical row's deviance; by then a separated row's is under `EXACT`
_SINGULAR = 1e-13  # as for least squares on tall data
_FINEST_UNIT = 1e-6  # of the mean; a finer response is as good as continuous


@dataclass(frozen=True)
class Solution:
    """A fit of some columns beside the unpenalised terms.

    Attributes
    ----------
    eta : ndarray
        The linear predictor, with the offset.
    random : ndarray
        The random effects, each in units of its standard deviation.
    weighted : ndarray
        The columns as the last step saw them, at unit length.
    change, coef_change : ndarray
        That step, in eta and in the coefficients.
    """

    eta: Floats
    coef: Floats
    random: Floats
    weighted: Floats
    change: Floats
    coef_change: Floats
    converged: bool = True

    @cached_property
    def leverage(self) -> Floats:
        """What the columns with a nonzero coefficient add to the diagonal of the hat matrix."""
        x = self.weighted[:, self.coef != 0]
        return lengths((x @ inverse_root(gram_matrix(x), _SINGULAR)).T) ** 2


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """A response, with all that the lasso does not penalise.

    Attributes
    ----------
    prior : ndarray
        The user's weights, times the `trials` of a row.
    numeric : ndarray
        The numeric controls, and then the factors that are projected out.
    random : ndarray
        The directions that are weighted down, as covariates with standard normal coefficients.
    """

    family: Family
    y: Floats
    offset: Floats
    prior: Floats
    trials: Floats
    numeric: Floats
    random: Floats
    effects: tuple[Ints, ...]
    intercept: bool

    @cached_property
    def _average(self) -> Floats:
        return np.full(len(self.y), np.average(self.y, weights=self.prior))

    @cached_property
    def _typical_deviance(self) -> float:
        return self.deviance(self.family.link(self._average)) / len(self.y)

    @cached_property
    def unit(self) -> float:
        """The response's smallest step from 0, which is 1 for counts."""
        if self.family.binary:
            return 1.0
        positive = self.y[self.y > 0]
        least = float(positive.min()) if len(positive) else 1.0
        # Whole numbers that are all multiples of the least, such as thousands, move in those.
        if np.array_equal(positive, np.round(positive)) and np.any(positive % least):
            least = 1.0
        return max(least, _FINEST_UNIT * float(self._average[0]))

    @property
    def n_events(self) -> int:
        """The trials that carry the information: the rarer class, or the nonzero counts."""
        if not self.family.binary:
            return self.family.n_events(self.y)
        return round(min(float(self.trials @ self.y), float(self.trials @ (1 - self.y))))

    def supports(self, count: int) -> bool:
        """Say whether the data are enough for maximum likelihood on so many columns."""
        # Kish's ratio: unequal weights are as good as fewer rows.
        size = self.trials.sum()
        efficiency = self.prior.sum() ** 2 / np.sum(self.prior**2 / self.trials) / size
        room = max(size / _ROWS_PER_COLUMN, self.n_events / EVENTS_PER_COLUMN)
        return bool(count <= efficiency * room)

    @cached_property
    def _sampling(self) -> tuple[Floats, Floats]:
        """Split the weights into the mean of the zeros' and of the others', and each row's own."""
        events = self.y > 0
        means = [self.prior[side if side.any() else ~side].mean() for side in (~events, events)]
        return np.array(means), self.prior / np.where(events, means[1], means[0])

    def as_sampled(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return a trial's weight, and the eta with which the responses in this sample vary.

        Weights may depend on the response, as in a case-control study, and eta then describes the
        population. In the sample the odds of an event are higher by the ratio of the two classes'
        weights. For a 0/1 response, ``w (y - mu)`` is exactly the same in these terms.
        """
        (of_zeros, of_events), own = self._sampling
        if of_zeros == of_events or self.trials.max() > 1:
            return self.prior / self.trials, eta
        mean = self.family.mean(eta)
        chance = mean if self.family.binary else -np.expm1(-mean)
        # A row is drawn with a probability that goes as 1 / weight.
        drawn = chance / of_events + (1 - chance) / of_zeros
        if self.family.binary:
            return own * of_events * of_zeros * drawn, eta + np.log(of_zeros / of_events)
        return own * of_events, eta - np.log(of_events * drawn)

    def deviance(self, eta: Floats) -> float:
        """Return the weighted deviance."""
        return float(self.prior @ self.family.deviance(self.y, eta))

    def separated(self, exact: Solution) -> Bools:
        """Mark the rows that are fitted all but perfectly, and whose eta is still on the move."""
        perfect = (
            self.family.deviance(self.y, exact.eta) < _PERFECT * self._typical_deviance / self.prior
        )
        return perfect & (self.family.bounds(self.y) * exact.change > _MOVING)

    def linearise(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the working weights, and the working residuals (y - mu) / w."""
        mean, variance, _ = self.family.moments(eta)
        variance = np.maximum(variance, _LEAST_VARIANCE * self._average[0])
        return self.prior * variance, (self.y - mean) / variance

    def controls(self, weights: Floats) -> Controls:
        """Return the weighted projection off the unpenalised terms."""
        return Controls(self.numeric, self.effects, self.intercept, weights, drop_singletons=False)

    def working_columns(
        self, rows: Floats, eta: Floats, weights: Floats, resid: Floats
    ) -> tuple[Floats, Floats, Floats, Bools]:
        """Remove the unpenalised terms from the working problem that `linearise` gives at `eta`.

        Return the response beside the columns, and the random effects' covariates. Then, for the
        former, their lengths and which of them are absorbed.
        """
        both = np.column_stack([eta - self.offset + resid, rows.T, self.random])
        both, sizes, _, absorbed = self.controls(weights).residualize(both)
        count = 1 + len(rows)
        return both[:, :count], both[:, count:], sizes[:count], absorbed[:count]

    def _step(self, rows: Floats, eta: Floats, coef: Floats, penalty: float) -> Solution:
        """Solve the weighted least-squares problem that approximates the likelihood at `eta`."""
        weights, resid = self.linearise(eta)
        both, random, sizes, absorbed = self.working_columns(rows, eta, weights, resid)
        # A ridge penalty on some covariates is generalised least squares on the others.
        whitening = Shrinkage.whitening(random)
        if random.size:
            both = whitening.apply(both)
            sizes = lengths(both)
        target = both[:, 0]
        sizes = np.where(absorbed, np.inf, sizes)[1:]
        x = both[:, 1:] / sizes
        unit = np.where(absorbed[1:], 0, coef) * np.where(absorbed[1:], 0, sizes)
        converged = True
        if penalty and len(rows):
            # This loads numba, which is slow.
            from confoundreg.linalg.lasso.supports import solve_path

            size = np.linalg.norm(target)
            level = np.array([penalty / size])
            shares = np.where(absorbed[1:], np.inf, 1 / sizes)
            found, sound = solve_path(
                gram_matrix(x), len(x), target @ x / size, shares, level, unit / size
            )
            unit = found[0] * size
            converged = bool(sound[0])
        elif len(rows):
            # Solving for the change wins back the digits that the last step lost.
            root = inverse_root(gram_matrix(x), _SINGULAR)
            unit += root @ ((target - x @ unit) @ x @ root)
        left = whitening.apply(target - x @ unit)
        change = resid - left / np.sqrt(weights)
        new = unit / sizes
        return Solution(eta + change, new, left @ random, x, change, new - coef, converged)

    def _size_of(self, step: Solution) -> float:
        weights = self.linearise(step.eta - step.change)[0]
        return float(weights @ np.abs(step.change) ** 3) / self._typical_deviance

    def solve(
        self,
        rows: Floats,
        start: Solution,
        coef: Floats,
        penalty: float = 0,
        tolerance: float = EXACT,
    ) -> Solution:
        """Minimise half the deviance plus ``penalty * |coef|``, over columns given as `rows`.

        The `start`, with `coef` for these columns, must be a fit of the model.
        """

        def objective(eta: Floats, coef: Floats, random: Floats) -> float:
            return float(
                self.deviance(eta) / 2 + random @ random / 2 + penalty * np.abs(coef).sum()
            )

        eta = start.eta
        random = start.random
        slack = _ROUNDING * self._typical_deviance * len(eta)
        least = objective(eta, coef, random)
        for _ in range(_MOST_STEPS):
            step = self._step(rows, eta, coef, penalty)
            for halvings in range(_MOST_HALVINGS):
                trial = (
                    eta + step.change / 2**halvings,
                    coef + step.coef_change / 2**halvings,
                    random + (step.random - random) / 2**halvings,
                )
                value = objective(*trial)
                if value <= least + slack:
                    break
            else:
                break
            if not halvings and self._size_of(step) <= tolerance:
                return step
            eta, coef, random = trial
            least = value
        return replace(step, eta=eta, coef=coef, random=random, converged=False)

    def solve_unpenalised(self) -> Solution:
        """Fit the unpenalised terms alone."""
        rows = np.empty((0, len(self.y)))
        start = self.family.link((self.y + self._average) / 2)
        return self.solve(rows, self._step(rows, start, np.empty(0), 0), np.empty(0))

    def solve_firth(self, rows: Floats, eta: Floats) -> tuple[Solution, "Likelihood"]:
        """Fit with Firth's penalty, which keeps the columns' coefficients finite.

        It amounts to adding a little to each response, so the likelihood of those is returned too.
        """
        size = self.unit * self.prior.sum() / self.trials.sum()
        step = self._step(rows, eta, np.zeros(len(rows)), 0)
        fit = replace(step, eta=eta, coef=np.zeros(len(rows)))
        for _ in range(_MOST_STEPS):
            _, variance, third = self.family.moments(fit.eta)
            skewness = np.divide(third, variance, out=np.zeros(len(eta)), where=variance > 0)
            leverage = replace(step, coef=np.ones(len(rows))).leverage
            weights = self.linearise(fit.eta)[0]
            # The part that the unpenalised terms would take up is left out, so means stay right.
            added = (size * leverage * skewness / 2 / weights)[:, None]
            added = self.controls(weights).residualize(added)[0][:, 0]
            adjusted = replace(self, y=self.y + added * np.sqrt(weights) / self.prior)
            step = adjusted._step(rows, fit.eta, fit.coef, 0)
            # The penalty's own curvature is left out, so a whole step can overshoot.
            share = 1 / (1 + leverage.max()) / max(1, np.abs(step.change).max() / 5)
            if self._size_of(step) <= EXACT:
                return step, adjusted
            coef = fit.coef + share * step.coef_change
            fit = replace(step, eta=fit.eta + share * step.change, coef=coef)
        return replace(fit, converged=False), adjusted


_DIVERGING = 0.1  # of the last step's largest change in eta, over a column's range


def in_settled_levels(family: Family, y: Floats, effects: tuple[Ints, ...]) -> list[Bools]:
    """For each set of fixed effects, mark the rows of the levels whose response is all at one end.

    Leaving some out can settle a level of another set, so this goes round until none is left.
    """
    bounds = family.bounds(y)
    left = np.ones(len(y), bool)
    marks = [np.zeros(len(y), bool) for _ in effects]
    before = len(y) + 1
    while left.sum() < before:
        before = left.sum()
        for codes, marked in zip(effects, marks, strict=True):
            settled = np.abs(np.bincount(codes, bounds * left)) == np.bincount(codes, left)
            marked |= left & settled[codes]
            left &= ~marked
    return marks


def separating_alone(
    family: Family, y: Floats, raw: Exog, columns: Ints, rows: Ints
) -> tuple[Bools, Floats]:
    """Mark the columns that separate the response by themselves, and return all their ranges."""
    marks = np.zeros(len(columns), bool)
    ranges = np.zeros(len(columns))
    matrix = CompactMatrix.of(raw)
    for block in chunks(len(columns), raw.shape[0]):
        values = matrix.block(columns[block])[rows].T
        marks[block] = family.separates(y, values)
        ranges[block] = np.ptp(values, axis=1)
    return marks, ranges


def separating_together(
    likelihood: Likelihood, exact: Solution, rows: Floats, lost: Bools
) -> Bools:
    """Mark the columns, given as `rows`, whose coefficients an exact fit sends to infinity.

    `lost` are the rows that the controls separate already.
    """
    if not np.any(likelihood.separated(exact) & ~lost):
        return np.zeros(len(rows), bool)
    moves = np.abs(exact.coef_change) * np.ptp(rows, axis=1)
    return moves > _DIVERGING * moves.max()
