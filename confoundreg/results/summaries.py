"""The table of terms, and the summary around it."""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from confoundreg._validation import check_count, check_flag, check_fraction
from confoundreg.multitest import MultipleTests, detectable_multiple
from confoundreg.reporting import FitFacts, build_summary
from confoundreg.results.sets import GroupedResults


class ReportableResults(GroupedResults):
    """The reports of `ConfoundedOLSResults`."""

    def _facts(self) -> FitFacts:
        record, data = self._record, self.model.model_data
        return FitFacts(
            response=data.endog_name,
            method=record.method,
            factors=record.choice,
            scale=self.scale,
            covariance=record.cov_label,
            use_t=self.use_t,
            nobs=record.nobs,
            n_missing=data.rows.n_missing,
            n_predictors=len(data.exog_names),
            n_selected=self.df_model,
            controls=data.control_names,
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
    ) -> Summary:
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
        return build_summary(self._facts(), table, tests, alpha, top, title, extra, sets)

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
        estimates, interval = self._record.estimates, np.asarray(self.conf_int(alpha))
        columns = {
            "coef": estimates.params,
            "std_err": estimates.bse,
            "z": estimates.tvalues,
            "pvalue": estimates.pvalues,
            "ci_lower": interval[:, 0],
            "ci_upper": interval[:, 1],
            "pvalue_adjusted": np.asarray(tests.pvals_corrected),
            "discovery": np.asarray(tests.reject),
            "min_detectable_effect": detectable_multiple(tests.n_tests) * estimates.bse,
        }
        return pd.DataFrame(columns, self._terms.copy())
