"""The null distribution of an estimate over its standard error.

P-values and critical values both come from here, and each is the exact inverse of the other. So
an interval excludes a value exactly when the test rejects it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._util.typing import Floats, Ints
from confoundreg.inference.tails import TailTable, interpolate

_LATEST = 0.9  # share of the observed size from which the map departs, at the latest
_LEAST = 1e-3  # keeps the map invertible


@dataclass(frozen=True)
class Recalibration:
    """For each statistic, a rising map that takes its `observed` size to its `target`.

    The map is the identity for smaller sizes, the further the less it has to change. So the
    interval of a strong effect stays as it is, and every interval agrees with its test.
    """

    observed: Floats
    target: Floats

    @classmethod
    def through(cls, observed: Floats, target: Floats) -> "Recalibration":
        """Make the maps. One whose target is NaN is the identity."""
        known = np.isfinite(target) & (observed > _LEAST)
        return cls(np.where(known, observed, 1.0), np.where(known, np.maximum(target, _LEAST), 1.0))

    def __getitem__(self, which: Ints) -> "Recalibration":
        return Recalibration(self.observed[which], self.target[which])

    def _knots(self) -> tuple[Floats, Floats]:
        knee = np.minimum(self.target**2 / self.observed, _LATEST * self.observed)
        start = [np.zeros(len(knee)), knee]
        return np.column_stack([*start, self.observed]), np.column_stack([*start, self.target])

    def apply(self, sizes: Floats) -> Floats:
        """Map one size for each statistic."""
        return interpolate(sizes[:, None], *self._knots())[:, 0]

    def invert(self, sizes: Floats) -> Floats:
        """Undo `apply`."""
        before, after = self._knots()
        return interpolate(sizes[:, None], after, before)[:, 0]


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
    recalibration : Bend or None
        A map that is applied to each statistic, if any.
    """

    widening: Floats
    df: Floats | None
    table: TailTable | None
    recalibration: Recalibration | None = None

    def __getitem__(self, which: Ints) -> "Reference":
        df = None if self.df is None else self.df[which]
        table = None if self.table is None else TailTable(self.table.z_scores[which])
        recalibration = None if self.recalibration is None else self.recalibration[which]
        return Reference(self.widening[which], df, table, recalibration)

    def pvalues(self, statistics: Floats) -> Floats:
        """Return the two-sided p-values."""
        sizes = np.abs(statistics) / self.widening
        if self.recalibration is not None:
            sizes = self.recalibration.apply(sizes)
        pvalues = normal_or_t_pvalues(sizes, self.df)
        if self.table is None:
            return pvalues
        return np.maximum(pvalues, normal_or_t_pvalues(self.table.normal_scores(sizes), None))

    @property
    def plain(self) -> bool:
        """Whether it is just the normal or t distribution."""
        return (
            self.table is None and self.recalibration is None and bool(np.all(self.widening == 1))
        )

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
        if self.recalibration is not None:
            sizes = self.recalibration.invert(sizes * np.ones(len(self.widening)))
        return sizes * self.widening
