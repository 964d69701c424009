"""The likelihood along one score's direction, with all else held at the initial fit.

The weighted linear fit takes that likelihood for a parabola. With few events among a column's
rows it is none: the linear step overshoots, and the normal tail is far too light. Each line is a
model with one parameter, in which both can be put right.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.glm.likelihood import Likelihood

LINE_CELLS = 2**17  # of a block of lines, of which a dozen copies are held at once
_MOST_STEPS = 80  # only a backstop
_CLOSE = 1e-7  # of a standard error
_CENTRE = 0.1  # nearer to the centre than this z-score, the formula is 0 / 0
_TINY = np.finfo(float).tiny
# A robust variance and the pooled one count alike for a column with this many events. With far
# fewer, a run of zeros makes the robust one as small as the mean's square.
_EVENTS = 50


def find_roots(
    function: Callable[[Ints, Floats], tuple[Floats, Floats]], scales: Floats, reach: Floats
) -> Floats:
    """Find where several rising functions pass 0, by Newton's method within brackets.

    `function` gives the values and slopes of some of them, or NaN beyond their domains. Each search
    starts at 0 with a step of at most `reach`, and ends with one that is small beside `scales`.
    """
    roots = np.zeros(len(scales))
    lower = np.full(len(roots), -np.inf)
    upper = np.full(len(roots), np.inf)
    going = np.arange(len(roots))
    for _ in range(_MOST_STEPS):
        here = roots[going]
        values, slopes = function(going, here)
        outside = np.isnan(values)
        above = np.where(outside, here > 0, values > 0)
        upper[going[above]] = here[above]
        lower[going[~above]] = here[~above]
        limit = np.maximum(reach[going], np.abs(here))
        steps = -values / np.maximum(slopes, np.maximum(np.abs(values) / limit, _TINY))
        done = np.abs(steps) <= _CLOSE * scales[going]
        wild = ~(done | ((here + steps > lower[going]) & (here + steps < upper[going])))
        steps[wild] = (lower[going[wild]] + upper[going[wild]]) / 2 - here[wild]
        roots[going] += steps
        going = going[~done]
        if not len(going):
            break
    return roots


@dataclass(frozen=True)
class Lines:
    """Several models ``eta + theta * direction``.

    Attributes
    ----------
    eta : ndarray
        The initial fit.
    directions : ndarray
        One in each row.
    pulls, curvatures : ndarray
        A line moves the random effects too, whose normal density adds ``pull - curvature * theta``
        to its score.
    """

    likelihood: Likelihood
    eta: Floats
    directions: Floats
    pulls: Floats
    curvatures: Floats

    @property
    def _pull_variances(self) -> Floats:
        # The user's weights enter a score's variance twice, and its curvature once.
        return self.curvatures * self.likelihood.as_sampled(self.eta)[0].mean()

    def _sampled(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return each score's multiples of y, and their variances, as the rows were sampled."""
        weights, eta = self.likelihood.as_sampled(eta)
        terms = weights * self.directions
        return terms, terms**2 * self.likelihood.trials * self.likelihood.family.moments(eta)[1]

    @property
    def _terms(self) -> Floats:
        """What each row's y is multiplied by in the score."""
        return self.directions * self.likelihood.prior

    def _reach(self) -> Floats:
        """Return the theta that moves no row's eta by more than 2."""
        return 2 / np.abs(self.directions).max(axis=1)

    def variances(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each score's slope in theta, and its variance at a dispersion of 1."""
        eta = self.eta + theta[:, None] * self.directions
        parts = self._terms * self.likelihood.family.moments(eta)[1]
        slopes = (parts * self.directions).sum(axis=1) + self.curvatures
        return slopes, self._sampled(eta)[1].sum(axis=1) + self._pull_variances

    def steadied(self, dispersions: Floats, pooled: float, null: Floats) -> Floats:
        """Raise robust dispersions towards the `pooled` one, the fewer events they rest on."""
        terms, parts = self._sampled(null)
        sizes = np.abs(terms)
        events = parts.sum(axis=1) ** 3 / (parts * sizes).sum(axis=1) ** 2 / pooled
        return np.maximum(
            dispersions, (events * dispersions + _EVENTS * pooled) / (events + _EVENTS)
        )

    def firth(self) -> Floats:
        """Maximise each likelihood with Firth's penalty, which keeps theta finite."""
        likelihood = self.likelihood
        terms = self._terms
        slopes, variances = self.variances(np.zeros(len(terms)))
        weight = likelihood.unit * variances / slopes / 2  # the ratio is a typical row weight

        def falling_score(which: Ints, theta: Floats) -> tuple[Floats, Floats]:
            directions = self.directions[which]
            eta = self.eta + theta[:, None] * directions
            mean, variance, third = likelihood.family.moments(eta)
            squares = terms[which] * directions
            slopes = np.maximum((squares * variance).sum(axis=1) + self.curvatures[which], _TINY)
            penalty = weight[which] * (squares * directions * third).sum(axis=1) / slopes
            prior = self.pulls[which] - self.curvatures[which] * theta
            return (terms[which] * (mean - likelihood.y)).sum(axis=1) - penalty - prior, slopes

        return find_roots(falling_score, np.sqrt(variances) / slopes, self._reach())

    def normal_scores(self, null: Floats, pulls: Floats, dispersions: Floats) -> Floats:
        """Return the size of the z-score that has each score's tail, were eta its row of `null`.

        `pulls` are the lines' own there. This is the saddlepoint tail of Dey et al. (2017), by
        Barndorff-Nielsen's r*.
        """
        likelihood = self.likelihood
        family = likelihood.family
        score = np.sum(self._terms * (likelihood.y - family.mean(null)), axis=1) + pulls
        weights, null = likelihood.as_sampled(null)
        terms = weights * self.directions
        observed = score + (terms * family.mean(null)) @ likelihood.trials
        normal = self._pull_variances * (1 if family.binary else dispersions)

        def cumulants(which: Ints, tilts: Floats) -> list[Floats]:
            own = terms[which]
            parts = family.cumulants(
                null[which], tilts[:, None] * own, dispersions[which, None], likelihood.unit
            )
            of_pulls = normal[which] * np.array([tilts**2 / 2, tilts, np.ones(len(tilts))])
            sums = ((part * own**k) @ likelihood.trials for k, part in enumerate(parts))
            return [total + of_pulls[k] for k, total in enumerate(sums)]

        def excess(which: Ints, tilts: Floats) -> tuple[Floats, Floats]:
            _, slope, curvature = cumulants(which, tilts)
            return slope - observed[which], curvature

        everything = np.arange(len(terms))
        spread = np.sqrt(cumulants(everything, np.zeros(len(terms)))[2])
        reach = 2 / np.abs(terms).max(axis=1) / dispersions
        tilts = find_roots(excess, 1 / spread, reach)
        value, _, curvature = cumulants(everything, tilts)
        r = np.sqrt(2 * np.maximum(tilts * observed - value, 0))
        u = np.maximum(np.abs(tilts) * np.sqrt(curvature), _TINY)
        safe = np.maximum(r, _CENTRE)
        # The formula fails at the edge of the score's range, just where Chernoff's bound is exact.
        bound = -special.ndtri_exp(-(safe**2) / 2)
        scores = np.where(r > _CENTRE, np.maximum(r + np.log(u / safe) / safe, bound), r)
        if family.binary:
            # The distribution has no room for a dispersion, so that rescales the result.
            scores /= np.sqrt(dispersions)
        return np.maximum(scores, 0)
