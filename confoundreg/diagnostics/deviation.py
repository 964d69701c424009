"""Theorem 2's two random quantities, for statistics that are jointly Gaussian."""

import numpy as np
from scipy import special

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.multitest import search_limits, two_sided

_BISECTIONS = 24


def _tail_ratio(t: Floats | float, shift: Floats, sd: Floats) -> Floats:
    """Return P(|N(shift, sd^2)| >= t) / G(t)."""
    return (special.ndtr((shift - t) / sd) + special.ndtr((-shift - t) / sd)) / two_sided(t)


def _density_ratio(t: Floats, shift: Floats, sd: Floats) -> Floats:
    halves = [np.exp((t**2 - ((t - centre) / sd) ** 2) / 2) for centre in (shift, -shift)]
    return (halves[0] + halves[1]) / (2 * sd)


def largest_deviation(shift: Floats, sd: Floats, t_p: float) -> tuple[Floats, Ints]:
    """Return D1 for each row of conditional means, and the column that attains it.

    In t, the tail ratio starts at 1 and has at most one peak. So its minimum is at an end, and
    its maximum is at t_p or where it meets the density ratio.
    """
    shift = np.abs(shift)
    deviation = np.abs(_tail_ratio(t_p, shift, sd) - 1)
    # Few peaks can beat their row's best so far, as this cheap bound on the density ratio shows.
    top = np.minimum(shift / np.maximum(1 - sd**2, 1e-300), t_p)
    ceiling = np.exp((top**2 - ((top - shift) / sd) ** 2) / 2) / sd
    rows, columns = np.nonzero(ceiling - 1 > deviation.max(axis=1, keepdims=True))
    centre, spread = shift[rows, columns], sd[columns]
    low, high = np.zeros(len(rows)), np.full(len(rows), t_p)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = _tail_ratio(middle, centre, spread) >= _density_ratio(middle, centre, spread)
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    peaks = _tail_ratio(high, centre, spread) - 1
    deviation[rows, columns] = np.maximum(deviation[rows, columns], peaks)
    return deviation.max(axis=1), deviation.argmax(axis=1)


def tail_estimates(noise: Floats, corr: Floats, null: Bools, rng: np.random.Generator) -> Floats:
    """Return, for each draw, an unbiased estimate of D2: the chance that a null reaches t_max.

    Statistics that are independent of all others enter exactly. For the rest, each draw is
    conditioned on one of them crossing, which gives a far smaller error than counting does.
    """
    t_max = search_limits(len(corr))[1]
    tail = float(two_sided(t_max))
    linked = np.flatnonzero(null & (np.count_nonzero(corr, axis=1) > 1))
    among_linked = np.zeros(len(noise))
    if len(linked):
        slots = rng.integers(len(linked), size=len(noise))
        crossing = -special.ndtri(tail / 2 * (1 - rng.random(len(noise))))
        move = crossing - noise[np.arange(len(noise)), linked[slots]]
        conditioned = noise[:, linked] + move[:, None] * corr[np.ix_(linked[slots], linked)]
        among_linked = len(linked) * tail / np.maximum((np.abs(conditioned) >= t_max).sum(1), 1)
    return 1 - (1 - tail) ** (null.sum() - len(linked)) * (1 - among_linked)
