"""Covariance types for independent rows."""

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.estimation.design.transformed import Design
from confoundreg.estimation.inference.covariance.base import Covariance
from confoundreg.estimation.inference.covariance.freedom import Freedom


class _Independent(Covariance):
    independent_rows = True


class NonRobust(_Independent):
    """Errors that share one distribution."""

    name = "nonrobust"
    robust = False

    def influence(self, scores: Floats, resid: Floats, design: Design) -> Floats:
        """Return the scores: with one noise level, they alone decide the correlations."""
        return scores

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Return those of the noise variance."""
        return np.full(matched.shape, df_resid)


class HC0(_Independent):
    """White's estimate."""

    name = "HC0"

    def row_factors(self, freedom: Freedom) -> float:
        """Leave the residuals as they are."""
        return 1.0


class HC1(_Independent):
    """White's estimate, times n over the free rows."""

    name = "HC1"


def _unfitted_share(freedom: Freedom) -> Floats:
    """Return 1 - h, or infinity for a row that is fitted exactly and so says nothing."""
    free = 1 - freedom.leverage
    return np.where(free > 1e-9, free, np.inf)


class HC2(_Independent):
    """Each squared residual over 1 - h, with h the leverage."""

    name = "HC2"

    def row_factors(self, freedom: Freedom) -> Floats:
        """Return 1 / (1 - h)."""
        return 1 / _unfitted_share(freedom)


class HC3(_Independent):
    """Each squared residual over (1 - h)^2."""

    name = "HC3"

    def row_factors(self, freedom: Freedom) -> Floats:
        """Return 1 / (1 - h)^2."""
        return 1 / _unfitted_share(freedom) ** 2
