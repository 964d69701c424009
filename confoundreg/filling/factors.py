"""Factors of columns that have holes, where the columns are too many for a covariance matrix."""

import numpy as np
from scipy import sparse

from confoundreg._util.arrays import chunks
from confoundreg._util.typing import Bools, Floats

_LEAST_OWN = 0.05  # as in the factor analysis of a fit


def score_rows(x: Floats, holes: Bools, loadings: Floats, own: Floats) -> Floats:
    """Give the mean of each row's factors, given its observed cells. `own` are the variances."""
    count = loadings.shape[1]
    weighted = loadings / own[:, None]
    pull = np.where(holes, 0, x) @ weighted
    terms = (weighted[:, :, None] * loadings[:, None, :]).reshape(len(own), count**2)
    whole = np.eye(count) + loadings.T @ weighted
    scores = np.empty((len(x), count))
    for rows in chunks(len(x), count**2):
        lost = sparse.csr_array(holes[rows]) @ terms
        information = whole - lost.reshape(len(lost), count, count)
        scores[rows] = np.linalg.solve(information, pull[rows, :, None])[:, :, 0]
    return scores


class FactorModel:
    """Alternates scores and loadings, for columns of about unit variance.

    Parameters
    ----------
    scores : ndarray
        The leading principal components, to start from.
    """

    def __init__(self, scores: Floats) -> None:
        self._scores = scores
        self.loadings = np.empty((0, scores.shape[1]))
        self.own = np.empty(0)

    def step(self, x: Floats, holes: Bools) -> Floats:
        """Estimate the loadings from columns as filled so far, and fill them again."""
        scores = np.linalg.qr(self._scores)[0] * np.sqrt(len(x))
        self.loadings = x.T @ scores / len(x)
        left = np.where(holes, 0, x - scores @ self.loadings.T)
        own = np.einsum("ij,ij->j", left, left) / (len(x) - holes.sum(axis=0))
        self.own = np.maximum(own, _LEAST_OWN)
        self._scores = score_rows(x, holes, self.loadings, self.own)
        return np.where(holes, self._scores @ self.loadings.T, x)
