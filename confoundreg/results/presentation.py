"""What the summary is told about a fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from confoundreg.exceptions import OptionError
from confoundreg.multitest import MultipleTests, two_sided
from confoundreg.reporting.escaping import visible
from confoundreg.reporting.frames import term_table
from confoundreg.reporting.numbers import number
from confoundreg.reporting.sets import AddedSets
from confoundreg.reporting.summary import FitFacts
from confoundreg.results.contents import Contents


def _response_cell(contents: Contents) -> tuple[str, str]:
    outcome = contents.data.outcome
    if outcome is None:
        return "Sigma:", number(np.sqrt(contents.record.estimates.scale), "#.4g")
    if outcome.classes:
        return "Event:", visible(f"{outcome.classes[1]} ({outcome.n_events:,} rows)")
    return "Zeros:", number(contents.record.nobs - outcome.n_events, "d")


def facts(contents: Contents, yname: str | None) -> FitFacts:
    """Describe a fit, apart from its terms."""
    record = contents.record
    data = contents.data
    estimates = record.estimates
    family = "" if data.outcome is None else f"{data.outcome.family.title()} "
    n_settled = 0 if data.outcome is None else sum(data.outcome.settled.values())
    return FitFacts(
        title=f"Confounded {family}Regression Results",
        response=data.endog_name if yname is None else str(yname),
        method=record.method,
        factors=record.choice,
        response_cell=_response_cell(contents),
        covariance=record.cov_label,
        use_t=estimates.use_t,
        shared_threshold=not estimates.use_t and not estimates.departs_from_plain,
        nobs=record.nobs,
        n_missing=data.rows.n_missing,
        n_dropped=data.rows.n_missing + data.rows.n_zero_weight + n_settled,
        n_predictors=len(data.exog_names),
        n_selected=int(np.count_nonzero(estimates.initial_params)),
        slopes=data.slope_names,
        effects=data.effect_names,
        notes=record.notes,
        remarks=record.remarks,
    )


def tabulate(contents: Contents, alpha: float, tests: MultipleTests) -> pd.DataFrame:
    """Return the table of terms, with their names."""
    adjusted = np.asarray(tests.pvals_corrected)
    level = float(two_sided(tests.threshold))
    table = term_table(contents.record.estimates, alpha, adjusted, np.asarray(tests.reject), level)
    return table.set_axis(contents.terms.copy())


def relabel(
    table: pd.DataFrame, sets: AddedSets | None, xname: Sequence[str]
) -> tuple[pd.DataFrame, AddedSets | None]:
    """Give the terms other names, in the table and in the sets."""
    if isinstance(xname, str) or len(xname) != len(table):
        raise OptionError(
            f"xname must be a list with a label for each of the {len(table)} terms in "
            "params. The intercept and the controls are not among them."
        )
    labels = dict(zip(table.index, map(str, xname), strict=True))
    if sets is not None:
        members = [tuple(labels.get(name, name) for name in one) for one in sets.rows["members"]]
        rows = sets.rows.assign(lead=[one[0] for one in members], members=members)
        sets = replace(sets, rows=rows)
    return table.set_axis(list(labels.values())), sets
