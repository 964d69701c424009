"""Factor analysis, which weighs each column by how well it measures the factors.

The columns' correlation matrix is modelled as R = L L' + D, where the diagonal D holds their
uniquenesses. Confounding adds to the mean of y a combination of the factor scores X D^-1 L. The
principal components of the standardised columns miss some of it, since standardising gives the
least weight to the columns that measure the factors best.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats

# Without a floor, one column of a close pair takes a factor to itself: a Heywood case.
# benchmarks/confounders.py gives the same rates from 0.02 to 0.1.
_LEAST_UNIQUENESS = 0.05
_TOLERANCE = 0.01  # a weight that is 1% off leaves a ten-thousandth of a factor's own error
MAX_ROUNDS = 100  # real designs take up to 40, and simulated ones under 20

Correlate = Callable[[Floats], Floats]  # multiplies by R, and is all that reads the design


@dataclass(frozen=True)
class FactorModel:
    """The state of the iteration, with the strongest factor first.

    Attributes
    ----------
    covariances : ndarray, columns x factors
        Of the columns with the factor scores, each of those at unit variance.
    loadings, uniqueness : ndarray
        L, and the diagonal of D.
    score_coef : ndarray, columns x factors
        The combinations of the columns that make the factor scores.
    """

    covariances: Floats
    loadings: Floats
    uniqueness: Floats
    score_coef: Floats

    @classmethod
    def starting_from(cls, loadings: Floats) -> "FactorModel":
        """Start from the span of some principal components' loadings, and D = I."""
        return cls(loadings, loadings, np.ones(len(loadings)), loadings)

    def improved(self, correlate: Correlate) -> "FactorModel":
        """Take one step towards maximum likelihood: equation 5.

        The solution for a given D is L = D^1/2 Q (Theta - I)^1/2, where Q and Theta are the leading
        eigenvectors and eigenvalues of D^-1/2 R D^-1/2 (Lawley and Maxwell, 1971). One step of
        subspace iteration stands for that decomposition, and then D = diag(I - L L').
        """
        weights = (1 / np.sqrt(self.uniqueness))[:, None]
        trial = np.linalg.qr(self.covariances * weights)[0] * weights  # D^-1/2 Q, up to a rotation
        products = correlate(trial)
        theta, rotation = np.linalg.eigh(trial.T @ products)
        theta, rotation = theta[::-1], rotation[:, ::-1]
        covariances = products @ rotation / np.sqrt(theta)  # D^1/2 Q Theta^1/2
        loadings = covariances * np.sqrt(np.maximum(1 - 1 / theta, 0))
        uniqueness = np.maximum(1 - np.sum(loadings**2, axis=1), _LEAST_UNIQUENESS)
        return FactorModel(covariances, loadings, uniqueness, trial @ rotation)


def analyse(correlate: Correlate, start: Floats, rounds: int = MAX_ROUNDS) -> tuple[Floats, bool]:
    """Iterate from some loadings. Return the score coefficients, and whether D has settled."""
    model = FactorModel.starting_from(start)
    for step in range(rounds):
        previous = model.uniqueness
        model = model.improved(correlate)
        if step > 0 and np.abs(np.log(model.uniqueness / previous)).max() < _TOLERANCE:
            return model.score_coef, True
    return model.score_coef, False
