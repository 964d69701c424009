"""The numbers for one response, and the p-values and intervals that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.inference.noise import Noise
from confoundreg.inference.reference import Recalibration, Reference, normal_or_t_pvalues
from confoundreg.inference.tails import Profiles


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
    noise : Noise or None
        The errors' distribution, where it is not taken to be normal.
    profiles : Profiles or None
        With `noise`: one for each term that has an estimate.
    widening : ndarray or None
        Only in results saved in format 2: what each statistic is divided by, on account of a
        near-duplicate column.
    recalibration : Bend or None
        In a logistic or Poisson model: what gives each requested term its saddlepoint tail.
    bare_statistics : ndarray or None
        The statistic of each term that has no finite estimate, since it separates the response.
        NaN for the others.
    floored : ndarray of bool or None
        The terms whose robust error was raised to its floor. None in results saved before format 5.
    screened_out : ndarray of bool
        The terms that were given no estimate, and a p-value of 1.
    initial_params : ndarray
        One for each column.
    initial_penalty, initial_constant : float or None
        Lambda, and its multiple c of the paper's unit. None if the user gave the initial fit.
    converged, at_limit : bool
        Whether the initial lasso met the KKT conditions, and whether its size limit stopped it.
    """

    params: Floats
    bse: Floats
    df: Floats
    use_t: bool
    noise: Noise | None
    profiles: Profiles | None
    widening: Floats | None = None
    recalibration: Recalibration | None = None
    bare_statistics: Floats | None = None
    floored: Bools | None = None
    screened_out: Bools
    initial_params: Floats
    scale: float
    df_resid: float
    initial_penalty: float | None
    initial_constant: float | None
    converged: bool
    at_limit: bool

    @property
    def tvalues(self) -> Floats:
        """The estimates over their standard errors."""
        ratios = self.params / self.bse
        if self.bare_statistics is None:
            return ratios
        return np.where(np.isnan(ratios), self.bare_statistics, ratios)

    @cached_property
    def estimated(self) -> Ints:
        """The positions of the terms that have a statistic."""
        return np.flatnonzero(~np.isnan(self.tvalues))

    @cached_property
    def _reference(self) -> Reference:
        table = None
        if self.noise is not None and self.profiles is not None:
            table = self.noise.table(self.profiles)
        df = self.df[self.estimated] if self.use_t else None
        widening = np.ones(len(self.params)) if self.widening is None else self.widening
        recalibration = None if self.recalibration is None else self.recalibration[self.estimated]
        return Reference(widening[self.estimated], df, table, recalibration)

    def reference(self, terms: Ints) -> Reference:
        """Return the null distribution of the statistics of some `estimated` terms."""
        return self._reference[np.searchsorted(self.estimated, terms)]

    @cached_property
    def pvalues(self) -> Floats:
        """The two-sided p-values."""
        pvalues = np.where(self.screened_out, 1.0, np.nan)
        pvalues[self.estimated] = self._reference.pvalues(self.tvalues[self.estimated])
        pvalues.flags.writeable = False
        return pvalues

    @property
    def departs_from_plain(self) -> bool:
        """Whether any p-value is other than its statistic's under the normal or t distribution."""
        return not self._reference.plain

    @property
    def plain_pvalues(self) -> Floats:
        """The p-values that the normal or t distribution alone would give."""
        pvalues = normal_or_t_pvalues(self.tvalues, self.df if self.use_t else None)
        return np.where(self.screened_out, 1.0, pvalues)

    @property
    def normal_scores(self) -> Floats:
        """The z-scores that have the `pvalues`."""
        sizes = -special.ndtri(np.maximum(self.pvalues / 2, 1e-300))
        return np.sign(self.tvalues) * sizes

    def half_widths(self, alpha: float) -> Floats:
        """Return half the length of each confidence interval."""
        half = self.bse.copy()
        half[self.estimated] *= self._reference.critical_values(alpha)
        return half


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
