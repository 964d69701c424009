"""Statements of how a fit's numbers were made, wherever that is not the plain way."""

from collections.abc import Iterator

import numpy as np

from confoundreg._messages import Note, Urgency, counted
from confoundreg.data.frames import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.exceptions import quote_names
from confoundreg.inference.multitest import DEFAULT_FDR, DEFAULT_RULE, discover
from confoundreg.inference.tails import RARE_ROWS, is_rare


def _remark(text: str, matters: bool = True) -> Note:
    return Note(text, None, Urgency.REMARK if matters else Urgency.DETAIL)


def _about_rows(fit: Fit, data: ModelData) -> Iterator[Note]:
    low = data.endog.min()
    high = data.endog.max()
    if data.outcome is None and np.all((data.endog == low) | (data.endog == high)):
        unit = "" if high - low == 1 else f"{high - low:g} times "
        yield _remark(
            f"The response is {low:g}/{high:g}, so this is a linear probability model: a "
            f"coefficient is {unit}a change in the probability of a {high:g}. For odds ratios, "
            "use ConfoundedLogit."
        )
    if data.weights_name is not None:
        zeros = data.rows.n_zero_weight
        dropped = f" Dropped for a weight of 0: {counted(zeros, 'row')}." if zeros else ""
        robust = fit.settings.covariance.robust
        advice = "" if robust else " Survey weights need a robust cov_type."
        name = quote_names([data.weights_name])
        yield _remark(f"Rows are weighted by {name}.{dropped}{advice}", bool(dropped or advice))
    singletons = fit.design.controls.n_singletons
    if singletons:
        rows = counted(singletons, "row")
        yield _remark(f"Alone in a fixed effect's level, and so not counted: {rows}.")


def _about_pvalues(found: Findings) -> Iterator[Note]:
    estimates = found.fit.estimates
    settings = found.fit.settings
    if settings.screen:
        yield _remark(
            f"Screened: the initial lasso selected {counted(len(estimates.estimated), 'term')}. "
            f"The other {estimates.screened_out.sum():,} have no estimate, and count as tests with "
            "a p-value of 1."
        )
    if estimates.floored is not None and estimates.floored.any():
        yield _remark(
            f"The robust standard error is raised to a floor for "
            f"{found.quote(settings.terms[estimates.floored])}. So few rows or clusters carry such "
            "a term that its own residuals cannot show its error."
        )
    if estimates.noise is None:
        return
    more = discover(estimates.plain_pvalues, DEFAULT_FDR, DEFAULT_RULE).sum() - found.single.sum()
    change = ""
    if more > 0:
        change = (
            f" Normal tails would mark {counted(more, 'more term')} at an FDR of {DEFAULT_FDR:g}."
        )
    yield _remark(
        "The residuals are not normal, so p-values and intervals use their empirical tails, "
        f"and can be larger than z suggests.{change}",
        more > 0,
    )


def _about_rare_discoveries(found: Findings) -> Iterator[Note]:
    """Under normal tails, nothing tells a rare column's effect from a wrong value in its rows."""
    fit = found.fit
    if not fit.settings.has_empirical_tails or fit.estimates.noise is not None:
        return
    rare = found.columns[is_rare(found.design.debiasing.columns.take(found.nodes))]
    # In a tiny sample every column is rare, and the note would single nothing out.
    if len(rare) and found.design.nobs >= 10 * RARE_ROWS:
        yield Note(
            f"Discoveries that rest on fewer than {RARE_ROWS} rows: {found.quote(rare)}. Check "
            "the response in those rows."
        )


def method_notes(found: Findings, data: ModelData) -> Iterator[Note]:
    """Say what a reader must know to interpret the table."""
    yield from _about_rare_discoveries(found)
    yield from _about_rows(found.fit, data)
    yield from _about_pvalues(found)
