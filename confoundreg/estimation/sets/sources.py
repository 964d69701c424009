"""Ranking the columns of a group as the source of its effect.

Every model with one or two of the columns is weighed by its Bayes factor. Without the pairs, a
column that lies between two true ones would be named with false confidence.
"""

import numpy as np

from confoundreg._util.typing import Floats

_LEAST_PRIOR = 16.0  # the variance of an effect of 4 standard errors: about the least found
_NEGLIGIBLE = 1e-9  # a probability that no error rate would ask to cover


def model_probabilities(gram: Floats, scores: Floats, effect: float) -> Floats:
    """Return a symmetric matrix: each pair's probability, and each lone column's on the diagonal.

    `gram` and `scores` are X'X and X'y, for noise of variance 1. One effect and two are equally
    likely beforehand, and each is normal with about the size of the estimated `effect`.
    """
    ridge = 1 / max(_LEAST_PRIOR, effect**2)
    own = np.maximum(np.diag(gram), 0) + ridge
    determinant = np.maximum(np.outer(own, own) - gram**2, ridge**2)
    cross = np.outer(own, scores**2)
    explained = (cross + cross.T - 2 * gram * np.outer(scores, scores)) / determinant
    logs = (explained - np.log(determinant / ridge**2)) / 2 - np.log((len(scores) - 1) / 2)
    np.fill_diagonal(logs, (scores**2 / own - np.log(own / ridge)) / 2)
    odds = np.exp(logs - logs.max())
    return odds / np.triu(odds).sum()


def source_doubts(probabilities: Floats) -> Floats:
    """Take the first column, then always the one in the most probable models not yet covered.

    Return, for each column, the probability that was still uncovered when its turn came.
    """
    doubts = np.zeros(len(probabilities))
    shares = probabilities.sum(axis=1)
    left = 1.0
    column = 0
    for _ in range(len(doubts)):
        doubts[column] = left
        left -= shares[column]
        if left < _NEGLIGIBLE:
            break
        shares -= probabilities[column]
        shares[column] = -np.inf
        column = int(np.argmax(shares))
    return doubts
