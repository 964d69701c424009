"""What every model shares: construction from arrays, or from a formula."""

import inspect
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypedDict

import numpy as np
import patsy
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import TableLike
from confoundreg._util.validation import check_choice
from confoundreg.analysis.many import fit_all
from confoundreg.analysis.options import make_settings
from confoundreg.analysis.record import finish
from confoundreg.data import frames
from confoundreg.data.inputs.genotypes import Genotypes
from confoundreg.exceptions import DataError
from confoundreg.fitting import fit_data
from confoundreg.models.hints import explaining_keywords
from confoundreg.results.fitted import wrap_fit
from confoundreg.results.many import ManyResults
from confoundreg.results.specification import Matrix, Specification, Vector

if TYPE_CHECKING:
    from typing_extensions import Self

Numbers = NDArray[np.number[Any] | np.bool_]  # a structured array is a table, and not among these


class RowOptions(TypedDict, total=False):
    """The keywords of a model that have no bearing on the kind of its results."""

    weights: str | ArrayLike | None
    missing: str
    missing_values: float | str | list[float | str] | None


class ConfoundedModel(Specification, Generic[Vector, Matrix]):
    """The base of the models. Each adds ``fit_inference`` and `_results_class`."""

    fit_inference: Callable[..., Any]

    @explaining_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: TableLike | os.PathLike[str] | Genotypes,
        *,
        controls: TableLike | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "drop",
        missing_values: float | str | list[float | str] | None = None,
    ) -> None:
        self._read(
            endog,
            exog,
            controls=controls,
            weights=weights,
            missing=missing,
            missing_values=missing_values,
        )

    def _read(self, endog: ArrayLike, exog: object, **options: Any) -> None:
        parsed = frames.from_arrays(endog, exog, **options)
        plain = isinstance(exog, list | tuple) or sparse.issparse(exog)
        plain |= isinstance(exog, np.ndarray) and not exog.dtype.names
        self._hold(parsed, not plain or parsed.rows.index is not None)

    @classmethod
    @explaining_keywords
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        controls: str | TableLike | None = None,
        subset: ArrayLike | slice | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "drop",
        missing_values: float | str | list[float | str] | None = None,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "Self":
        """Build a model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula. ``.`` stands for every column that the response and the controls do
            not use, and backticks quote any column name. ``0 +`` turns centring off.
        data : table
            A pandas, Polars or Arrow table, or a dict of columns.
        controls : str, list of column names, array_like or table, optional
            Covariates to partial out, such as ``"age + C(site)"``. Categorical terms become fixed
            effects, without a dummy matrix.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        weights, missing, missing_values
            As for the class. A column of weights is left out of ``.``.
        eval_env : int or patsy.EvalEnvironment
            Where to find names that are not columns: 0 is the caller's scope, and -1 is nowhere.

        Returns
        -------
        model
            Of this class.

        Raises
        ------
        FormulaError
            If the formula is malformed, or names something that is not in the data.
        DataError, OptionError, TooLargeError
            As for the class.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> model = cr.ConfoundedOLS.from_formula("y ~ . - x2", data, controls="x1")
        >>> model.control_names, model.exog_names[:2]
        (['x1'], ['x3', 'x4'])
        """
        if isinstance(eval_env, int) and eval_env >= 0:
            eval_env += 2  # for this method and its decorator
        parsed = frames.from_formula(
            formula,
            data,
            controls=controls,
            subset=subset,
            weights=weights,
            missing=missing,
            missing_values=missing_values,
            eval_env=eval_env,
        )
        return cls.from_model_data(parsed, labelled=True)

    def _intact_data(self) -> frames.ModelData:
        if self.endog is None:
            raise DataError("This model's data were dropped by remove_data(). Build it again.")
        self.model_data.check_unchanged()
        return self.model_data

    def _fit(self, workers: Workers, **options: Any) -> Any:
        data = self._intact_data()
        settings = make_settings(data, **options)
        with workers.counting_passes():
            return wrap_fit(self, finish(fit_data(data, settings, workers), data))

    def _fit_many(self, responses: Any, workers: Workers, options: dict[str, Any]) -> ManyResults:
        # initial_params describe one response, so many cannot share them.
        shared = [
            name
            for name, parameter in inspect.signature(self.fit_inference).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY and name != "initial_params"
        ]
        for name in options:
            if name != "method":
                check_choice("An option of fit_many", name, shared)
        with workers.counting_passes():
            many = ManyResults(self, fit_all(self._intact_data(), responses, options, workers))
        many.raise_warnings()
        return many
