"""What a fit's user should be told: notes for the summary, some of which are also warnings."""

from collections.abc import Hashable, Iterator

import numpy as np

from confoundreg._typing import Ints
from confoundreg.estimation.arrays import effective_rows
from confoundreg.estimation.design import CONSTANT, COPY, IN_CONTROLS, IN_FACTORS, USABLE, Design
from confoundreg.estimation.fit import Fit
from confoundreg.estimation.scores import Scores
from confoundreg.exceptions import (
    ConvergenceWarning,
    DroppedColumnsWarning,
    ReliabilityWarning,
    quote_names,
)
from confoundreg.frames import ModelData
from confoundreg.frames.messages import warn
from confoundreg.note import Note

FEW_PREDICTORS = 50
VERY_FEW_PREDICTORS = 20
FEW_ROWS = 50
_FEW_DEGREES = 10
_FEW_CARRIERS = 5
_TWIN_CORRELATION = 0.95
_REASONS = {
    CONSTANT: "constant",
    IN_CONTROLS: "absorbed by the controls",
    IN_FACTORS: "absorbed by the factors",
}


def drop_reasons(design: Design, names: list[Hashable]) -> dict[int, str]:
    """Say why each column that cannot be tested was left out."""
    return {
        int(j): f"copy of {names[design.first[j]]}"
        if design.status[j] == COPY
        else _REASONS[design.status[j]]
        for j in np.flatnonzero(design.status != USABLE)
    }


def _quote(names: list[Hashable], columns: Ints) -> str:
    return quote_names(names[j] for j in columns)


def _about_columns(fit: Fit, names: list[Hashable]) -> Iterator[Note]:
    prepared, estimates = fit.prepared, fit.estimates
    if dropped := drop_reasons(prepared.design, names):
        listed = ", ".join(f"{str(names[j])!r} ({why})" for j, why in list(dropped.items())[:3])
        rest = f" and {len(dropped) - 3} more" if len(dropped) > 3 else ""
        shared = " The first copy stands for its group." * bool(COPY in prepared.design.status)
        yield Note(
            f"{len(dropped)} of the {len(names)} columns could not be tested: {listed}{rest}."
            f"{shared} See results.dropped.",
            DroppedColumnsWarning,
        )
    terms = prepared.settings.terms
    if len(inseparable := terms[np.isinf(estimates.bse)]):
        yield Note(
            f"The data cannot separate {_quote(names, inseparable)} from the selected columns, so "
            "the standard error is infinite."
        )
    failed = prepared.tested[~prepared.scores.nodewise.certified]
    lassos = [f"the node-wise lasso of {_quote(names, failed)}"] * bool(len(failed))
    lassos += ["the initial lasso, on which every column depends"] * (not estimates.certified)
    if lassos:
        yield Note(
            f"No convergence in {' or in '.join(lassos)}. Those results are unreliable; a larger "
            "penalty, or leaving out near-duplicate columns, may help.",
            ConvergenceWarning,
        )


def _twin(scores: Scores, node: int) -> int | None:
    """Return a column that nearly duplicates a tested one, if its node-wise lasso used any."""
    coef, columns = scores.nodewise.coef, scores.columns
    used = coef.indices[coef.indptr[node] : coef.indptr[node + 1]]
    correlations = np.abs(columns.take(used) @ columns.take(scores.nodes[[node]])[0])
    if correlations.max(initial=0) < _TWIN_CORRELATION:
        return None
    return int(used[correlations.argmax()])


def _about_twins(fit: Fit, names: list[Hashable]) -> Iterator[Note]:
    """The node-wise penalty leaks part of an effect to a near-duplicate, which then looks real."""
    prepared = fit.prepared
    scores, size = prepared.scores, np.abs(fit.estimates.tvalues[prepared.testable])
    suspects = np.flatnonzero((size > 2) & (scores.nodewise.zz < 0.5))
    pairs: dict[frozenset[int], str] = {}
    for node in suspects[np.argsort(-size[suspects])]:
        if (twin := _twin(scores, node)) is not None:
            pair = prepared.design.usable[[scores.nodes[node], twin]]
            pairs.setdefault(frozenset(pair), " and ".join(quote_names([names[j]]) for j in pair))
    if pairs:
        rest = f"; and {len(pairs) - 3} more pairs" if len(pairs) > 3 else ""
        yield Note(
            f"Near-duplicate columns, correlated at {_TWIN_CORRELATION} or more beyond the "
            f"controls and factors: {'; '.join(list(pairs.values())[:3])}{rest}. An effect found "
            "in one may belong to the other."
        )


def _about_factors(fit: Fit, names: list[Hashable]) -> Iterator[Note]:
    design, settings = fit.prepared.design, fit.prepared.settings
    choice, p = design.choice, len(design.usable)
    if choice and (not choice.decisive or choice.count < choice.eigenvalue_ratio):
        lead = "is below a clear gap" if choice.decisive else "was not clear-cut"
        yield Note(
            f"The factor count {lead}: the eigenvalue ratio gives {choice.eigenvalue_ratio}, Bai "
            f"and Ng's criterion gives {choice.bai_ng}, and {choice.count} were removed. Too few "
            "cause false discoveries: see factor_sensitivity()."
        )
    if design.confounding.kept.size and p < FEW_PREDICTORS:
        yield Note(
            f"Only {p} predictors: the method needs many to estimate the confounders, and with "
            "few, removing factors also removes real effects. Expect bias.",
            ReliabilityWarning if p < VERY_FEW_PREDICTORS else None,
        )
    elif len(design.dominant):
        remedy = "Try fewer factors." if settings.standardize else "Try standardize=True."
        yield Note(
            f"A factor is mostly a single column ({_quote(names, design.dominant)}), so it may "
            f"stand for that column and not for a confounder. {remedy}",
            None if settings.standardize else ReliabilityWarning,
        )


def _about_tails(fit: Fit, names: list[Hashable]) -> Iterator[Note]:
    """Only averaging makes a z-score normal, and a column that marks a few rows does none."""
    prepared, count = fit.prepared, len(fit.resid)
    kurtosis = count / effective_rows(fit.resid[:, None])[0] - 3
    if prepared.settings.covariance.robust or kurtosis < max(0.5, 3 * np.sqrt(24 / count)):
        return
    carriers = effective_rows(prepared.scores.columns.take(prepared.scores.nodes).T)
    if len(rare := prepared.tested[carriers < _FEW_CARRIERS]):
        yield Note(
            f"The residuals have heavy tails, so p-values are too small for columns that rest on "
            f"fewer than {_FEW_CARRIERS} rows: {_quote(names, rare)}. Leave those out of terms=, "
            "or use a robust cov_type."
        )


def _about_noise(fit: Fit, names: list[Hashable]) -> Iterator[Note]:
    settings, free_rows = fit.prepared.settings, fit.prepared.design.free_rows
    spec = settings.covariance
    if fit.estimates.at_limit:
        yield Note(
            "The initial lasso stopped at its size limit of half the free rows. The effects may "
            "be too many for this sample, and power may be low."
        )
    if free_rows < FEW_ROWS:
        yield Note(f"Only {free_rows} rows are free of the controls and factors: tails are rough.")
    if spec.robust and len(weak := settings.terms[fit.estimates.df < _FEW_DEGREES]):
        yield Note(
            f"The robust standard error rests on very few rows for {_quote(names, weak)}: fewer "
            f"than {_FEW_DEGREES} degrees of freedom."
        )


def review(fit: Fit, data: ModelData) -> list[Note]:
    """List everything worth saying about a fit, the most urgent first."""
    names = data.exog_names
    notes = [
        *_about_columns(fit, names),
        *_about_factors(fit, names),
        *_about_twins(fit, names),
        *_about_tails(fit, names),
        *_about_noise(fit, names),
        *fit.prepared.settings.covariance.notes(data.rows),
    ]
    return sorted(notes, key=lambda note: note.urgency)


def raise_warnings(notes: list[Note]) -> None:
    """Warn once for each class of warning."""
    for category in dict.fromkeys(note.category for note in notes if note.category):
        warn(" ".join(note.text for note in notes if note.category is category), category)
