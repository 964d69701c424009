"""Empirical tails: P(abs(w'e) >= x) by the saddlepoint formula, with e drawn from the residuals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.arrays import chunks, effective_rows

_BINS = 48  # few enough to be quick, and they keep a lognormal sample's skewness to 1%
_SMOOTHING = 0.04  # the share of the variance that is Gaussian, so that no tail ends abruptly


@dataclass(frozen=True)
class Pool:
    """A mixture of normal distributions with mean 0, in units of the standard error."""

    means: Floats
    variances: Floats
    chances: Floats

    @classmethod
    def of(cls, values: Floats) -> "Pool":
        """Gather some values into bins, and blur each bin, the more the farther out it lies."""
        values = values - values.mean()
        stretched = np.arcsinh(values)
        edges = np.linspace(stretched.min(), stretched.max(), _BINS + 1)[1:-1]
        bins = np.unique(np.searchsorted(edges, stretched), return_inverse=True)[1]
        counts = np.bincount(bins)
        means = np.bincount(bins, values) / counts
        within = np.bincount(bins, (values - means[bins]) ** 2) / counts
        blur = (np.mean(values**2) + means**2 + within) / 2
        variances = (1 - _SMOOTHING) * within + _SMOOTHING * blur
        return cls(np.sqrt(1 - _SMOOTHING) * means, variances, counts / len(values))

    def before_projection(self, leverage: float) -> "Pool":
        """Undo the blending of errors by controls that take this share of each row.

        In units of their spread, residuals show an outlier at sqrt(1 - h) of its size, and echo
        it in other rows. So each value is stretched, and made rarer to keep the variance.
        """
        if not leverage:
            return self
        kept = 1 - leverage
        return Pool(
            np.append(self.means / np.sqrt(kept), 0.0),
            np.append(self.variances / kept, 0.0),
            np.append(self.chances * kept, leverage),
        )

    def cumulants(self, tilts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the cumulant generating function k, with k' and k'', at each tilt."""
        s = tilts[..., None]
        exponents = s * self.means + s**2 * self.variances / 2
        largest = exponents.max(axis=-1, keepdims=True)
        chances = self.chances * np.exp(exponents - largest)
        total = chances.sum(axis=-1, keepdims=True)
        chances /= total
        means = self.means + s * self.variances
        slope = (chances * means).sum(axis=-1, keepdims=True)
        curvature = (chances * ((means - slope) ** 2 + self.variances)).sum(axis=-1)
        return (largest + np.log(total))[..., 0], slope[..., 0], curvature


STEPS = 4  # sizes of a weight in each factor of 2, so that neighbours differ by a fifth
SIZES = 2.0 ** (-np.arange(8 * STEPS + 1) / STEPS)
RARE_ROWS = 7  # a column on fewer rows can be selected for one outlier alone
_LEADING_SHARE = 0.4  # the saddlepoint formula fails as one row comes to dominate


@dataclass(frozen=True)
class Profiles:
    """A summary of each unit vector w, of a size that does not grow with the rows.

    Attributes
    ----------
    dominant : ndarray
        The largest weight, if it holds so much of |w|^2 that it is treated apart; otherwise 0.
    shares : ndarray, vectors x 2 x sizes
        The rest of |w|^2, held by positive and by negative weights of each of the `SIZES`.
    rare : ndarray of bool
        Whether the vector's column rests on a few rows.
    """

    dominant: Floats
    shares: NDArray[np.float32]
    rare: Bools

    def __getitem__(self, which: Ints | Bools | slice) -> "Profiles":
        return Profiles(self.dominant[which], self.shares[which], self.rare[which])

    @staticmethod
    def concatenate(parts: list["Profiles"]) -> "Profiles":
        """Join the profiles of consecutive blocks of vectors."""
        return Profiles(
            np.concatenate([part.dominant for part in parts]),
            np.concatenate([part.shares for part in parts]),
            np.concatenate([part.rare for part in parts]),
        )


def is_rare(columns: Floats) -> Bools:
    """Mark the columns, given as rows, that are spread over fewer than `RARE_ROWS` rows."""
    return effective_rows(columns.T) < RARE_ROWS


def make_profiles(z: Floats, rare: Bools) -> Profiles:
    """Summarise node-wise residuals, given as rows."""
    count = len(z)
    rows = np.arange(len(z))
    squares = np.square(z, dtype=np.float32)
    squares /= np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)

    largest = squares.argmax(axis=1)
    dominates = squares[rows, largest] > _LEADING_SHARE
    dominant = np.where(dominates, np.sign(z[rows, largest]) * np.sqrt(squares[rows, largest]), 0.0)
    squares[rows[dominates], largest[dominates]] = 0

    # Each weight's square is split between the two sizes around it.
    floor = np.float32(SIZES[-1] ** 2 * 1.0001)
    position = np.log2(np.maximum(squares, floor)) * np.float32(-STEPS / 2)
    slots = position.astype(np.intp)
    smaller = squares * (position - slots)
    slots += (2 * rows[:, None] + (z < 0)) * len(SIZES)
    total = 2 * count * len(SIZES)
    shares = np.bincount(slots.ravel(), (squares - smaller).ravel(), total)
    shares[1:] += np.bincount(slots.ravel(), smaller.ravel(), total)[:-1]
    return Profiles(dominant, shares.reshape(count, 2, len(SIZES)).astype(np.float32), rare)


# Steps of 12%, between which the normal scores are nearly linear.
THRESHOLDS = np.concatenate([[0, 0.5, 1], np.geomspace(1.5, 96, 37)])
# On the same geometric grid as the SIZES, and wide enough to span the THRESHOLDS.
_TILTS = 2.0 ** (np.arange(-5 * STEPS, 7 * STEPS + 1) / STEPS)
_LEAST_SLOPE = 1e-3  # keeps each row of a table invertible


def interpolate(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    """Interpolate row by row, from knots that rise from (0, 0). Past the last, y / x is held."""
    count = len(x)
    width = known_x.shape[-1]
    known_x, known_y = (np.broadcast_to(known, (count, width)) for known in (known_x, known_y))
    last = known_x[:, -1:]
    # Rescaled to [0, 1] and shifted apart, all rows can be searched at once.
    shifts = 2.0 * np.arange(count)[:, None]
    places = np.searchsorted((known_x / last + shifts).ravel(), np.minimum(x / last, 1) + shifts)
    first = width * np.arange(count)[:, None]
    above = np.clip(places, first + 1, first + width - 1)
    x0 = np.take(known_x, above - 1)
    x1 = np.take(known_x, above)
    y0 = np.take(known_y, above - 1)
    y1 = np.take(known_y, above)
    inside = y0 + (y1 - y0) * (np.minimum(x, last) - x0) / (x1 - x0)
    return inside * np.maximum(x / last, 1)


@dataclass(frozen=True)
class TailTable:
    """For each statistic, the normal score that has the p-value of each of the `THRESHOLDS`."""

    z_scores: Floats

    def normal_scores(self, statistics: Floats) -> Floats:
        """Turn the statistics into the absolute z-scores that have their p-values."""
        return interpolate(np.abs(statistics)[:, None], THRESHOLDS, self.z_scores)[:, 0]

    def thresholds(self, normal_score: float) -> Floats:
        """Invert `normal_scores`."""
        wanted = np.full((len(self.z_scores), 1), normal_score)
        return interpolate(wanted, self.z_scores, THRESHOLDS)[:, 0]


def _upper_curve(shares: Floats, pool: Pool) -> tuple[Floats, Floats]:
    """Return thresholds x and z-scores r, rising from 0, such that P(w'e >= x) = 1 - Phi(r).

    With K(t) = sum_i k(t w_i), each tilt t gives x = K'(t) and Barndorff-Nielsen's r*: equation 16.
    """
    # Sizes and tilts lie on one geometric grid, so their products take few values.
    steps = np.arange(len(_TILTS)) - np.arange(len(SIZES))[:, None] + len(SIZES) - 1
    products = _TILTS[0] * SIZES[-1] * 2.0 ** (np.arange(steps.max() + 1) / STEPS)
    k, k1, k2 = (part[:, steps] for part in pool.cumulants(np.array([products, -products])))
    weights = np.array([SIZES, -SIZES])[:, :, None]
    flat = shares.reshape(len(shares), -1)
    shape = (-1, len(_TILTS))
    value = flat @ (k / weights**2).reshape(shape)
    x = flat @ (k1 / weights).reshape(shape)
    curvature = flat @ k2.reshape(shape)

    r = np.sqrt(2 * (_TILTS * x - value))
    z_scores = r + np.log(_TILTS * np.sqrt(curvature) / r) / r
    # A lumpy pool makes the formula wander near the centre. Keep the least that lies beyond.
    z_scores = np.minimum.accumulate(np.maximum(z_scores, 0)[:, ::-1], axis=1)[:, ::-1]
    origin = np.zeros((len(x), 1))
    return np.hstack([origin, x]), np.hstack([origin, z_scores])


def _log_upper_tail(dominant: Floats, shares: Floats, pool: Pool) -> Floats:
    """Return log P(w'e >= x) at the `THRESHOLDS`."""
    shares = shares.copy()
    shares[:, 0, -1] += 1e-6  # a vector with one row alone would have no curve
    x, z_scores = _upper_curve(shares, pool)
    thresholds = np.broadcast_to(THRESHOLDS, (len(dominant), len(THRESHOLDS)))
    log_tail = special.log_ndtr(-interpolate(thresholds, x, z_scores))

    # The formula fails where one row dominates, so that row is averaged over the pool exactly.
    dominated = np.flatnonzero(dominant)
    for block in chunks(len(dominated), 8 * len(THRESHOLDS) * len(pool.means)):
        rows = dominated[block]
        own = dominant[rows, None, None]
        gaps = THRESHOLDS[:, None] - own * pool.means
        # The other rows must make up each gap, helped by the blur of the leading row's own draw.
        rest = np.abs(gaps).reshape(len(rows), -1)
        rest = interpolate(rest, x[rows], z_scores[rows]).reshape(gaps.shape)
        joint = rest / np.sqrt(1 + rest**2 * own**2 * pool.variances / np.maximum(gaps**2, 1e-12))
        chances = special.ndtr(-np.sign(gaps) * joint) @ pool.chances
        log_tail[rows] = np.log(np.maximum(chances, 1e-300))
    return log_tail


def tabulate_tails(profiles: Profiles, pool: Pool) -> Floats:
    """Return the rows of a `TailTable`. No p-value is smaller than the normal one."""
    table = np.empty((len(profiles.dominant), len(THRESHOLDS)))
    for block in chunks(len(table), 8 * len(_TILTS)):
        dominant = profiles.dominant[block]
        shares = profiles.shares[block].astype(float)
        upper = _log_upper_tail(dominant, shares, pool)
        lower = _log_upper_tail(-dominant, shares[:, ::-1], pool)
        table[block] = -special.ndtri_exp(np.minimum(np.logaddexp(upper, lower), 0) - np.log(2))
    floor = _LEAST_SLOPE * THRESHOLDS
    rising = np.maximum.accumulate(np.maximum(np.minimum(table, THRESHOLDS) - floor, 0), axis=1)
    return rising + floor
