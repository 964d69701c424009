"""The robustness value of Cinelli and Hazlett (2020)."""

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.estimation.inference.estimates import Estimates


def robustness_values(statistics: Floats, critical: Floats | float, df: float) -> Floats:
    """Return how strong one more confounder must be to bring each |t| down to `critical`.

    That is the share which it must explain of what is left of both the column and the response.
    """
    f = np.maximum(np.abs(statistics) - critical, 0) / np.sqrt(df)
    # This is (sqrt(f^4 + 4 f^2) - f^2) / 2, without the cancellation.
    return 2 * f / (f + np.sqrt(f**2 + 4))


def term_robustness(estimates: Estimates, level: float) -> Floats:
    """Return that value for each term, where p-values up to `level` are discoveries."""
    critical = np.full(len(estimates.params), np.inf)
    if level > 0:
        terms = estimates.estimated
        critical[terms] = estimates.reference(terms).critical_values(level)
    return robustness_values(estimates.tvalues, critical, estimates.df_resid)
