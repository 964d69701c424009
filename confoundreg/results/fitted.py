"""The results class: reports, diagnostics, prediction and storage."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary import Summary

from confoundreg._typing import Seed
from confoundreg._validation import check_count, check_flag, check_fraction, check_positive
from confoundreg.diagnostics import bound, calibration, sensitivity
from confoundreg.estimation.fit import Prepared, fit_response
from confoundreg.exceptions import DataError, OptionError
from confoundreg.multitest import detectable_multiple
from confoundreg.options import check_coefficients, check_factors, check_jobs, positions
from confoundreg.parallel import Workers
from confoundreg.reporting import build_summary
from confoundreg.results import storage
from confoundreg.results.advice import raise_warnings
from confoundreg.results.hypotheses import TestableResults
from confoundreg.results.record import make_record
from confoundreg.specification import Specification


class ConfoundedOLSResults(TestableResults):
    """The results of `ConfoundedOLS.fit_inference`.

    Vectors have one entry for each requested term, in the model's column order. They are Series
    unless the model was given plain arrays.
    """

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
        """Describe the fit in a table.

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
        table = self.summary_frame(alpha, fdr, method=method)
        tests, extra = self.multipletests(fdr, method), None
        if check_flag("bound", bound):
            extra = self.fdr_bound(fdr, method=method).summary()
        return build_summary(self, table, tests, alpha, top, title, extra)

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
        estimates, interval = self._record.estimates, np.asarray(self.conf_int(alpha))
        tests = self.multipletests(check_fraction("fdr", fdr), method)
        columns = {
            "coef": estimates.params,
            "std_err": estimates.bse,
            "z": estimates.tvalues,
            "pvalue": estimates.pvalues(self.use_t),
            "ci_lower": interval[:, 0],
            "ci_upper": interval[:, 1],
            "pvalue_adjusted": np.asarray(tests.pvals_corrected),
            "discovery": np.asarray(tests.reject),
            "min_detectable_effect": detectable_multiple(tests.n_tests) * estimates.bse,
        }
        return pd.DataFrame(columns, self._terms.copy())

    def fdr_bound(
        self,
        alpha: float = 0.1,
        *,
        method: str = "fdr_guarded",
        nulls: Any = None,
        reps: int = bound.REPS,
        rng: Seed = 0,
    ) -> bound.FDRBound:
        """Evaluate the paper's Theorem 2 under a Gaussian working model of the statistics.

        The model's correlation is the normalised node-wise precision estimate, and its signals
        are the discoveries. This is a diagnostic, not a guarantee about the data.

        Parameters
        ----------
        alpha : float
            The nominal false discovery rate.
        method : {"fdr_guarded", "fdr_threshold"}
            The rule to simulate. The bound is the same for both.
        nulls : list of names, optional
            The terms known to be null; the others are then the signals. By default the bound
            allows for all being null.
        reps : int
            The number of draws.
        rng : int, Generator or None
            Their source; by default a fixed seed.

        Returns
        -------
        FDRBound
            Available for up to 5,000 tested terms.
        """
        prepared = self._with_data("fdr_bound").prepared
        testable = prepared.testable
        bound.check_size(int(testable.sum()))
        signals, null = np.asarray(self.multipletests(alpha, method).reject), None
        if nulls is not None:
            signals = np.ones(len(testable), bool)
            signals[positions("nulls", nulls, list(self._terms))] = False
            null = ~signals[testable]
        mean = np.where(signals, self._record.estimates.normal_scores(self.use_t), 0)[testable]
        corr, shrinkage = bound.working_correlation(prepared.scores)
        found = bound.evaluate(corr, self._terms[testable], mean, null, alpha, method, reps, rng)
        return replace(found, shrinkage=shrinkage)

    def calibrate(
        self,
        alpha: float = 0.1,
        reps: int = 200,
        rng: Seed = 0,
        *,
        method: str = "fdr_guarded",
        params: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> calibration.Calibration:
        """Simulate responses on this design, fit each as this one was, and count the errors.

        The responses come from an ``"adjusted"`` fit with at least the automatic number of
        factors: its discoveries are the signals, its factors the confounders, and its residuals,
        with random signs, the noise. Confounders that those factors miss stay invisible.

        Parameters
        ----------
        alpha : float
            The nominal false discovery rate.
        reps : int
            The number of responses.
        rng : int, Generator or None
            Their source; by default a fixed seed.
        method : str
            The rule for the discoveries, as in :func:`confoundreg.multipletests`.
        params : array_like, Series or dict, optional
            True coefficients to plant instead of the discoveries. Names left out are 0.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        Calibration
        """
        check_jobs(n_jobs, progress)
        parsed = self.model._parsed
        return calibration.calibrate(
            self._with_data("calibrate"),
            parsed.endog,
            None if params is None else check_coefficients("params", params, parsed.exog_names),
            check_fraction("alpha", alpha),
            method,
            check_count("reps", reps, 2),
            np.random.default_rng(rng),
            Workers(n_jobs, progress),
        )

    def factor_sensitivity(
        self,
        n_factors: Any = None,
        alpha: float = 0.1,
        *,
        method: str = "fdr_guarded",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit again with other factor counts, and show which discoveries survive.

        Parameters
        ----------
        n_factors : int or iterable of int, optional
            The counts to try. By default the fit's own, each rule's answer, one fewer, and 1, 2
            and 5 more.
        alpha : float
            The nominal false discovery rate.
        method : str
            The rule for the discoveries, as in :func:`confoundreg.multipletests`.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        DataFrame of bool
            A column for each count, and a row for each term that this fit or any of those
            discovers, the most stable first.
        """
        check_jobs(n_jobs, progress)
        fit, alpha = self._with_data("factor_sensitivity"), check_fraction("alpha", alpha)
        if n_factors is not None:
            several = np.iterable(n_factors) and not isinstance(n_factors, str)
            n_factors = [check_factors(q) for q in (n_factors if several else [n_factors])]
        workers, endog = Workers(n_jobs, progress), self.model._parsed.endog
        return sensitivity.compare(fit, endog, self._terms, n_factors, alpha, method, workers)

    def refit(
        self,
        endog: Any,
        *,
        initial_params: Any = None,
        scale: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "ConfoundedOLSResultsWrapper":
        """Fit another response on the same design, reusing the factors and node-wise lassos.

        Parameters
        ----------
        endog : Series, array_like or column name
            A Series is matched by index. An array is as long as the data, or as the fitted rows.
        initial_params, scale : optional
            As in `ConfoundedOLS.fit_inference`. They describe one response, so they alone do not
            carry over from this fit.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        ConfoundedOLSResults
        """
        check_jobs(n_jobs, progress)
        prepared, parsed = self._with_data("refit").prepared, self.model._parsed
        settings = replace(prepared.settings, initial_params=None, scale=None)
        if scale is not None:
            if settings.covariance.robust:
                raise OptionError("Robust errors do not use scale.")
            settings = replace(settings, scale=check_positive("scale", scale))
        if initial_params is not None:
            start = check_coefficients("initial_params", initial_params, parsed.exog_names)
            settings = replace(settings, initial_params=start)
        values, name = parsed.rows.response(endog)
        parsed = replace(parsed, endog=values.copy(), endog_name=name, formula=None)
        model = self.model._holding(parsed, self.model._labelled)
        return fit_results(model, replace(prepared, settings=settings), Workers(n_jobs, progress))

    def predict(self, data: Any = None, *, controls: Any = None, exog: Any = None) -> Any:
        """Predict from the controls, the estimated factors and the sparse initial fit.

        The debiased `params` are dense and noisy, and play no part.

        Parameters
        ----------
        data : table or array_like, optional
            New rows, in the form that the model was given. By default, the fitted rows.
        controls : array_like or table, optional
            Their controls, if the model was given those as an array or a table.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or ndarray
            NaN for a row with a missing value. An ndarray if `data` is one.
        """
        if data is not None and exog is not None:
            raise OptionError("Give data or exog, not both.")
        data = exog if data is None else data
        if data is None:
            if controls is not None:
                raise OptionError("controls needs data: the rows that they belong to.")
            self._with_data("predict without new data")
            return self.fittedvalues
        new, complete = self.model._parsed.encoder.encode(data, controls)
        values = self._record.predictor.predict(new.exog, new.controls, new.effects)
        values[~complete] = np.nan
        return values if isinstance(data, np.ndarray | list) else pd.Series(values, new.index)

    def remove_data(self) -> None:
        """Drop everything that has a value for each row.

        The estimates, `summary`, `multipletests` and `predict` on new data still work. What
        needs covariances or a refit does not. The model that was fitted keeps its own data.
        """
        model, self._fit = self.model, None
        parsed = storage.without_data(model._parsed)
        self.model = model._holding(parsed, model._labelled, list(self._terms))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results as a versioned pickle, which later releases can load.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Whether to call `remove_data` first, as in statsmodels.
        """
        if remove_data:
            self.remove_data()
        storage.write(ConfoundedOLSResultsWrapper(self), fname)

    @classmethod
    def load(cls, fname: Any) -> "ConfoundedOLSResultsWrapper":
        """Load saved results. As with any pickle, load only files that you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        ConfoundedOLSResults
        """
        loaded = storage.read(fname)
        if not isinstance(loaded, ConfoundedOLSResultsWrapper):
            raise DataError(f"{fname} holds a {type(loaded).__name__}, not confoundreg results.")
        return loaded

    def __reduce__(self) -> tuple[Any, ...]:
        state = storage.to_state(self.model._parsed, self.model._labelled, self._record, self._fit)
        return restore, (type(self.model), state)


class ConfoundedOLSResultsWrapper(ResultsWrapper):
    """What a fit returns: table tools recognise statsmodels' results by this base class."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """See `ConfoundedOLSResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> "ConfoundedOLSResultsWrapper":
        """See `ConfoundedOLSResults.load`."""
        return ConfoundedOLSResults.load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        return (
            f"<ConfoundedOLSResults: {self.method}, {self.nobs} rows, {len(self._terms)} terms, "
            f"{self.n_factors} factors. See summary().>"
        )


def fit_results(
    model: Specification, prepared: Prepared, workers: Workers
) -> ConfoundedOLSResultsWrapper:
    """Fit the model's response, raise the fit's warnings, and wrap it."""
    parsed = model._parsed
    fit = fit_response(prepared, parsed.endog, workers)
    record, notes = make_record(fit, parsed)
    raise_warnings(notes)
    if (terms := record.term_names(parsed.exog_names)) != model.data.param_names:
        # summary_col takes its row names from the model.
        model = model._holding(parsed, model._labelled, terms)
    return ConfoundedOLSResultsWrapper(ConfoundedOLSResults(model, record, fit))


def restore(model_class: type[Specification], state: dict[str, Any]) -> ConfoundedOLSResultsWrapper:
    """Rebuild saved results. Saved files name this function, so it must stay here."""
    parsed, labelled, record, fit = storage.from_state(state)
    model = model_class._holding(parsed, labelled, record.term_names(parsed.exog_names))
    return ConfoundedOLSResultsWrapper(ConfoundedOLSResults(model, record, fit))
