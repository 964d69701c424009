"""Notes on p-values that rest on too few rows."""

from collections.abc import Iterator

import numpy as np

from confoundreg._util.arrays import effective_rows
from confoundreg._util.note import Note, Urgency
from confoundreg.diagnostics.notes.findings import Findings

_FEW_ROWS = 50  # too few to tell whether the errors are normal, which small p-values rely on
_FEW_DEGREES = 10  # a standard error is then itself uncertain by over a fifth
_HEAVY = 0.1  # the excess kurtosis of a z-score that doubles its tail at 4


def _about_tails(found: Findings) -> Iterator[Note]:
    """Only averaging makes a z-score normal: its kurtosis is the errors', over its rows."""
    fit = found.fit
    count = len(found.fit.resid)
    kurtosis = count / effective_rows(fit.resid[:, None])[0] - 3
    if kurtosis < max(0.5, 3 * np.sqrt(24 / count)):
        return
    carriers = effective_rows(found.vectors.T)
    rare = found.columns[-len(carriers) :][kurtosis / carriers > _HEAVY]
    if len(rare):
        yield Note(
            "The residuals have heavy tails, and too few rows are averaged to make up for that: "
            f"p-values may be too small for {found.mention(rare)}. method='adjusted' with "
            "tails='empirical' allows for this.",
            urgency=Urgency.THREAT,
        )


def notes(found: Findings) -> Iterator[Note]:
    """Say where the reference distribution is in doubt."""
    estimates = found.fit.estimates
    free_rows = found.design.free_rows
    if free_rows < _FEW_ROWS:
        yield Note(
            f"Only {free_rows} rows are free of the controls and factors, so small p-values are "
            "rough."
        )
    if found.fit.settings.covariance.robust:
        weak = found.columns[found.single & (estimates.df[found.terms] < _FEW_DEGREES)]
        if len(weak):
            yield Note(
                f"The robust standard error rests on very few rows for {found.mention(weak)}: "
                f"fewer than {_FEW_DEGREES} degrees of freedom."
            )
    elif len(found.terms) and not (found.fit.settings.guarded or found.fit.settings.family):
        yield from _about_tails(found)
