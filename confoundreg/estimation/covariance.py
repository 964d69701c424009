"""Standard errors and correlations, from each estimate's vector of independent contributions.

An estimate's influence vector has one entry for each row, cluster or moving window. Inner
products of these vectors are covariances, so any block comes without the whole matrix.
"""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.arrays import chunks, indicators, lengths
from confoundreg.estimation.design import Design
from confoundreg.estimation.scores import Scores
from confoundreg.estimation.settings import CovarianceSpec

_MAX_AUTOCORRELATION = 0.97  # as in Andrews and Monahan (1992)


@dataclass(frozen=True)
class Influence:
    """Builds the influence vectors of one response's estimates.

    Attributes
    ----------
    resid : ndarray
        The residuals, with the covariance type's small-sample factor.
    df_resid : float
    """

    scores: Scores
    spec: CovarianceSpec
    resid: Floats
    df_resid: float

    def vectors(self, which: Ints) -> Floats:
        """Return, as rows, the vectors of z_j'r for some of the tested columns."""
        terms = self.scores.vectors(which)
        if not self.spec.robust:
            return terms
        terms *= self.resid
        if self.spec.groups is not None:
            return (indicators(self.spec.groups) @ terms.T).T
        if self.spec.maxlags:
            return _window_sums(_prewhiten(terms) if self.spec.prewhiten else terms, self.spec)
        return terms

    def spread(self) -> tuple[Floats, Floats]:
        """Return the robust standard deviation of each z_j'r, and its degrees of freedom."""
        count = len(self.scores.nodes)
        variance, fourth = np.empty((2, count))
        for block in chunks(count, len(self.resid)):
            squares = self.vectors(np.arange(count)[block]) ** 2
            variance[block], fourth[block] = squares.sum(axis=1), lengths(squares.T) ** 2
        concentration = np.divide(fourth, variance**2, out=np.ones(count), where=variance > 0)
        spread = np.sqrt(variance * self.scores.zx / self.scores.zz)
        return spread, self.degrees_of_freedom(concentration, 1)

    def degrees_of_freedom(self, concentration: Floats | float, size: int) -> Floats:
        """Match a robust covariance of `size` estimates to a Wishart matrix (Satterthwaite).

        `concentration` is the sum of the squared leverages of the influence vectors' entries. It
        is large when a few rows or clusters carry the variance, which is then poorly estimated.
        """
        matched = size * (size + 2) / concentration
        if self.spec.n_groups:
            return np.minimum(matched, self.spec.n_groups - 1)
        width = self.spec.maxlags + 1
        overlap = (2 * width**2 + 1) / (3 * width)  # the sum of the squared Bartlett weights
        # The residuals have only df_resid free dimensions among their n entries.
        return np.clip(matched / overlap * self.df_resid / len(self.resid), 1, self.df_resid)


def make_influence(
    design: Design, scores: Scores, spec: CovarianceSpec, resid: Floats, df_resid: float
) -> Influence:
    """Apply the small-sample factor of a covariance type."""
    factor: float | Floats = len(resid) / design.free_rows
    if spec.kind == "HC0" or not spec.use_correction:
        factor = 1.0
    elif spec.kind in ("HC2", "HC3"):
        # The selected columns are left out, because a_j already accounts for them.
        basis = design.debiasing.transform.basis
        free = 1 - design.controls.leverage() - (basis**2).sum(axis=1)
        factor = np.where(free > 1e-9, free, np.inf) ** (-1.0 if spec.kind == "HC2" else -2.0)
    elif spec.n_groups:
        factor *= spec.n_groups / (spec.n_groups - 1)
    return Influence(scores, spec, resid * np.sqrt(factor), df_resid)


def _prewhiten(terms: Floats) -> Floats:
    """Remove each row's AR(1) part, and scale up so as to keep its long-run variance."""
    lagged = np.einsum("ij,ij->i", terms[:, 1:], terms[:, :-1])
    rho = lagged / np.maximum(lengths(terms.T) ** 2, np.finfo(float).tiny)
    rho = np.clip(rho, -_MAX_AUTOCORRELATION, _MAX_AUTOCORRELATION)[:, None]
    first = terms[:, :1] * np.sqrt(1 - rho**2)
    return np.hstack([first, terms[:, 1:] - rho * terms[:, :-1]]) / (1 - rho)


def _window_sums(terms: Floats, spec: CovarianceSpec) -> Floats:
    """Return moving sums, whose plain sum of squares is the Bartlett estimate."""
    width = spec.maxlags + 1
    running = np.cumsum(np.pad(terms, ((0, 0), (width, width - 1))), axis=1)
    return (running[:, width:] - running[:, :-width]) / np.sqrt(width)
