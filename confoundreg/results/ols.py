"""What only the results of the linear model have."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from confoundreg._util.typing import Names, PerColumn, Seed, TableLike
from confoundreg._util.validation import check_positive
from confoundreg.analysis.options import positions, workers_for
from confoundreg.diagnostics import bound
from confoundreg.exceptions import OptionError
from confoundreg.reporting.report import Report
from confoundreg.results.common import ConfoundedResults
from confoundreg.results.specification import Matrix, Vector

if TYPE_CHECKING:
    from typing_extensions import Self


class ConfoundedOLSResults(ConfoundedResults[Vector, Matrix]):
    """The results of `ConfoundedOLS.fit_inference`.

    Vectors have one entry for each requested term, in the model's column order. They are Series
    unless the model was given plain arrays. Attributes are read-only, and each access gives a copy.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> res
    <ConfoundedOLSResults: adjusted, 300 rows, 100 terms, 5 factors. See summary().>
    >>> print(res.params["x22"].round(1), res.pvalues["x22"] < 0.001)
    -0.3 True
    """

    @property
    def scale(self) -> float:
        """The noise variance."""
        return self._record.estimates.scale

    @property
    def rsquared(self) -> float:
        """The share of the response's variance that `fittedvalues` explain, the controls included.

        On wide data it flatters: the lasso chose its columns on these rows, and the factors count
        too. Judge such a fit by predicting other rows. An offset is first taken off the response.
        """
        return self._r_squared[0]

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the controls and the selected columns by way of `df_resid`."""
        return self._r_squared[1]

    # "| Any" stands for None, so that a type checker asks for no test of it at every use.
    @property
    def resid(self) -> Vector | Any:
        """The response less `fittedvalues`. None after `remove_data`."""
        if self._fit is None:
            return None
        resid = self._fit.design.controls.restore(self._fit.unexplained)
        return self._contents.label(resid, self.model.data.row_labels)

    @property
    def fittedvalues(self) -> Vector | Any:
        """What `predict` gives on the fitted rows. None after `remove_data`."""
        if self._fit is None:
            return None
        fitted = self.model.model_data.endog - np.asarray(self.resid)
        return self._contents.label(fitted, self.model.data.row_labels)

    def predict(
        self,
        data: TableLike | None = None,
        *,
        controls: TableLike | None = None,
        exog: TableLike | None = None,
        unseen: Literal["raise", "nan"] = "raise",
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
        unseen : {"raise", "nan"}
            Whether a level of a categorical or a fixed effect that no fitted row has is an error,
            or gives NaN for its rows.

        Returns
        -------
        Series or ndarray
            NaN for a row with a missing value. An ndarray if `data` is one.

        Raises
        ------
        DataError
            If the new rows lack a column or have an unseen level, or for the fitted rows after
            `remove_data`.
        OptionError
            If both `data` and `exog` are given, or `controls` without either.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.predict(data.head(2)).round().tolist()
        [1.0, 2.0]
        """
        if data is not None and exog is not None:
            raise OptionError("Give data or exog, not both.")
        data = exog if data is None else data
        if data is None:
            if controls is not None:
                raise OptionError("controls needs data: the rows that they belong to.")
            self._contents.fit_for("predict without new data")
            return self.fittedvalues
        new, complete = self.model.model_data.encoder.encode(data, controls, unseen=unseen)
        values = self._record.predictor.predict(new.exog, new.controls, new.effects)
        if new.offset is not None:
            values += new.offset
        values[~complete] = np.nan
        return values if isinstance(data, np.ndarray | list) else pd.Series(values, new.index)

    def refit(
        self,
        endog: ArrayLike | pd.Series | str,
        *,
        initial_params: PerColumn | None = None,
        scale: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "Self":
        """Fit another response on the same design, reusing the factors.

        The new response chooses its own weights. The node-wise lassos are reused if an earlier
        response chose the same ones, or if `n_factors` was a count or a rule for one.

        Parameters
        ----------
        endog : Series, array_like or column name
            A Series is matched by index. An array is as long as the data, or as the fitted rows.
            It is fitted on the rows that it has, or after `load` on those of the first response.
        initial_params, scale : optional
            As in `ConfoundedOLS.fit_inference`. They describe one response, so they alone do not
            carry over from this fit.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        ConfoundedOLSResults

        Raises
        ------
        DataError
            After `remove_data`, or if the results were loaded and `endog` lacks a fitted row.
        OptionError
            If `scale` is given with robust errors.

        See Also
        --------
        ConfoundedOLS.fit_many : Fits many responses, each on the rows that it has.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> round(res.refit(2 * data["y"]).scale / res.scale, 2)
        4.0
        """
        if scale is not None:
            if self._contents.fit_for("refit").settings.covariance.robust:
                raise OptionError("Robust errors do not use scale.")
            scale = check_positive("scale", scale)
        return self._refit(endog, initial_params, workers_for(n_jobs, progress), scale=scale)

    def fdr_bound(
        self,
        alpha: float = 0.1,
        *,
        method: str = "fdr_guarded",
        nulls: Names | None = None,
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

        Raises
        ------
        TooLargeError
            For more than 5,000 tested terms.
        OptionError
            If the fit was screened, `method` is another rule, or `nulls` names no term.
        DataError
            After `remove_data`.

        See Also
        --------
        calibrate : Measures the error rates by fitting simulated responses.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> found = res.fdr_bound(0.1, reps=200)
        >>> found.simulated_fdr < found.bound
        True
        """
        prepared = self._contents.fit_for("fdr_bound").prepared
        signals = np.asarray(self.multipletests(alpha, method).reject)
        null = None
        if nulls is not None:
            null = np.zeros(len(self._terms), bool)
            null[positions("nulls", nulls, list(self._terms))] = True
            signals = ~null
        mean = np.where(signals, self._record.estimates.normal_scores, 0)
        return bound.evaluate_fit(prepared, self._terms, mean, null, alpha, method, reps, rng)

    def _bound_summary(self, fdr: float, method: str) -> Report:
        return self.fdr_bound(fdr, method=method).summary()
