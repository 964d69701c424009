"""Statements of how a fit's numbers were made, wherever that is not the plain way."""

from collections.abc import Hashable, Iterator

import numpy as np

from confoundreg._typing import Bools
from confoundreg.estimation.fit import Fit
from confoundreg.estimation.tails import RARE_ROWS, is_rare
from confoundreg.estimation.twins import TWIN_CORRELATION
from confoundreg.exceptions import quote_names
from confoundreg.frames import ModelData
from confoundreg.multitest import DEFAULT_FDR, DEFAULT_RULE, discover
from confoundreg.note import Note, Urgency
from confoundreg.reporting.numbers import counted


def _strongest(fit: Fit, marked: Bools, names: list[Hashable]) -> str:
    """Name some of the requested terms, those with the largest statistics first."""
    terms = np.flatnonzero(marked)
    terms = terms[np.argsort(-np.abs(fit.estimates.tvalues[terms]), kind="stable")]
    return quote_names(names[j] for j in fit.prepared.settings.terms[terms])


def _about_rows(fit: Fit, data: ModelData) -> Iterator[str]:
    if np.all((data.endog == 0) | (data.endog == 1)):
        yield (
            "The response is 0/1, so this is a linear probability model: a coefficient is a "
            "change in the probability of a 1."
        )
    if data.weights_name is not None:
        zeros = data.rows.n_zero_weight
        dropped = f" Dropped for a weight of 0: {counted(zeros, 'row')}." if zeros else ""
        robust = fit.prepared.settings.covariance.robust
        advice = "" if robust else " Survey weights need a robust cov_type."
        yield f"Rows are weighted by {quote_names([data.weights_name])}.{dropped}{advice}"
    singletons = fit.prepared.design.controls.n_singletons
    if singletons:
        yield f"Alone in a fixed effect's level, and so not counted: {counted(singletons, 'row')}."
    if data.share_imputed:
        share = f"{100 * data.share_imputed:.2g}%"
        yield f"Gaps in the predictors, {share} of their values, were filled with column means."


def _about_pvalues(fit: Fit, found: Bools, names: list[Hashable]) -> Iterator[str]:
    estimates, settings = fit.estimates, fit.prepared.settings
    if settings.screen:
        yield (
            f"Screened: only the {counted(len(estimates.estimated), 'term')} that the initial "
            f"lasso selected got an estimate. The other {estimates.screened_out.sum():,} count as "
            "tests, with a p-value of 1."
        )
    if estimates.use_t and settings.use_t is None:
        yield "The sample is small, so p-values and intervals use a t distribution."
    if not estimates.departs_from_plain:
        return
    plain = discover(estimates.plain_pvalues, DEFAULT_FDR, DEFAULT_RULE)
    if estimates.noise is not None:
        change = "The discoveries are the same either way."
        if np.any(plain != found):
            more = counted(int(plain.sum() - found.sum()), "more term")
            change = f"tails='normal' would add {more} at an FDR of {DEFAULT_FDR:g}."
        yield (
            "The residuals are not normal, so p-values and intervals use their empirical tails, "
            f"and can be larger than z suggests. {change}"
        )
    widened = (estimates.widening > 1) & (estimates.plain_pvalues < 0.05)
    if widened.any():
        yield (
            f"P-values and intervals are widened for {_strongest(fit, widened, names)}: a column "
            f"correlated at {TWIN_CORRELATION} or more could have the effect instead."
        )


def _about_rare_discoveries(fit: Fit, found: Bools, names: list[Hashable]) -> Iterator[Note]:
    """Under normal tails, nothing tells a rare column's effect from a wrong value in its rows."""
    prepared = fit.prepared
    if not prepared.settings.has_empirical_tails or fit.estimates.noise is not None:
        return
    rare = found.copy()
    nodes = prepared.scores.nodes[found[prepared.testable]]
    rare[found] = is_rare(prepared.scores.columns.take(nodes))
    # In a tiny sample every column is rare, and the note would single nothing out.
    if rare.any() and prepared.design.nobs >= 10 * RARE_ROWS:
        yield Note(
            f"Discoveries that rest on fewer than {RARE_ROWS} rows: "
            f"{_strongest(fit, rare, names)}. Check the response in those rows."
        )


def explain(fit: Fit, data: ModelData) -> list[Note]:
    """List what a reader must know to interpret the table."""
    found, names = discover(fit.estimates.pvalues, DEFAULT_FDR, DEFAULT_RULE), data.exog_names
    texts = [*_about_rows(fit, data), *_about_pvalues(fit, found, names)]
    remarks = [Note(text, None, Urgency.REMARK) for text in texts]
    return [*_about_rare_discoveries(fit, found, names), *remarks]
