"""The numbers of a fit, with their labels."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from confoundreg._util.typing import Floats
from confoundreg.estimation.factors.confounding import FactorChoice
from confoundreg.estimation.linear.fit import Fit
from confoundreg.exceptions import DataError
from confoundreg.results.record import Record
from confoundreg.results.unavailable import refuse
from confoundreg.specification import Specification, as_index


class LabelledResults(LikelihoodModelResults):
    """The attributes of `ConfoundedOLSResults`. Each access gives a fresh copy."""

    def __init__(self, model: Specification, record: Record, fit: Fit | None) -> None:
        # statsmodels' own constructor would assign the attributes that are properties here.
        self.model, self._record, self._fit = model, record, fit
        self._terms = as_index(record.term_names(model.exog_names))

    def _label(self, values: Floats, index: Any = None, columns: Any = None) -> Any:
        index = self._terms if index is None else index
        if not self.model.labelled:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, index.copy(), copy=True)
        return pd.DataFrame(values, index.copy(), columns, copy=True)

    def _with_data(self, job: str) -> Fit:
        if self._fit is None:
            raise DataError(f"{job} needs the data, which remove_data() has dropped.")
        self.model.model_data.check_unchanged()
        return self._fit

    def __getattr__(self, name: str) -> NoReturn:
        refuse(name)

    @property
    def llf(self) -> NoReturn:
        """Not available: no likelihood is maximised."""
        refuse("llf")

    def normalized_cov_params(self) -> NoReturn:
        """Not available: use `cov_params`."""
        refuse("normalized_cov_params")

    @property
    def _factor_names(self) -> list[str]:
        return [f"factor{k + 1}" for k in range(self.n_factors)]

    @property
    def params(self) -> Any:
        """The debiased estimates; NaN for a term that could not be tested."""
        return self._label(self._record.estimates.params)

    @property
    def bse(self) -> Any:
        """The standard errors; infinite where the data cannot separate a column from others."""
        return self._label(self._record.estimates.bse)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors. ``zvalues`` is an alias."""
        return self._label(self._record.estimates.tvalues)

    zvalues = tvalues

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values, not adjusted for multiplicity."""
        return self._label(self._record.estimates.pvalues)

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals use a t distribution."""
        return self._record.estimates.use_t

    @property
    def tails(self) -> str:
        """``"empirical"`` if p-values allow for residuals that are not normal, or ``"normal"``."""
        return self._record.tails

    @property
    def df_resid_inference(self) -> Any:
        """The degrees of freedom of that t distribution: with robust errors, one for each term."""
        if self.cov_type == "nonrobust":
            return self.df_resid
        return self._label(self._record.estimates.df)

    @property
    def initial_params(self) -> Any:
        """The sparse initial estimate, for every predictor."""
        return self._label(self._record.estimates.initial_params, as_index(self.model.exog_names))

    @property
    def initial_penalty(self) -> float | None:
        """The initial lasso's lambda; None if `initial_params` were given."""
        return self._record.estimates.initial_penalty

    @property
    def initial_constant(self) -> float | None:
        """That lambda over ``sqrt(log(p) / n)`` times the transformed response's spread."""
        return self._record.estimates.initial_constant

    @property
    def nodewise_penalty(self) -> Any:
        """Each node-wise lasso's lambda."""
        return self._label(self._record.nodewise_penalty)

    @property
    def nodewise_constant(self) -> float | None:
        """The constant c that those lambdas share, if they share one."""
        return self._record.nodewise_constant

    @property
    def scale(self) -> float:
        """The noise variance."""
        return self._record.estimates.scale

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def df_model(self) -> int:
        """The number of columns that the initial fit selects."""
        return int(np.count_nonzero(self._record.estimates.initial_params))

    @property
    def df_resid(self) -> float:
        """The divisor of the residual sum of squares in `scale`."""
        return self._record.estimates.df_resid

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._record.method

    @property
    def cov_type(self) -> str:
        """The covariance type."""
        return self._record.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """Its settings: ``n_groups``, ``maxlags``, ``prewhiten`` and ``use_correction``."""
        return dict(self._record.cov_kwds)

    @property
    def n_factors(self) -> int:
        """The number of factors removed; 0 for the methods that remove none."""
        return self._record.choice.count if self._record.choice else 0

    @property
    def factor_choice(self) -> FactorChoice | None:
        """How that number was chosen; None for the methods that remove no factors."""
        return self._record.choice

    @property
    def singular_values(self) -> Floats:
        """All the singular values of the design in which the factors were sought."""
        return self._record.singular_values.copy()

    @property
    def factors(self) -> Any:
        """The estimated factors: orthogonal, with mean square 1. None after `remove_data`."""
        if self._fit is None:
            return None
        design = self._fit.prepared.design
        basis = design.controls.restore(design.confounding.basis[:, : self.n_factors])
        return self._label(
            basis * np.sqrt(design.controls.weights.sum()), self._rows, self._factor_names
        )

    @property
    def loadings(self) -> Any:
        """Each predictor's regression coefficients on `factors`, in its own units."""
        names = as_index(self.model.exog_names)
        return self._label(self._record.loadings, names, self._factor_names)

    @property
    def _rows(self) -> pd.Index | None:
        return self.model.data.row_labels

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`. None after `remove_data`."""
        if self._fit is None:
            return None
        return self._label(self._fit.prepared.design.controls.restore(self._fit.resid), self._rows)

    @property
    def fittedvalues(self) -> Any:
        """What `predict` gives on the fitted rows. None after `remove_data`."""
        if self._fit is None:
            return None
        return self._label(self.model.model_data.endog - np.asarray(self.resid), self._rows)

    @property
    def dropped(self) -> pd.Series:
        """For each column that could not be tested, the reason."""
        names, reasons = self.model.exog_names, self._record.dropped
        return pd.Series(list(reasons.values()), as_index([names[j] for j in reasons]), object)

    @property
    def notes(self) -> list[str]:
        """The cautions that the summary prints under its table."""
        return list(self._record.notes)
