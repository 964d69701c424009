"""Ranking the columns of a group as the source of its effect.

Every model with one or two of the columns is weighed by its Bayes factor. Without the pairs, a
column that lies between two true ones would be named with false confidence.
"""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints

_LEAST_PRIOR = 16.0  # the variance of an effect, in units of the noise's
_THIRD_EFFECT = 4.0  # chi-squared, beyond the 2 log(size) that a search finds in noise
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Ranking:
    """An order of a group's columns. See `Group` for the other attributes."""

    order: Ints
    doubt: Floats
    min_correlation: Floats
    sign: int


def _model_probabilities(gram: Floats, scores: Floats, ridge: float) -> Floats:
    """Return a symmetric matrix: each pair's probability, and each lone column's on the diagonal.

    One effect and two are equally likely beforehand. An effect has variance ``1 / ridge``.
    """
    size, own = len(scores), 1 + ridge
    determinant = own**2 - np.minimum(gram**2, 1)
    explained = own * np.add.outer(scores**2, scores**2) - 2 * gram * np.outer(scores, scores)
    logs = (explained / determinant - np.log(determinant / ridge**2)) / 2 - np.log((size - 1) / 2)
    np.fill_diagonal(logs, (scores**2 / own - np.log(own / ridge)) / 2)
    odds = np.exp(logs - logs.max())
    return odds / np.triu(odds).sum()


def _needs_third(gram: Floats, scores: Floats, ridge: float, best: Ints) -> bool:
    """Say whether some column clearly adds to the best pair."""
    slopes = np.linalg.solve(gram[np.ix_(best, best)] + ridge * np.eye(len(best)), gram[best])
    left = 1 + ridge - np.einsum("ij,ij->j", slopes, gram[best])
    gains = np.delete((scores - scores[best] @ slopes) ** 2 / left, best)
    return bool(gains.max(initial=0) > 2 * np.log(len(scores)) + _THIRD_EFFECT)


def _cover(probabilities: Floats) -> tuple[Ints, Floats]:
    """Take the column in the most models not yet covered, and note the probability left."""
    size = len(probabilities)
    open_share, left = probabilities.sum(axis=1), 1.0
    order, doubt = np.empty(size, np.intp), np.empty(size)
    for step in range(size):
        order[step] = best = np.argmax(open_share)
        left -= open_share[best]
        doubt[step] = max(left, _NEGLIGIBLE)
        open_share -= probabilities[best]
        open_share[best] = -np.inf
    doubt[-1] = 0
    return order, doubt


def rank_sources(gram: Floats, scores: Floats) -> Ranking:
    """Rank columns from their correlations, and their z-scores with the group's effects left in."""
    ridge = 1 / max(_LEAST_PRIOR, float(np.max(scores**2)))
    probabilities = _model_probabilities(gram, scores, ridge)
    order, doubt = _cover(probabilities)
    best = np.unique(np.unravel_index(np.argmax(probabilities), gram.shape))
    if _needs_third(gram, scores, ridge, best):
        doubt[:-1] = 1  # none of the models fits, so no column is ruled out

    # The lead's sign in the likeliest model that holds it.
    lead = order[0]
    partner = np.argmax(probabilities[lead])
    shared = 0 if partner == lead else gram[lead, partner] * scores[partner] / (1 + ridge)
    among = np.where(np.tri(len(order), k=-1, dtype=bool), np.abs(gram[np.ix_(order, order)]), 1)
    least = np.minimum.accumulate(among.min(axis=1))
    return Ranking(order, doubt, least, 1 if scores[lead] > shared else -1)
