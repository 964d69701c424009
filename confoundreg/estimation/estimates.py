"""The numbers for one response, and the p-values and intervals that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._typing import Bools, Floats


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The numbers for one response, in the user's units.

    Attributes
    ----------
    params, bse : ndarray
        One for each requested term; NaN if it has no estimate.
    df : ndarray
        The degrees of freedom of each standard error.
    use_t : bool
        Whether p-values and intervals use them.
    screened_out : ndarray of bool
        The terms that were given no estimate, and a p-value of 1.
    initial_params : ndarray
        One for each column.
    initial_penalty, initial_constant : float or None
        Lambda, and its multiple c of the paper's unit. None if the user gave the initial fit.
    certified, at_limit : bool
        Whether the initial lasso met the KKT conditions, and whether its size limit stopped it.
    """

    params: Floats
    bse: Floats
    df: Floats
    use_t: bool
    screened_out: Bools
    initial_params: Floats
    scale: float
    df_resid: float
    initial_penalty: float | None
    initial_constant: float | None
    certified: bool
    at_limit: bool

    @property
    def tvalues(self) -> Floats:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-values."""
        below = -np.abs(self.tvalues)
        pvalues = 2 * (special.stdtr(self.df, below) if self.use_t else special.ndtr(below))
        return np.where(self.screened_out, 1.0, pvalues)

    @property
    def normal_scores(self) -> Floats:
        """The z-scores that have those p-values."""
        if not self.use_t:
            return self.tvalues
        return -np.sign(self.params) * special.ndtri(np.maximum(self.pvalues / 2, 1e-300))

    def half_widths(self, alpha: float) -> Floats:
        """Return half the length of each confidence interval."""
        quantile = special.stdtrit(self.df, alpha / 2) if self.use_t else special.ndtri(alpha / 2)
        return -quantile * self.bse
