"""What only the results of the logistic and Poisson models have."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from confoundreg._util.typing import Floats, TableLike
from confoundreg._util.validation import check_choice, check_flag
from confoundreg.data.frames.outcomes import Outcome, new_offset
from confoundreg.debias.glm.families import FAMILIES, Family
from confoundreg.debias.glm.fit import FamilyFit
from confoundreg.debias.glm.margins import average_effects
from confoundreg.exceptions import NotAvailableError, OptionError
from confoundreg.results.common import ConfoundedResults
from confoundreg.results.margins import MarginalEffects


class ConfoundedGLMResults(ConfoundedResults[Any, Any]):
    """The results of `ConfoundedLogit` and `ConfoundedPoisson`.

    The coefficients are log odds ratios or log rate ratios. Beside what is listed here, the results
    have all that `ConfoundedOLSResults` has, except ``resid``, ``scale``, ``rsquared``,
    ``rsquared_adj`` and ``fdr_bound``.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
    <ConfoundedGLMResults: adjusted, 300 rows, 99 terms, 5 factors. See summary().>
    """

    @property
    def _outcome(self) -> Outcome:
        return self.model.model_data.outcome

    @property
    def _family(self) -> Family:
        return FAMILIES[self._outcome.family]

    def _fit_for(self, job: str) -> FamilyFit:
        fit = self._contents.fit_for(job)
        assert isinstance(fit, FamilyFit)
        return fit

    @property
    def event(self) -> str | None:
        """For a logit, the value of the response whose odds are modelled, as text."""
        return self._outcome.classes[1] if self._outcome.classes else None

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, against a model of the intercept and the offset alone.

        On wide data it flatters, since the lasso chose its columns on these rows.
        """
        return self._r_squared[0]

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The row that statsmodels' ``summary_col`` adds for such a fit."""
        return {"Pseudo R-squared": lambda results: f"{results.prsquared:.4f}"}

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, as for statsmodels' GLM. None after `remove_data`."""
        return None if self._fit is None else self.predict()

    @property
    def resid_response(self) -> Any:
        """The response less `fittedvalues`. None after `remove_data`."""
        return None if self._fit is None else self.model.model_data.endog - self.predict()

    @property
    def resid_pearson(self) -> Any:
        """`resid_response` over the family's standard deviations. None after `remove_data`."""
        if self._fit is None:
            return None
        variance = self._family.moments(np.asarray(self.predict(which="linear")))[1]
        return self.resid_response / np.sqrt(
            variance / self._fit_for("resid_pearson").sample.trials
        )

    def _ratios(self, ratio: str, alpha: float) -> pd.DataFrame:
        own = self._family.ratio.replace(" ", "_")
        if ratio != own:
            raise NotAvailableError(f"A {self._family.name} model has no {ratio}s(). Use {own}s().")
        logs = np.column_stack([self.params, self.conf_int(alpha)])
        with np.errstate(over="ignore"):
            table = pd.DataFrame(np.exp(logs), self._terms.copy(), [ratio, "ci_lower", "ci_upper"])
        return table.assign(pvalue=self._record.estimates.pvalues)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a logit's odds ratios, for one unit of each term.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``odds_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1.
        NotAvailableError
            For a Poisson model.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> res.odds_ratios().shape
        (99, 4)
        """
        return self._ratios("odds_ratio", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a Poisson model's rate ratios, as `odds_ratios` does a logit's.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1.
        NotAvailableError
            For a logit.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedPoisson.from_formula("I(y ** 2) ~ .", data).fit()
        >>> list(res.rate_ratios().columns)
        ['rate_ratio', 'ci_lower', 'ci_upper', 'pvalue']
        """
        return self._ratios("rate_ratio", alpha)

    def pred_table(self, threshold: float = 0.5) -> Floats:
        """Count a logit's outcomes by what they are, in rows, and what is predicted, in columns.

        Parameters
        ----------
        threshold : float
            The probability above which an event is predicted.

        Returns
        -------
        ndarray, 2 x 2
            Of the fitted rows or their trials, unweighted. On wide data it flatters the fit.

        Raises
        ------
        NotAvailableError
            For a Poisson model.
        DataError
            After `remove_data`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> int(res.pred_table().sum())
        300
        """
        if not self._family.binary:
            raise NotAvailableError("A count has no classes to predict. Use fittedvalues.")
        fit = self._fit_for("pred_table")
        event = self._family.mean(fit.eta) > threshold
        outcomes = np.array([1 - fit.sample.y, fit.sample.y]) * fit.sample.trials
        return np.round(outcomes @ np.column_stack([~event, event]))

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: Literal["mean", "linear"] = "mean",
        controls: TableLike | None = None,
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
        exog: TableLike | None = None,
        unseen: Literal["raise", "nan"] = "raise",
    ) -> Any:
        """Predict from the controls, the estimated factors and the sparse initial fit.

        Parameters
        ----------
        data, controls, exog, unseen
            As in `ConfoundedOLSResults.predict`.
        which : {"mean", "linear"}
            A probability or an expected count, or else its log odds or logarithm.
        offset, exposure : number, array_like or column name, optional
            Those of the new rows. By default, the columns that the model's own came from.

        Returns
        -------
        Series or ndarray
            NaN for a row with a missing value. An ndarray if `data` is one.

        Raises
        ------
        DataError
            If the model has an offset or an exposure and the new rows do not, or as for
            `ConfoundedOLSResults.predict`.
        OptionError
            If `which` is unknown, or an argument that describes new rows comes without them.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> bool(res.predict(data.head()).between(0, 1).all())
        True
        """
        check_choice("which", which, ("mean", "linear"))
        scale = self._family.mean if which == "mean" else np.asarray
        if data is not None and exog is not None:
            raise OptionError("Give data or exog, not both.")
        data = exog if data is None else data
        given = {"offset": offset, "exposure": exposure}
        if data is None:
            for name, values in (given | {"controls": controls}).items():
                if values is not None:
                    raise OptionError(f"{name} needs data: the rows that it belongs to.")
            return self._contents.label(
                scale(self._fit_for("predict without new data").eta), self.model.data.row_labels
            )
        self.model._request(offset, exposure)
        new, complete = self.model.model_data.encoder.encode(data, controls, unseen=unseen)
        eta = self._record.predictor.predict(new.exog, new.controls, new.effects)
        if new.offset is not None:
            eta += new.offset
        eta[~complete] = np.nan
        means = scale(eta + new_offset(self._outcome, given, data, new.index))
        return means if isinstance(data, np.ndarray | list) else pd.Series(means, new.index)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Return the average marginal effects: the slope of the mean in each term.

        As in statsmodels, each column moves alone: a square does not move with its base.

        Parameters
        ----------
        at, method, atexog
            statsmodels' arguments, of which only the defaults are possible.
        dummy : bool
            Whether a 0/1 column gets the change in the mean from 0 to 1, in place of a slope.
        count : bool
            Whether a column of other whole numbers, from 0 up, gets half the change from one below
            its value to one above.

        Returns
        -------
        MarginalEffects

        Raises
        ------
        OptionError
            For any other value of the first three arguments.
        DataError
            After `remove_data`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> res.get_margeff().summary_frame().shape
        (99, 6)
        """
        if at != "overall" or method != "dydx" or atexog is not None:
            raise OptionError(
                "get_margeff gives effects averaged over the rows, which is its default. Anything "
                "else depends on the fit at single points, which the lasso shrinks. For a relative "
                f"effect, use {self._family.ratio.replace(' ', '_')}s()."
            )
        dummy, count = check_flag("dummy", dummy), check_flag("count", count)
        effects, errors = average_effects(self._fit_for("get_margeff"), dummy, count)
        return MarginalEffects(self._contents, effects, errors, dummy, count)
