"""Joint tests of whole terms, such as a categorical or a spline."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from confoundreg._util.messages import warn
from confoundreg._util.typing import Ints
from confoundreg._util.validation import check_flag
from confoundreg.exceptions import DroppedColumnsWarning, OptionError, quote_names
from confoundreg.results.hypotheses import TestableResults

Row = tuple[float, float, int, float]  # the statistic, its p-value, and its degrees of freedom


class TermResults(TestableResults):
    """The table of terms' tests of `ConfoundedOLSResults`."""

    def _joint_row(self, hypothesis: Any) -> Row:
        test = self.wald_test(hypothesis)
        count, df = (test.df_num, test.df_denom) if self.use_t else (test.df_denom, np.nan)
        return float(test.statistic), float(test.pvalue), int(count), float(df)

    def _term_row(self, terms: Ints, name: str, refused: dict[str, str]) -> Row:
        estimates = self._record.estimates
        if len(terms) == 1:
            (j,) = terms
            statistic = (estimates.params[j] / estimates.bse[j]) ** 2
            return statistic, estimates.pvalues[j], 1, estimates.df[j]
        if len(terms):
            try:
                return self._joint_row([str(column) for column in self._terms[terms]])
            except OptionError as error:
                refused[name] = str(error)
        return np.nan, np.nan, len(terms), np.nan

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Iterable[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term as a whole: a categorical or a spline gets one row.

        Columns in `dropped` are left out of their term. A term that cannot be tested gets NaN.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            More rows, each with a hypothesis as in `wald_test`.
        combine_terms : list of str, optional
            For each text, a row that tests all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels. The table always holds plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` is a DataFrame.
        """
        skip_single = check_flag("skip_single", skip_single)
        whole = self.model.model_data.term_columns
        requested = np.zeros(len(self.model.model_data.exog_names), bool)
        requested[self._record.terms] = True
        groups = {name: columns for name, columns in whole.items() if requested[columns].all()}
        listed = [group for group in groups.items() if len(group[1]) > 1 or not skip_single]
        for text in combine_terms or []:
            parts = [columns for name, columns in groups.items() if text in name]
            if not parts:
                raise OptionError(f"combine_terms: no term's name contains {text!r}.")
            listed.append((text, np.concatenate(parts)))

        refused: dict[str, str] = {}
        rows = [self._term_row(self._undropped(columns), name, refused) for name, columns in listed]
        rows += [self._joint_row(hypothesis) for _, hypothesis in extra_constraints or []]
        if refused:
            reason = next(iter(refused.values()))
            warn(f"No joint test of {quote_names(refused)}. {reason}", DroppedColumnsWarning)
        names = [name for name, _ in [*listed, *(extra_constraints or [])]]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
        if self.use_t:
            return WaldTestResults(None, "F", None, table=table)
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
