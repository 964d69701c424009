"""The families. Each has its canonical link, so its cumulant function says nearly everything."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from confoundreg._util.typing import Bools, Floats

_LARGEST_EXPONENT = 300.0  # its square still fits in float64


class Family(ABC):
    """A distribution with the log-likelihood ``y eta - b(eta)``.

    Attributes
    ----------
    ratio : str
        What the exponential of a coefficient is.
    cov_type : str
        The default.
    binary : bool
        Whether the response is 0 or 1, so that its mean fixes its whole distribution.
    """

    name: ClassVar[str]
    ratio: ClassVar[str]
    cov_type: ClassVar[str]
    binary: ClassVar[bool]

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """Return eta."""

    @abstractmethod
    def moments(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, the variance and the third cumulant: b', b'' and b'''."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's deviance."""

    @abstractmethod
    def bounds(self, y: Floats) -> Floats:
        """Return -1 where y is the least that it can be, 1 where it is the most, and else 0."""

    @abstractmethod
    def cumulants(
        self, eta: Floats, tilts: Floats, dispersion: Floats, unit: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return y's cumulant generating function k, with k' and k''; NaN where there is none.

        The variance is `dispersion` times b'', if the family allows. y moves in steps of `unit`.
        """

    @abstractmethod
    def draw(self, eta: Floats, dispersion: float, unit: float, rng: np.random.Generator) -> Floats:
        """Draw a response from that distribution."""

    def mean(self, eta: Floats) -> Floats:
        """Return the mean."""
        return self.moments(eta)[0]

    def n_events(self, y: Floats) -> int:
        """Count the rows that carry the information: the rarer class, or the nonzero counts."""
        return len(y) - max(int(np.sum(self.bounds(y) == end)) for end in (-1, 1))

    def separates(self, y: Floats, rows: Floats) -> Bools:
        """Mark the columns, given as rows, along which the likelihood rises for ever.

        Such a column has a threshold, with nothing but the least y on one side of it and nothing
        but the most on the other.
        """
        bounds = self.bounds(y)
        lower = rows[:, bounds < 1]
        upper = rows[:, bounds > -1]
        rising = lower.max(axis=1) <= upper.min(axis=1)
        falling = upper.max(axis=1) <= lower.min(axis=1)
        return (rising | falling) & (np.ptp(rows, axis=1) > 0)


class Logit(Family):
    """A response of 0 or 1, or a share of some trials."""

    name = "logit"
    ratio = "odds ratio"
    cov_type = "nonrobust"
    binary = True

    def link(self, mean: Floats) -> Floats:
        """Return the log odds."""
        return special.logit(mean)

    def moments(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return those of a Bernoulli variable."""
        mean = special.expit(eta)
        rest = special.expit(-eta)
        return mean, mean * rest, mean * rest * (rest - mean)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return -2 times the log-likelihood, less that of a share that is fitted exactly."""
        share = np.clip(y, 0, 1)  # Firth's adjusted responses go a little beyond
        return 2 * (np.logaddexp(0, eta) - y * eta - special.entr(share) - special.entr(1 - share))

    def bounds(self, y: Floats) -> Floats:
        """Mark the rows with no success, and those with no failure."""
        return (y >= 1) - 1.0 * (y <= 0)

    def cumulants(
        self, eta: Floats, tilts: Floats, dispersion: Floats, unit: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return those of a Bernoulli variable, whatever the dispersion."""
        tilted = eta + tilts
        mean, variance, _ = self.moments(tilted)
        return np.logaddexp(0, tilted) - np.logaddexp(0, eta), mean, variance

    def draw(self, eta: Floats, dispersion: float, unit: float, rng: np.random.Generator) -> Floats:
        """Toss a coin for each row."""
        return (rng.random(len(eta)) < self.mean(eta)).astype(float)


class Poisson(Family):
    """A non-negative response, whose mean is ``exp(eta)``.

    Where its distribution matters, it is taken to be `unit` times a negative binomial. That runs
    from the Poisson, for counts with no overdispersion, to the gamma, for amounts.
    """

    name = "poisson"
    ratio = "rate ratio"
    cov_type = "HC1"
    binary = False

    def link(self, mean: Floats) -> Floats:
        """Return the logarithm."""
        return np.log(mean)

    def moments(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean three times."""
        mean = np.exp(np.minimum(eta, _LARGEST_EXPONENT))
        return mean, mean, mean

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return 2 (y log(y / mu) - y + mu)."""
        return 2 * (special.xlogy(y, y) - y * eta - y + self.mean(eta))

    def bounds(self, y: Floats) -> Floats:
        """Mark the zeros."""
        return -(y == 0).astype(float)

    def cumulants(
        self, eta: Floats, tilts: Floats, dispersion: Floats, unit: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return those of ``k = -mu log(1 - e (exp(u t) - 1) / u) / e``, for the excess e."""
        step = np.minimum(unit, dispersion)
        excess = np.maximum(dispersion - step, 1e-12 * step)
        mean = self.mean(eta)
        growth = np.expm1(np.minimum(step * tilts, _LARGEST_EXPONENT))
        used = excess * growth / step
        used = np.where(used < 1, used, np.nan)
        slope = mean * (growth + 1) / (1 - used)
        return -mean * np.log1p(-used) / excess, slope, slope * (step + excess) / (1 - used)

    def draw(self, eta: Floats, dispersion: float, unit: float, rng: np.random.Generator) -> Floats:
        """Mix Poisson counts over a gamma distribution."""
        step = min(unit, dispersion)
        excess = dispersion - step
        rates = rng.gamma(self.mean(eta) / excess, excess) if excess > 0 else self.mean(eta)
        return np.asarray(step * rng.poisson(rates / step), float)


FAMILIES: dict[str, Family] = {family.name: family for family in (Logit(), Poisson())}
