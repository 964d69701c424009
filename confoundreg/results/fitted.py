"""The results class: refitting, prediction and storage."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.wrapper import ResultsWrapper

from confoundreg import storage
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import File, PerColumn, State, TableLike
from confoundreg._util.validation import check_positive
from confoundreg.diagnostics.notes import raise_warnings, review
from confoundreg.estimation.linear.fit import Fit, fit_response
from confoundreg.estimation.sets import Candidates, find_candidates
from confoundreg.exceptions import DataError, OptionError
from confoundreg.options import change_covariance, check_coefficients, check_jobs
from confoundreg.results.record import make_record
from confoundreg.results.summaries import ReportableResults
from confoundreg.specification import Specification

_FIT_OPTIONS = ("use_t", "tails", "cov_type", "cov_kwds", "scale", "n_factors", "method")


class ConfoundedOLSResults(ReportableResults):
    """The results of `ConfoundedOLS.fit_inference`.

    Vectors have one entry for each requested term, in the model's column order. They are Series
    unless the model was given plain arrays.
    """

    def refit(
        self,
        endog: ArrayLike | pd.Series | str,
        *,
        initial_params: PerColumn | None = None,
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
        prepared, parsed = self._with_data("refit").prepared, self.model.model_data
        settings = replace(prepared.settings, initial_params=None, scale=None)
        if scale is not None:
            if settings.covariance.robust:
                raise OptionError("Robust errors do not use scale.")
            settings = replace(settings, scale=check_positive("scale", scale))
        if initial_params is not None:
            start = check_coefficients("initial_params", initial_params, parsed.exog_names)
            settings = replace(settings, initial_params=start)
        values, name = parsed.rows.response(endog)
        parsed = parsed.with_response(values, name)
        model = self.model.from_model_data(parsed, self.model.labelled)
        prepared, workers = replace(prepared, settings=settings), Workers(n_jobs, progress)
        return wrap_fit(model, fit_response(prepared, parsed.endog, workers))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> "ConfoundedOLSResultsWrapper":
        """Give the same estimates with another covariance type, without a new fit.

        Parameters
        ----------
        cov_type, use_t
            As in `ConfoundedOLS.fit_inference`.
        **kwargs
            Its ``cov_kwds``, such as ``groups="firm"``.

        Returns
        -------
        ConfoundedOLSResults
        """
        fit, data = self._with_data("get_robustcov_results"), self.model.model_data
        kwds = dict(kwargs.pop("cov_kwds", None) or {}) | kwargs
        kept = fit.prepared.design.controls.kept
        settings = change_covariance(fit.prepared.settings, data.rows, kept, cov_type, kwds, use_t)
        prepared = replace(fit.prepared, settings=settings)
        return wrap_fit(self.model, fit_response(prepared, data.endog, Workers(), fit.estimates))

    def predict(
        self,
        data: TableLike | None = None,
        *,
        controls: TableLike | None = None,
        exog: TableLike | None = None,
    ) -> Any:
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
        new, complete = self.model.model_data.encoder.encode(data, controls)
        values = self._record.predictor.predict(new.exog, new.controls, new.effects)
        values[~complete] = np.nan
        return values if isinstance(data, np.ndarray | list) else pd.Series(values, new.index)

    def remove_data(self) -> None:
        """Drop everything that has a value for each row.

        The estimates, `summary`, `multipletests` and `predict` on new data still work. What
        needs covariances or a refit does not. The model that was fitted keeps its own data.
        """
        model, self._fit = self.model, None
        parsed = model.model_data.without_data()
        self.model = model.from_model_data(parsed, model.labelled, list(self._terms))

    def save(self, fname: File, remove_data: bool = False) -> None:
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
    def load(cls, fname: File) -> "ConfoundedOLSResultsWrapper":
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
        state = storage.to_state(
            self.model.model_data, self.model.labelled, self._record, self._fit
        )
        return restore, (type(self.model), state)


class ConfoundedOLSResultsWrapper(ResultsWrapper):
    """What a fit returns: table tools recognise statsmodels' results by this base class."""

    def save(self, fname: File, remove_data: bool = False) -> None:
        """See `ConfoundedOLSResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: File) -> "ConfoundedOLSResultsWrapper":
        """See `ConfoundedOLSResults.load`."""
        return ConfoundedOLSResults.load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __setattr__(self, name: str, value: object) -> None:
        # The wrapper would keep the value for itself, and no number would follow it.
        if isinstance(getattr(ConfoundedOLSResults, name, None), property):
            if name == "use_t" and value == self.use_t:
                return
            remedy = f" Pass {name}= to fit_inference." if name in _FIT_OPTIONS else ""
            raise AttributeError(f"results.{name} cannot be changed after the fit.{remedy}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"<ConfoundedOLSResults: {self.method}, {self.nobs} rows, {len(self._terms)} terms, "
            f"{self.n_factors} factors. See summary().>"
        )


def wrap_fit(
    model: Specification, fit: Fit, candidates: Candidates | None = None, quiet: bool = False
) -> ConfoundedOLSResultsWrapper:
    """Make results of a fit of the model's response, and unless `quiet`, raise its warnings.

    `candidates` are the fit's candidate sets, if they have been found already.
    """
    data = model.model_data
    notes = review(fit, data)
    if not quiet:
        raise_warnings(notes)
    if candidates is None and fit.prepared.method.has_sets:
        candidates = find_candidates(fit)
    record = make_record(fit, data, notes, candidates)
    terms = record.term_names(data.exog_names)
    if terms != model.data.param_names:
        # summary_col takes its row names from the model.
        model = model.from_model_data(data, model.labelled, terms)
    return ConfoundedOLSResultsWrapper(ConfoundedOLSResults(model, record, fit))


def restore(model_class: type[Specification], state: State) -> ConfoundedOLSResultsWrapper:
    """Rebuild saved results. Saved files name this function, so it must stay here."""
    parsed, labelled, record, fit = storage.from_state(state)
    model = model_class.from_model_data(parsed, labelled, record.term_names(parsed.exog_names))
    return ConfoundedOLSResultsWrapper(ConfoundedOLSResults(model, record, fit))
