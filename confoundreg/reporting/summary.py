"""The summary of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Bools
from confoundreg.deconfound.count import FactorChoice
from confoundreg.inference.multitest import MultipleTests, error_rate_name, two_sided
from confoundreg.reporting.report import WIDTH, Cells, Report, Table, text_width
from confoundreg.reporting.sets import AddedSets
from confoundreg.reporting.text import estimate, number, probability, visible

_MOST_UNTESTED = 30  # rows, unless more terms than that are shown
_VERDICTS = {
    "strong": "strong evidence",
    "unclear": "unclear evidence",
    "none": "no evidence",
    "unseen": "cannot be detected",
}
_ROBUSTNESS = (
    "RV, the robustness value, says how strong one more confounder must be to undo a discovery. "
    "It would have to explain that share of what is left of both the column and the response. A "
    "confounder that explains less of both cannot."
)


@dataclass(frozen=True, kw_only=True)
class FitFacts:
    """What a summary says about a fit, apart from its terms.

    `response_cell` is the label and the value of one fact about the response, such as its noise.
    `particulars` are further cells for the header. `floored` marks the terms whose robust errors
    were raised, and `untested` has the intercept and the controls, as a `summary_frame` does.
    """

    title: str
    response: str
    method: str
    factors: FactorChoice | None
    response_cell: tuple[str, str]
    covariance: str
    use_t: bool
    shared_threshold: bool
    nobs: int
    n_missing: int
    n_dropped: int
    n_predictors: int
    n_selected: int
    r_squared: tuple[str, float] | None
    estimator: str | None
    particulars: list[tuple[str, str]]
    floored: Bools | None
    untested: pd.DataFrame
    is_classical: bool
    notes: tuple[str, ...]
    remarks: tuple[str, ...]


def strongest(table: pd.DataFrame, top: int | None) -> pd.DataFrame:
    """Keep a short table as it is, and cut a longer one to its `top` smallest p-values."""
    if top is None or len(table) <= top:
        return table
    return table.iloc[np.lexsort((-table["z"].abs(), table["pvalue"]))[:top]]


def _letter(facts: FitFacts) -> str:
    return "t" if facts.use_t else "z"


def _header(
    facts: FitFacts, tests: MultipleTests, sets: AddedSets | None, total: int, shown: int
) -> list[Cells]:
    choice = facts.factors
    threshold = "Threshold |z|:", number(tests.threshold)
    if not facts.shared_threshold:
        # Each term has its own degrees of freedom or tails, so only p-values can be compared.
        threshold = f"Threshold P>|{_letter(facts)}|:", probability(two_sided(tests.threshold))
    left = [
        ("Dep. Variable:", visible(facts.response)),
        ("Method:", facts.method),
        ("Factors:", f"{choice.count} ({choice.rule})" if choice else "none"),
        facts.response_cell,
        ("Covariance Type:", facts.covariance),
        ("Rule:", tests.method),
        threshold if np.isfinite(tests.threshold) else (threshold[0], "not reached"),
    ]
    right = [
        ("No. Observations:", facts.nobs),
        ("Rows dropped:", facts.n_dropped),
        ("No. Predictors:", facts.n_predictors),
        ("Selected by lasso:", facts.n_selected),
        ("Terms tested:", tests.n_tests),
        (f"Target {error_rate_name(tests.method)}:", tests.alpha),
        ("Discoveries:", len(tests.discoveries)),
    ]
    if choice and choice.verdict and choice.evidence is not None:
        left.insert(2, ("Confounding:", _VERDICTS[choice.verdict]))
        right.insert(2, ("Evidence of it:", round(choice.evidence, 1)))
    cells = [[label, number(value, ".10g")] for label, value in right]
    if sets:
        cells[-1][1] = sets.headline(len(tests.discoveries))
    if facts.estimator and facts.r_squared:
        left.insert(2, ("Estimator:", facts.estimator))
        cells.insert(2, [facts.r_squared[0], number(facts.r_squared[1], ".3f")])
    more = [(label, visible(text)) for label, text in facts.particulars]
    if shown < total:
        more.append(("Terms shown:", f"top {shown:,} of {total:,}"))
    pairs: list[tuple[Cells, Cells]] = [*zip(left, cells, strict=True)]
    # The rule and its discoveries stay last, next to the table.
    pairs[-2:-2] = zip_longest(more[::2], map(list, more[1::2]), fillvalue=("", ""))
    return [[*first, *second] for first, second in pairs]


def _estimate_cells(row: Any) -> Cells:
    coef, error, lower, upper = (
        estimate(value, row.std_err)
        for value in (row.coef, row.std_err, row.ci_lower, row.ci_upper)
    )
    test = number(row.z, ".2f" if abs(row.z) < 1e5 else ".2e"), probability(row.pvalue)
    return [visible(row.Index), coef, error, *test, lower, upper]


def _rows(table: pd.DataFrame, robustness: bool, floors: bool) -> Iterator[Cells]:
    for row in table.itertuples():
        verdict = probability(row.pvalue_adjusted), "yes" if row.discovery else ""
        value = [number(row.robustness_value, ".1%") if row.discovery else ""] if robustness else []
        floor = ["yes" if row.floored else ""] if floors else []
        allele = [visible(row.allele)] if "allele" in table else []
        yield [*_estimate_cells(row), *verdict, *value, *floor, *allele]


def _untested_rows(table: pd.DataFrame) -> Iterator[Cells]:
    for row in table.itertuples():
        if np.isnan(row.std_err):
            yield [visible(row.Index), number(row.coef, "#.4g"), *[""] * 5]
        else:
            yield _estimate_cells(row)


def _notes(
    facts: FitFacts, tests: MultipleTests, top: int | None, sets: AddedSets | None
) -> Iterator[str]:
    if facts.n_missing > facts.nobs:
        yield (
            f"Most rows were dropped for missing values: {facts.n_missing:,}, which leaves "
            f"{facts.nobs:,}. The results describe those alone."
        )
    yield from facts.notes
    if sets and not facts.is_classical:
        yield sets.note(top, tests)
    yield from facts.remarks
    if tests.used_fallback and tests.method == "fdr_threshold":
        yield "The rule fell back on sqrt(2 log p), which ignores the target. See fdr_guarded."


def build_summary(
    facts: FitFacts,
    table: pd.DataFrame,
    tests: MultipleTests,
    alpha: float,
    top: int | None,
    title: str | None,
    appendix: Report | None,
    sets: AddedSets | None,
    robustness: bool,
) -> Report:
    """Lay out a fit's header, its `summary_frame` and its notes."""
    letter = _letter(facts)
    interval = f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"
    headers = ["", "coef", "std err", letter, f"P>|{letter}|", *interval]
    untested = [
        ["Not tested", *headers[1:]],
        *_untested_rows(facts.untested.iloc[: top and max(top, _MOST_UNTESTED)]),
    ]
    headers += ["adj. p", "found"]
    headers += ["RV"] if robustness else []
    shown = strongest(table.assign(floored=False if facts.floored is None else facts.floored), top)
    floors = bool(shown["floored"].any())
    headers += ["s.e. raised"] if floors else []
    headers += ["allele"] if "allele" in table else []
    header = _header(facts, tests, sets, len(table), len(shown))
    rows = list(_rows(shown, robustness, floors))
    width = max(WIDTH, *map(text_width, (header, [headers, *rows], untested)))
    controls = Table(untested[1:], "lrrrrrr", untested[0], "", width) if untested[1:] else None
    title = facts.title if title is None else visible(title)
    tables = [
        Table(header, "lrlr", None, title, width),
        Table(rows, "l".ljust(len(headers), "r"), headers, "", width),
    ]
    notes = [visible(note) for note in _notes(facts, tests, top, sets)]
    if robustness:
        notes.append(_ROBUSTNESS)
    if sets:
        tables.append(sets.table(top, width, robustness))
    if appendix:
        return Report(tables + appendix.tables, [*notes, appendix.extra_txt], controls)
    return Report(tables, notes, controls)
