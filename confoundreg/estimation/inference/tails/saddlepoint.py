"""P(|w'e| >= x) by the saddlepoint formula, as a table of the z-scores with the same chances."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._util.arrays import chunks
from confoundreg._util.typing import Floats
from confoundreg.estimation.inference.tails.pool import Pool
from confoundreg.estimation.inference.tails.profiles import SIZES, STEPS, Profiles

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

    scores: Floats

    def normal_scores(self, statistics: Floats) -> Floats:
        """Turn the statistics into the absolute z-scores that have their p-values."""
        return interpolate(np.abs(statistics)[:, None], THRESHOLDS, self.scores)[:, 0]

    def thresholds(self, normal_score: float) -> Floats:
        """Invert `normal_scores`."""
        wanted = np.full((len(self.scores), 1), normal_score)
        return interpolate(wanted, self.scores, THRESHOLDS)[:, 0]


def _upper_curve(shares: Floats, pool: Pool) -> tuple[Floats, Floats]:
    """Return thresholds x and scores r, rising from 0, such that P(w'e >= x) = 1 - Phi(r).

    With K(t) = sum_i k(t w_i), each tilt t gives x = K'(t) and Barndorff-Nielsen's r*.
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
    scores = r + np.log(_TILTS * np.sqrt(curvature) / r) / r
    # A lumpy pool makes the formula wander near the centre. Keep the least that lies beyond.
    scores = np.minimum.accumulate(np.maximum(scores, 0)[:, ::-1], axis=1)[:, ::-1]
    origin = np.zeros((len(x), 1))
    return np.hstack([origin, x]), np.hstack([origin, scores])


def _log_upper_tail(lead: Floats, shares: Floats, pool: Pool) -> Floats:
    """Return log P(w'e >= x) at the `THRESHOLDS`."""
    shares = shares.copy()
    shares[:, 0, -1] += 1e-6  # a vector with one row alone would have no curve
    x, scores = _upper_curve(shares, pool)
    thresholds = np.broadcast_to(THRESHOLDS, (len(lead), len(THRESHOLDS)))
    log_tail = special.log_ndtr(-interpolate(thresholds, x, scores))

    # The formula fails where one row dominates, so that row is averaged over the pool exactly.
    led = np.flatnonzero(lead)
    for block in chunks(len(led), 8 * len(THRESHOLDS) * len(pool.means)):
        rows = led[block]
        own = lead[rows, None, None]
        gaps = THRESHOLDS[:, None] - own * pool.means
        # The other rows must make up each gap, helped by the blur of the leading row's own draw.
        rest = np.abs(gaps).reshape(len(rows), -1)
        rest = interpolate(rest, x[rows], scores[rows]).reshape(gaps.shape)
        joint = rest / np.sqrt(1 + rest**2 * own**2 * pool.variances / np.maximum(gaps**2, 1e-12))
        chances = special.ndtr(-np.sign(gaps) * joint) @ pool.chances
        log_tail[rows] = np.log(np.maximum(chances, 1e-300))
    return log_tail


def tabulate(profiles: Profiles, pool: Pool) -> Floats:
    """Return the rows of a `TailTable`. No p-value is smaller than the normal one."""
    table = np.empty((len(profiles.lead), len(THRESHOLDS)))
    for block in chunks(len(table), 8 * len(_TILTS)):
        lead = profiles.lead[block]
        shares = profiles.shares[block].astype(float)
        upper = _log_upper_tail(lead, shares, pool)
        lower = _log_upper_tail(-lead, shares[:, ::-1], pool)
        table[block] = -special.ndtri_exp(np.minimum(np.logaddexp(upper, lower), 0) - np.log(2))
    floor = _LEAST_SLOPE * THRESHOLDS
    rising = np.maximum.accumulate(np.maximum(np.minimum(table, THRESHOLDS) - floor, 0), axis=1)
    return rising + floor
