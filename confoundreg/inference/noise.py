"""Which pool the errors are drawn from, for common columns and for rare ones."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._util.typing import Bools, Floats
from confoundreg.inference.tails import (
    RARE_ROWS,
    THRESHOLDS,
    Pool,
    Profiles,
    TailTable,
    is_rare,
    make_profiles,
    tabulate_tails,
)
from confoundreg.linalg.arrays import fixed_direction, spaced
from confoundreg.linalg.columns import Columns

_MOMENT_LIMIT = 2.3  # standard errors; normal errors pass both tests 95 times in 100
# A long sample detects departures that are too slight to move a p-value.
_SLIGHT_SKEWNESS = 0.05
_SLIGHT_KURTOSIS = 0.1
_MARK = 0.2  # a row with this share of a column's squared length can hide an outlier in it
_SAMPLED_COLUMNS = 2000  # bounds the cost on a genome, where a rough share will do
# The usual level, for the test that outliers fell on marked rows by chance. Without that test, the
# HIV bed of benchmarks/validation.py loses over half its power.
_COINCIDENCE = 0.05


@dataclass(frozen=True)
class Noise:
    """The errors' distribution. None stands for the normal one."""

    common: Pool | None
    rare: Pool

    def table(self, profiles: Profiles) -> TailTable:
        """Tabulate the tails of some statistics."""
        z_scores = np.tile(THRESHOLDS, (len(profiles.rare), 1))
        for pool, rows in ((self.common, ~profiles.rare), (self.rare, profiles.rare)):
            if pool is not None and rows.any():
                z_scores[rows] = tabulate_tails(profiles[rows], pool)
        return TailTable(z_scores)

    def pvalues(self, z: Floats, rare: Bools, statistics: Floats) -> Floats:
        """Return the two-sided p-values of statistics z'r, whose vectors `z` are given as rows."""
        table = self.table(make_profiles(z, rare))
        return 2 * special.ndtr(-table.normal_scores(statistics))


def looks_normal(values: Floats) -> bool:
    """Say whether values show neither skewness nor heavy tails."""
    count = len(values)
    standard = (values - values.mean()) / values.std()
    squares = standard**2
    skewness = squares @ standard / count
    kurtosis = squares @ squares / count - 3
    skewed = abs(skewness) > max(_MOMENT_LIMIT * np.sqrt(6 / count), _SLIGHT_SKEWNESS)
    heavy = kurtosis > max(_MOMENT_LIMIT * np.sqrt(24 / count), _SLIGHT_KURTOSIS)
    return not (skewed or heavy)


def _marked_share(columns: Columns) -> float:
    """Estimate the share of the rows in which some column could absorb an outlier."""
    n, p = columns.shape
    by_values = np.argsort(np.abs(columns.products(fixed_direction(n)[None])[0]))
    sample = np.sort(by_values[spaced(p, _SAMPLED_COLUMNS)])
    marks = sum(int(np.sum(columns.take(part) ** 2 >= _MARK)) for part in np.array_split(sample, 8))
    return float(-np.expm1(-marks * p / len(sample) / n))


def estimate_noise(
    columns: Columns,
    coef: Floats,
    resid: Floats,
    df_null: int,
    df_resid: float,
    leverage: float = 0,
) -> Noise | None:
    """Find the pools from the initial fit and its residual, or None if normal tails will do.

    `leverage` is the share of the rows' degrees of freedom that the controls take.
    """
    # The lasso shrinks the residual by about (m - |S|) / m.
    errors = resid * df_null / df_resid
    unit = np.sqrt(np.mean(errors**2))
    common = None if looks_normal(errors) else Pool.of(errors / unit).before_projection(leverage)

    # Selected rare columns swallow outliers, so what they fit is put back.
    support = np.flatnonzero(coef)
    selected = columns.take(support)
    # A rare column has a large entry, which few columns have.
    rare = np.maximum(selected.max(axis=1), -selected.min(axis=1)) ** 2 > 1 / RARE_ROWS
    if common is None and not rare.any():
        return None
    rare[rare] = is_rare(selected[rare])
    with_rare = errors + coef[support[rare]] @ selected[rare]
    if common is None:
        if looks_normal(with_rare):
            return None
        # Outliers fall on any row. If many all fall on marked rows, they are effects.
        sigma = np.linalg.norm(resid) / np.sqrt(df_resid)
        sizes = np.abs(coef[support[rare]] + selected[rare] @ errors) / sigma
        standing_out = np.sum(sizes > np.sqrt(2 * np.log(columns.shape[1])))
        if standing_out and _marked_share(columns) ** standing_out <= _COINCIDENCE:
            return None
    return Noise(common, Pool.of(with_rare / unit).before_projection(leverage))
