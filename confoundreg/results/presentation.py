"""What the summary is told about a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from confoundreg.debias.prediction import ControlEstimates
from confoundreg.diagnostics.notes import CHECKS
from confoundreg.exceptions import OptionError
from confoundreg.inference.multitest import MultipleTests, two_sided
from confoundreg.reporting.frames import locate, term_table
from confoundreg.reporting.sets import AddedSets
from confoundreg.reporting.summary import FitFacts
from confoundreg.reporting.text import number, visible
from confoundreg.results.contents import Contents


def _response_cell(contents: Contents) -> tuple[str, str]:
    outcome = contents.data.outcome
    if outcome is None:
        return "Sigma:", number(np.sqrt(contents.record.estimates.scale), "#.4g")
    if outcome.classes:
        unit = "rows" if outcome.trials is None else "trials"
        return "Event:", visible(f"{outcome.classes[1]} ({outcome.n_events:,} {unit})")
    return "Zeros:", number(contents.record.nobs - outcome.n_events, "d")


def _particulars(contents: Contents) -> Iterator[tuple[str, str]]:
    """Yield what a reader must know of this model, and not of every one."""
    data = contents.data
    record = contents.record
    if data.outcome is not None:
        yield "Coefficients:", f"log {data.ratio}s"
        for argument, name in data.outcome.sources.items():
            yield f"{argument.title()}:", "as given" if name is None else str(name)
    if data.encoder.offsets_recipe is not None:
        for expression in data.encoder.offsets_recipe.expressions:
            yield "Offset:", expression.name.removeprefix("offset(").removesuffix(")")
    if data.weights_name is not None:
        yield "Weights:", data.weights_name
    if data.share_imputed:
        yield "Cells imputed:", f"{100 * data.share_imputed:.2g}%"
    for name in data.effect_names:
        yield "Fixed effect:", name
    if record.controls is None:
        yield from (("Control:", name) for name in data.slope_names)
    if record.estimates.noise is not None or record.tails == "saddlepoint":
        yield "P-values:", f"{record.tails} tails"


def untested(contents: Contents, alpha: float) -> pd.DataFrame:
    """Return the table of the intercept and the controls. See `ConfoundedResults.control_frame`."""
    found = contents.record.controls or ControlEstimates([], *np.empty((3, 0)))
    df = found.df if contents.record.estimates.use_t else np.inf
    z = found.params / found.bse
    half = stats.t.isf(alpha / 2, df) * found.bse
    columns = {
        "coef": found.params,
        "std_err": found.bse,
        "z": z,
        "pvalue": 2 * stats.t.sf(np.abs(z), df),
        "ci_lower": found.params - half,
        "ci_upper": found.params + half,
    }
    return pd.DataFrame(columns, pd.Index(found.names, dtype=object))


def checks(contents: Contents) -> pd.DataFrame:
    """Return every check with its result. See `ConfoundedResults.checks`."""
    rows = list(contents.record.checks)
    if contents.record.estimator is not None:
        spoken = {check for check, _, _ in rows}
        skipped = () if contents.data.outcome else ("likelihood",)
        rows += [(check, "ok", "") for check in CHECKS if check not in {*spoken, *skipped}]
    return pd.DataFrame(rows, columns=["check", "result", "text"])


def facts(contents: Contents, yname: str | None, alpha: float) -> FitFacts:
    """Describe a fit, apart from its terms."""
    record = contents.record
    data = contents.data
    estimates = record.estimates
    family = "" if data.outcome is None else f"{data.outcome.family.title()} "
    n_settled = 0 if data.outcome is None else sum(data.outcome.settled.values())
    pseudo = "" if data.outcome is None else "Pseudo "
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
        r_squared=record.r_squared and (f"{pseudo}R-squared:", record.r_squared[0]),
        estimator=record.estimator,
        particulars=list(_particulars(contents)),
        floored=estimates.floored,
        untested=untested(contents, alpha),
        is_classical=record.estimator in ("least squares", "maximum likelihood"),
        notes=record.notes,
        remarks=record.remarks,
    )


def terms_table(contents: Contents, alpha: float, tests: MultipleTests) -> pd.DataFrame:
    """Return the table of terms, with their names."""
    adjusted = np.asarray(tests.pvals_corrected)
    level = float(two_sided(tests.threshold))
    table = term_table(contents.record.estimates, alpha, adjusted, np.asarray(tests.reject), level)
    table = table.set_axis(contents.terms.copy())
    markers = contents.data.encoder.markers
    return table if markers is None else table.join(locate(table.index, markers))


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
