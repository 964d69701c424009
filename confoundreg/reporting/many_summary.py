"""The summary of many responses."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

from confoundreg._messages import LISTED, Note, Urgency, counted
from confoundreg.debias.settings import Settings
from confoundreg.exceptions import quote_names
from confoundreg.inference.multitest import MultipleTests, error_rate_name
from confoundreg.reporting.report import WIDTH, Cells, Report, Table, text_width
from confoundreg.reporting.text import number, probability, visible

_HEADERS = ["", "rows", "factors", "sigma", "terms", "sets", "strongest", "p"]


@dataclass(frozen=True, kw_only=True)
class ResponseRow:
    """What the summary says about one response."""

    name: Hashable
    nobs: int
    n_factors: int
    sigma: float
    discoveries: int
    sets: int | None
    strongest: Hashable | None
    pvalue: float
    notes: list[Note] | None
    renamed: bool

    def cells(self) -> Cells:
        """Lay it out."""
        return [
            visible(self.name),
            str(self.nobs),
            str(self.n_factors),
            "" if math.isnan(self.sigma) else number(self.sigma, "#.4g"),
            str(self.discoveries),
            "" if self.sets is None else str(self.sets),
            "" if self.strongest is None else visible(self.strongest),
            probability(self.pvalue),
        ]


def describe_failures(failures: Mapping[Hashable, str]) -> str:
    """Name the responses that were not fitted, with the first few reasons."""
    names = list(failures)
    parts = [f"{quote_names([name])}: {failures[name]}" for name in names[:LISTED]]
    if len(names) > LISTED:
        parts.append(f"For {quote_names(names[LISTED:])}, see failures.")
    return " ".join([f"Not fitted: {counted(len(names), 'response')}.", *parts])


def _notes(
    rows: list[ResponseRow], shown: int, settings: Settings, tests: MultipleTests, across: str
) -> Iterator[str]:
    threatened = [
        row.name
        for row in rows
        if any(note.category or note.urgency == Urgency.THREAT for note in row.notes or [])
    ]
    if threatened:
        yield (
            f"Read the notes of {quote_names(threatened)} before using their numbers: see "
            "many[name].summary()."
        )
    renamed = [row.name for row in rows if row.renamed]
    if renamed:
        yield (
            f"The rows of {quote_names(renamed)} have other levels of a categorical, so some terms "
            "compare with another reference level. Those are NaN under their usual names, and "
            "have rows of their own, named for what they compare with."
        )
    reviewed = sum(row.notes is not None for row in rows)
    if reviewed < len(rows):
        yield (
            f"{reviewed:,} of the responses, evenly spaced, were checked for signs of trouble. "
            "many[name].summary() checks any other."
        )
    scope = "for each response by itself" if across == "each" else "over all responses at once"
    yield (
        f"terms counts the discoveries of {tests.method}, {len(tests.discoveries):,} in all, with "
        f"a target {error_rate_name(tests.method)} of {tests.alpha:g} {scope}."
    )
    if rows[0].sets is not None:
        yield (
            "sets counts each response's discovery sets: groups of correlated columns, at least "
            "one of which has an effect. strongest is the best term, or the best set's "
            "index variable."
        )
    screened = ", screened" if settings.screen else ""
    yield f"Method: {settings.method}{screened}. Covariance type: {settings.covariance.name}."
    if shown < len(rows):
        yield f"The strongest {shown} of {len(rows):,} responses are shown. top=None shows all."


def describe_responses(
    rows: list[ResponseRow],
    failures: Mapping[Hashable, str],
    settings: Settings,
    tests: MultipleTests,
    across: str,
    top: int | None,
    title: str | None,
) -> Report:
    """Lay out a `ManyResults`."""
    shown = rows
    if top is not None and len(rows) > top:
        shown = sorted(rows, key=lambda row: row.pvalue)[:top]
    cells = [row.cells() for row in shown]
    if title is None:
        title = f"Confounded Regression Results: {counted(len(rows), 'response')}"
    width = max(WIDTH, text_width([_HEADERS, *cells]))
    notes = [describe_failures(failures)] if failures else []
    notes += _notes(rows, len(shown), settings, tests, across)
    table = Table(cells, "lrrrrrlr", _HEADERS, visible(title), width)
    return Report([table], [visible(note) for note in notes])
