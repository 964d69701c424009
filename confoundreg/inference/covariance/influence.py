"""Influence vectors, and the rule that keeps a difference of covariances positive."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.deconfound.design import Design
from confoundreg.linalg.arrays import lengths

# Independent rows leave a two-way variance at half the sum of the one-way ones, and dependence
# raises that share. Far less than half is the noise of the estimate, whether positive or not.
_LEAST_SHARE = 0.1
_SINGULAR = 1e-7
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class InfluenceVectors:
    """The covariance ``added @ added.T - subtracted @ subtracted.T`` of some estimates.

    Only two-way clusters subtract anything: the cells that both dimensions count. Where that
    would leave an estimate, or a direction, under a tenth of its variance, it is not done.
    """

    added: Floats
    subtracted: Floats

    @classmethod
    def of(cls, added: Floats, subtracted: Floats) -> "InfluenceVectors":
        """Apply the rule to each estimate on its own."""
        if not subtracted.size:
            return cls(added, subtracted)
        positive = lengths(subtracted.T) ** 2 <= (1 - _LEAST_SHARE) * lengths(added.T) ** 2
        return cls(added, subtracted * positive[:, None])

    def raised_to(self, floors: Floats, root: Floats | None = None) -> "InfluenceVectors":
        """Give each estimate that falls short of its floor an entry of its own for the rest.

        `root` is a square root of those entries' correlation matrix, if they are not independent.
        """
        shortfalls = floors - self.variances
        short = np.flatnonzero(shortfalls > 0)
        if not len(short):
            return self
        own = np.zeros((len(floors), len(short)))
        own[short, np.arange(len(short))] = np.sqrt(shortfalls[short])
        if root is not None:
            own = own @ root
        return InfluenceVectors(np.hstack([self.added, own]), self.subtracted)

    @property
    def variances(self) -> Floats:
        """The diagonal of the covariance."""
        return lengths(self.added.T) ** 2 - lengths(self.subtracted.T) ** 2

    @property
    def concentrations(self) -> Floats:
        """For each variance, the sum of the squared shares of its entries."""
        fourth = lengths((self.added**2).T) ** 2
        squared = self.variances**2
        return np.divide(fourth, squared, out=np.ones(len(fourth)), where=squared > 0)

    def scaled(self, factors: Floats) -> "InfluenceVectors":
        """Multiply each estimate by a number."""
        return InfluenceVectors(self.added * factors[:, None], self.subtracted * factors[:, None])

    def combined(self, weights: Floats) -> "InfluenceVectors":
        """Return the vectors of ``weights @ estimates``."""
        return InfluenceVectors.of(weights @ self.added, weights @ self.subtracted)

    def root(self) -> Floats:
        """Return rows whose inner products are the covariances, with `variances` kept."""
        if not self.subtracted.size:
            return self.added
        sizes = np.maximum(lengths(self.added.T), _TINY)[:, None]
        left, values, _ = np.linalg.svd(self.added / sizes, full_matrices=False)
        left = left[:, values > _SINGULAR]
        values = values[values > _SINGULAR]
        whitened = (left / values).T @ (self.subtracted / sizes)
        removed, directions = np.linalg.eigh(whitened @ whitened.T)
        shares = np.where(1 - removed >= _LEAST_SHARE, 1 - removed, 1.0)
        rows = (left * values) @ (directions * np.sqrt(shares))
        return rows * (np.sqrt(self.variances) / np.maximum(lengths(rows.T), _TINY))[:, None]


@dataclass(frozen=True)
class Freedom:
    """The controls and the factors count. So do the columns, if fitted by `least_squares`.

    A lasso's columns do not, because the divisor a_j already accounts for them.
    """

    design: Design
    least_squares: bool = False

    @property
    def df_null(self) -> int:
        """The dimension left to the residuals."""
        design = self.design
        return design.df_null - (design.inverse_gram.rank if self.least_squares else 0)

    @property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix."""
        design = self.design
        if self.least_squares:
            return design.controls.leverage() + design.column_leverage
        return design.controls.leverage() + design.transform.leverage
