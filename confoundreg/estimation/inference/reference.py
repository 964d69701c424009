"""The null distribution of an estimate over its standard error.

P-values and critical values both come from here, and each is the exact inverse of the other. So
an interval excludes a value exactly when the test rejects it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.inference.bend import Bend
from confoundreg.estimation.inference.tails import TailTable


def normal_or_t_pvalues(statistics: Floats, df: Floats | None) -> Floats:
    """Return two-sided p-values from a t distribution, or from the normal if `df` is None."""
    below = -np.abs(statistics)
    return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))


@dataclass(frozen=True)
class Reference:
    """For each of several statistics: the heavier of a normal or t tail, and an empirical one.

    Attributes
    ----------
    widening : ndarray
        What each statistic is divided by first.
    df : ndarray or None
        The degrees of freedom of the t distribution; None for the normal.
    table : TailTable or None
        The empirical tails, if any.
    bend : Bend or None
        A map that is applied to each statistic, if any.
    """

    widening: Floats
    df: Floats | None
    table: TailTable | None
    bend: Bend | None = None

    def __getitem__(self, which: Ints) -> "Reference":
        df = None if self.df is None else self.df[which]
        table = None if self.table is None else TailTable(self.table.scores[which])
        bend = None if self.bend is None else self.bend[which]
        return Reference(self.widening[which], df, table, bend)

    def pvalues(self, statistics: Floats) -> Floats:
        """Return the two-sided p-values."""
        sizes = np.abs(statistics) / self.widening
        if self.bend is not None:
            sizes = self.bend.apply(sizes)
        pvalues = normal_or_t_pvalues(sizes, self.df)
        if self.table is None:
            return pvalues
        return np.maximum(pvalues, normal_or_t_pvalues(self.table.normal_scores(sizes), None))

    @property
    def plain(self) -> bool:
        """Whether it is just the normal or t distribution."""
        return self.table is None and self.bend is None and bool(np.all(self.widening == 1))

    def plain_equivalents(self, statistics: Floats) -> Floats:
        """Return the sizes that would have the same p-values under the normal or t alone."""
        tail = np.maximum(self.pvalues(statistics) / 2, 1e-300)
        sizes = -special.ndtri(tail) if self.df is None else -special.stdtrit(self.df, tail)
        return np.where(tail > 1e-300, np.minimum(sizes, np.abs(statistics)), np.abs(statistics))

    def critical_values(self, alpha: float) -> Floats:
        """Return the sizes of the statistics whose p-value is `alpha`."""
        normal = -special.ndtri(alpha / 2)
        sizes = normal if self.df is None else -special.stdtrit(self.df, alpha / 2)
        if self.table is not None:
            sizes = np.maximum(sizes, self.table.thresholds(normal))
        if self.bend is not None:
            sizes = self.bend.invert(sizes * np.ones(len(self.widening)))
        return sizes * self.widening
