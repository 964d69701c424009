"""What a fit's user should be told: notes for the summary, some of which are also warnings.

Each module holds one subject. A note is given where it bears on this fit, and names the
discoveries that it is about.
"""

from confoundreg._messages import Note, Urgency, warn
from confoundreg.data.frames import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.diagnostics.notes.dependence import error_notes, repeat_notes
from confoundreg.diagnostics.notes.factors import factor_notes
from confoundreg.diagnostics.notes.family import family_notes
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.diagnostics.notes.identification import drop_reasons, identification_notes
from confoundreg.diagnostics.notes.missing import imputation_notes
from confoundreg.diagnostics.notes.reliability import lasso_notes, sample_notes
from confoundreg.diagnostics.notes.remarks import method_notes
from confoundreg.diagnostics.notes.scales import scale_notes
from confoundreg.exceptions import ReliabilityWarning

__all__ = ["CHECKS", "drop_reasons", "raise_warnings", "review"]


CHECKS = (
    "likelihood",
    "convergence",
    "errors",
    "confounding",
    "identification",
    "sample size",
    "scale of the predictors",
    "missing values",
    "method",
)


def _calm(notes: list[Note]) -> list[Note]:
    """Leave one note to numbers that any other package would give too, and no doubt of them."""
    notes = [
        note._replace(category=None) if note.category is ReliabilityWarning else note
        for note in notes
    ]
    if len(notes) < 2 or notes[1].urgency == Urgency.DETAIL:
        return notes
    first, *others = notes
    flagged = dict.fromkeys(note.check for note in others if note.urgency <= Urgency.CAUTION)
    if flagged:
        first = first._replace(text=f"{first.text} See checks() for more on: {', '.join(flagged)}.")
    return [first, *(note._replace(urgency=Urgency.DETAIL) for note in others)]


def review(fit: Fit, data: ModelData) -> list[Note]:
    """List everything worth saying about a fit, the most urgent first."""
    found = Findings.of(fit, data.exog_names)
    # Repeated rows also look autocorrelated, and one remedy is enough.
    errors = list(repeat_notes(found, data.endog)) or error_notes(found, data.effect_names)
    by_check = [
        family_notes(found, data),
        lasso_notes(found),
        [*errors, *fit.settings.covariance.notes(data.rows)],
        factor_notes(found, data),
        identification_notes(found),
        sample_notes(found),
        scale_notes(data.regressors),
        imputation_notes(found, data),
        method_notes(found, data),
    ]
    notes = [
        note._replace(check=check)
        for check, own in zip(CHECKS, by_check, strict=True)
        for note in own
    ]
    notes.sort(key=lambda note: note.urgency)
    return _calm(notes) if fit.is_classical else notes


def raise_warnings(notes: list[Note]) -> None:
    """Warn once for each class of warning."""
    for category in dict.fromkeys(note.category for note in notes if note.category):
        warn(" ".join(note.text for note in notes if note.category is category), category)
