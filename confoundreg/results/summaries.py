"""The table of terms, and the summary around it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from confoundreg._util.validation import check_count, check_flag, check_fraction
from confoundreg.exceptions import OptionError
from confoundreg.multitest import MultipleTests
from confoundreg.reporting import FitFacts, build_summary
from confoundreg.reporting.frames import FrameReport, as_in_statsmodels, term_table
from confoundreg.reporting.report import Report
from confoundreg.results.grouped import GroupedResults


def _renamed(sets: pd.DataFrame, labels: dict[Hashable, str]) -> pd.DataFrame:
    members = [tuple(labels.get(name, name) for name in group) for group in sets["members"]]
    return sets.assign(lead=[group[0] for group in members], members=members)


class ReportableResults(GroupedResults):
    """The reports of `ConfoundedOLSResults`."""

    def _facts(self, yname: str | None) -> FitFacts:
        record, data = self._record, self.model.model_data
        return FitFacts(
            response=data.endog_name if yname is None else str(yname),
            method=record.method,
            factors=record.choice,
            scale=self.scale,
            covariance=record.cov_label,
            use_t=self.use_t,
            shared_threshold=not self.use_t and not record.estimates.departs_from_plain,
            nobs=record.nobs,
            n_missing=data.rows.n_missing,
            n_zero_weight=data.rows.n_zero_weight,
            n_predictors=len(data.exog_names),
            n_selected=self.df_model,
            slopes=data.slope_names,
            effects=data.effect_names,
            notes=record.notes,
            remarks=record.remarks,
        )

    def summary(
        self,
        alpha: float = 0.05,
        fdr: float = 0.1,
        top: int | None = 30,
        *,
        method: str = "fdr_guarded",
        title: str | None = None,
        bound: bool = False,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
    ) -> Report:
        """Describe the fit in a table, followed by any `discovery_sets` that add to it.

        Parameters
        ----------
        alpha : float
            One less the level of the confidence intervals.
        fdr : float
            The error rate at which discoveries are marked.
        top : int or None
            A model with more terms shows only this many, strongest first. None shows all.
        method : str
            The rule for the discoveries, as in `multipletests`.
        title : str, optional
        bound : bool
            Whether to add the table of `fdr_bound`, which is slower than the fit.
        yname : str, optional
            A label for the response.
        xname : list of str, optional
            A label for each term in `params`, for the tables. The notes keep the model's names.
        slim : bool
            Accepted as in statsmodels. The summary has nothing that it would leave out.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        top = None if top is None else check_count("top", top, 1)
        tests, extra = self.multipletests(check_fraction("fdr", fdr), method), None
        if check_flag("bound", bound):
            extra = self.fdr_bound(fdr, method=method).summary()
        table, sets = self._table(alpha, tests), self._added_sets(tests.alpha)
        if xname is not None:
            labels = self._relabelling(xname)
            table.index = pd.Index(list(labels.values()))
            sets = None if sets is None else replace(sets, rows=_renamed(sets.rows, labels))
        return build_summary(self._facts(yname), table, tests, alpha, top, title, extra, sets)

    def _relabelling(self, xname: Sequence[str]) -> dict[Hashable, str]:
        if isinstance(xname, str) or len(xname) != len(self._terms):
            raise OptionError(
                f"xname must be a list with a label for each of the {len(self._terms)} terms in "
                "params. The intercept and the controls are not among them."
            )
        return dict(zip(self._terms, map(str, xname), strict=True))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameReport:
        """Describe the fit as `summary` does, with DataFrames as the ``tables``.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has every term, under statsmodels' headers.
        """
        report = self.summary(alpha, title=title, yname=yname, xname=xname)
        table = as_in_statsmodels(self.summary_frame(alpha), alpha, self.use_t)
        if xname is not None:
            table.index = pd.Index(list(xname))
        return FrameReport(report, [table])

    def summary_frame(
        self, alpha: float = 0.05, fdr: float = 0.1, *, method: str = "fdr_guarded"
    ) -> pd.DataFrame:
        """Return the whole table of terms.

        Parameters
        ----------
        alpha, fdr, method
            As in `summary`.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``z``, ``pvalue``, ``ci_lower``, ``ci_upper``,
            ``pvalue_adjusted``, ``discovery`` and ``min_detectable_effect``. The last is Theorem
            4's size above which effects are all found in large samples: ``2 sqrt(2 log p)``
            standard errors for p tests, and never fewer than 3.92.
        """
        return self._table(alpha, self.multipletests(check_fraction("fdr", fdr), method))

    def _table(self, alpha: float, tests: MultipleTests) -> pd.DataFrame:
        alpha, estimates = check_fraction("alpha", alpha), self._record.estimates
        adjusted, reject = np.asarray(tests.pvals_corrected), np.asarray(tests.reject)
        return term_table(estimates, alpha, adjusted, reject).set_axis(self._terms.copy())
