"""Notes on numbers that may not hold: lassos that failed, and p-values from too few rows."""

from collections.abc import Iterator

import numpy as np

from confoundreg._messages import Note, Urgency
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.exceptions import ConvergenceWarning
from confoundreg.linalg.arrays import effective_rows

_ROUNDING = 1e-6  # of the response's length: what the smallest penalty leaves on other columns


def lasso_notes(found: Findings) -> Iterator[Note]:
    """Say where a lasso did not do its job."""
    prepared = found.fit.prepared
    estimates = found.fit.estimates
    lassos = []
    failed = prepared.tested[~prepared.nodewise.lassos.converged]
    if len(failed):
        discoveries_first = failed[np.argsort(~np.isin(failed, found.columns), kind="stable")]
        lassos.append(f"the node-wise lasso of {found.quote(discoveries_first)}")
    if not estimates.converged:
        lassos.append("the initial lasso, on which every column depends")
    if lassos:
        yield Note(
            f"No convergence in {' or in '.join(lassos)}. Those results are unreliable; a larger "
            "penalty, or leaving out near-duplicate columns, may help.",
            ConvergenceWarning,
            Urgency.THREAT,
        )
    if found.noiseless:
        selected = found.design.usable[np.abs(found.fit.initial.coef) > _ROUNDING]
        yield Note(
            f"The response is an exact function of {found.quote(selected)}, to about eight digits, "
            "so the standard errors and p-values measure no noise. Check that no predictor was "
            "made from the response.",
            urgency=Urgency.THREAT,
        )
    if estimates.at_limit:
        yield Note(
            "The initial lasso stopped at its size limit of half the degrees of freedom. The "
            "effects may be too many for this sample, and power may be low."
        )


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


def sample_notes(found: Findings) -> Iterator[Note]:
    """Say where the reference distribution is in doubt."""
    estimates = found.fit.estimates
    df_null = found.design.df_null
    if df_null < _FEW_ROWS:
        yield Note(
            f"Only {df_null} rows are free of the controls and factors, so small p-values are "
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
