"""Joint tests of whole terms, such as a categorical or a spline."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from confoundreg._util.messages import warn
from confoundreg._util.typing import Ints
from confoundreg.exceptions import DroppedColumnsWarning, OptionError, quote_names
from confoundreg.results.contents import Contents
from confoundreg.results.hypotheses import wald_test
from confoundreg.results.lookup import Hypothesis, undropped

Row = tuple[float, float, int, float]  # the statistic, its p-value, and its degrees of freedom


def _joint_row(contents: Contents, hypothesis: Hypothesis) -> Row:
    use_f = contents.record.estimates.use_t
    test = wald_test(contents, hypothesis, use_f)
    if use_f:
        return float(test.statistic), float(test.pvalue), int(test.df_num), float(test.df_denom)
    return float(test.statistic), float(test.pvalue), int(test.df_denom), np.nan


def _term_row(contents: Contents, name: str, columns: Ints, refused: dict[str, str]) -> Row:
    estimates = contents.record.estimates
    terms = undropped(contents.record, columns)
    if len(terms) == 1:
        (j,) = terms
        return estimates.tvalues[j] ** 2, estimates.pvalues[j], 1, estimates.df[j]
    if len(terms):
        try:
            return _joint_row(contents, [str(column) for column in contents.terms[terms]])
        except OptionError as error:
            refused[name] = str(error)
    return np.nan, np.nan, len(terms), np.nan


def _groups(contents: Contents, skip_single: bool, texts: Iterable[str]) -> list[tuple[str, Ints]]:
    """List the columns of each term that was requested whole, then those of each combination."""
    requested = np.zeros(len(contents.data.exog_names), bool)
    requested[contents.record.terms] = True
    whole = [term for term in contents.data.term_columns.items() if requested[term[1]].all()]
    groups = [(name, columns) for name, columns in whole if len(columns) > 1 or not skip_single]
    for text in texts:
        parts = [columns for name, columns in whole if text in name]
        if not parts:
            raise OptionError(f"combine_terms: no term's name contains {text!r}.")
        groups.append((text, np.concatenate(parts)))
    return groups


def wald_test_terms(
    contents: Contents,
    skip_single: bool,
    extra: Sequence[tuple[str, Hypothesis]],
    combined: Iterable[str],
) -> WaldTestResults:
    """Tabulate a test of each term, of each `combined` group, and of each `extra` hypothesis."""
    groups = _groups(contents, skip_single, combined)
    refused: dict[str, str] = {}
    rows = [_term_row(contents, name, columns, refused) for name, columns in groups]
    rows += [_joint_row(contents, hypothesis) for _, hypothesis in extra]
    if refused:
        reason = next(iter(refused.values()))
        warn(f"No joint test of {quote_names(refused)}. {reason}", DroppedColumnsWarning)
    names = [name for name, _ in [*groups, *extra]]
    table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
    if contents.record.estimates.use_t:
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
