"""The note on rows that occur more than once, as after a careless merge."""

from collections.abc import Iterator

import numpy as np

from confoundreg._util.note import Note, Urgency
from confoundreg._util.typing import Floats, Ints
from confoundreg.diagnostics.notes.cache import remembered, sampled_columns
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.estimation.design.transformed import Design
from confoundreg.exceptions import ReliabilityWarning

_SAME = 1e-11  # share of a fingerprint's spread: a little above rounding
# The factor by which variances are understated: errors 5% too small, and 18%.
_NOTED = 1.1
_WARNED = 1.5


@remembered
def _profiles(design: Design) -> Ints:
    """Give the same code to rows with the same predictors.

    Every column has a part in the factors, so a sample of the columns tells rows apart.
    """
    sample = sampled_columns(design)
    fingerprints = np.random.default_rng(0).standard_normal(len(sample)) @ sample
    order = np.argsort(fingerprints)
    codes = np.zeros(len(order), np.intp)
    codes[order[1:]] = np.cumsum(np.diff(fingerprints[order]) > _SAME * fingerprints.std())
    return codes


def _pairs(codes: Ints) -> float:
    counts = np.unique(codes, return_counts=True)[1]
    return float(counts @ (counts - 1) / 2)


def notes(found: Findings, endog: Floats) -> Iterator[Note]:
    """Suggest clusters if rows agree in the predictors and the response beyond chance."""
    if not found.fit.settings.covariance.independent_rows or found.noiseless:
        return
    profiles = _profiles(found.design)
    n = found.design.nobs
    if profiles.max() == n - 1:
        return
    outcomes = np.unique(endog[found.design.controls.rows], return_inverse=True)[1]
    whole_rows = profiles * n + outcomes
    alike = _pairs(profiles)
    repeated = _pairs(whole_rows)
    # Discrete data repeat by chance, and somewhat more often where the predictors have effects.
    by_chance = alike * _pairs(outcomes) / (n * (n - 1) / 2)
    beyond_chance = repeated > 10 * by_chance or repeated - by_chance > 0.9 * (alike - by_chance)
    inflation = 1 + 2 * (repeated - by_chance) / n
    if not beyond_chance or inflation < _NOTED:
        return
    yield Note(
        f"{n - len(np.unique(whole_rows)):,} of the {n:,} rows repeat another row, in the response "
        "and the predictors. If they are not separate observations, the standard errors are too "
        "small and any discovery may be false. Drop the repeats, or use cov_type='cluster' with "
        "the repeats of a row in one group.",
        ReliabilityWarning if inflation >= _WARNED else None,
        Urgency.THREAT,
    )
