"""The logistic and Poisson models."""

import os
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import patsy
from numpy.typing import ArrayLike

from confoundreg._util.typing import Floats, Names, PerColumn, TableLike
from confoundreg.analysis.options import workers_for
from confoundreg.data import frames
from confoundreg.data.frames.outcomes import Request
from confoundreg.data.inputs.genotypes import Genotypes
from confoundreg.debias.glm.families import FAMILIES
from confoundreg.debias.methods import METHODS
from confoundreg.exceptions import OptionError
from confoundreg.models.base import ConfoundedModel
from confoundreg.models.hints import explaining_keywords, refusing_data, refusing_linear_options
from confoundreg.results.discrete import ConfoundedGLMResults
from confoundreg.results.many import ManyResults

if TYPE_CHECKING:
    from typing_extensions import Self


class ConfoundedGLM(ConfoundedModel[Any, Any]):
    """What the logistic and Poisson models share, which is all but the name of the family."""

    _family: ClassVar[str]
    _results_class = ConfoundedGLMResults

    @explaining_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: TableLike | os.PathLike[str] | Genotypes,
        *,
        controls: TableLike | None = None,
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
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
            request=self._request(offset, exposure),
        )

    @classmethod
    def _request(cls, offset: object, exposure: object) -> Request:
        if exposure is not None and FAMILIES[cls._family].binary:
            raise OptionError(
                "exposure multiplies a rate, and a logit has none. Use offset= for a known shift "
                "in the log odds, or ConfoundedPoisson for events over a time at risk."
            )
        return Request(cls._family, offset, exposure)

    @classmethod
    @explaining_keywords
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        *,
        controls: str | TableLike | None = None,
        subset: ArrayLike | slice | None = None,
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "drop",
        missing_values: float | str | list[float | str] | None = None,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "Self":
        """Build a model from a formula and a table.

        Parameters
        ----------
        formula, data, controls, subset, eval_env
            As in `ConfoundedOLS.from_formula`.
        offset, exposure, weights, missing, missing_values
            As for the class. A column that is an offset or an exposure is left out of ``.``.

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
        >>> model = cr.ConfoundedLogit.from_formula("I(y > 0) ~ .", data, offset="x1")
        >>> model.exog_names[:2]
        ['x2', 'x3']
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
            request=cls._request(offset, exposure),
        )
        return cls.from_model_data(parsed, labelled=True)

    @property
    def offset(self) -> Floats | None:
        """The offset plus the log of the exposure; None if there is neither."""
        outcome = self.model_data.outcome
        given = outcome and (outcome.sources or self.model_data.encoder.offsets_recipe)
        return self._view(outcome.offset) if outcome and given else None

    def _default_cov_type(self) -> str:
        weighted = self.model_data.weights_name is not None
        return "HC1" if weighted else FAMILIES[self._family].cov_type

    @refusing_data
    @refusing_linear_options
    def fit_inference(
        self,
        method: str = "adjusted",
        *,
        n_factors: int | str | None = None,
        standardize: bool | None = None,
        terms: Names | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        tails: Literal["saddlepoint", "normal"] | None = None,
        screen: bool = False,
        initial_params: PerColumn | None = None,
        initial_penalty: float | None = None,
        nodewise_penalty: float | PerColumn | None = None,
        nodewise_constant: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ConfoundedGLMResults:
        """Estimate and test the coefficients. ``fit`` is an alias.

        Parameters
        ----------
        method : {"adjusted"}
            The paper's own methods are for the linear model.
        n_factors : int or {"auto", "weights", "eigenvalue_ratio", "bai_ng"}, optional
            As in `ConfoundedOLS.fit_inference`. With nothing removed, and 20 rows or 5 events to
            a column, the estimates are those of maximum likelihood.
        cov_type : str, optional
            As in `ConfoundedOLS.fit_inference`. The default is ``"HC1"`` for a Poisson model or a
            weighted one, and otherwise ``"nonrobust"``, which takes the family's own variance.
        use_t : bool, optional
            Whether p-values and intervals use a t distribution; by default, with robust errors.
        tails : {"saddlepoint", "normal"}, optional
            The default allows for few events and rare columns, under any `cov_type`.
            ``"normal"`` takes p-values straight from ``coef / std err``.
        initial_penalty : float, optional
            The initial lasso's lambda in ``deviance / 2n + lambda * sum_k w_k |b_k|``, where w_k
            is column k's standard deviation once the controls and the factors are removed.
        standardize, terms, cov_kwds, screen, initial_params, nodewise_penalty, nodewise_constant
            As in `ConfoundedOLS.fit_inference`.
        n_jobs, progress
            Likewise.

        Returns
        -------
        ConfoundedGLMResults

        Raises
        ------
        OptionError
            If an option is invalid, or is for the linear model alone.
        DataError
            If the controls and the factors predict the response perfectly.
        TooLargeError
            If the fit would not fit in memory.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit_inference().tails
        'saddlepoint'
        """
        if method != "adjusted":
            reason = "the paper's methods are for the linear model"
            if not isinstance(method, str) or method not in METHODS:
                reason = "here it names the estimator, of which there is one"
            raise OptionError(f"method={method!r} cannot be used: {reason}. Leave it out.")
        return self._fit(
            workers_for(n_jobs, progress),
            n_factors=n_factors,
            standardize=standardize,
            terms=terms,
            cov_type=self._default_cov_type() if cov_type is None else cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            tails=tails,
            screen=screen,
            initial_params=initial_params,
            initial_penalty=initial_penalty,
            nodewise_penalty=nodewise_penalty,
            nodewise_constant=nodewise_constant,
        )

    fit = fit_inference

    def fit_many(
        self,
        responses: TableLike | Names,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> ManyResults:
        """Fit many responses on these predictors and controls, as `ConfoundedOLS.fit_many` does.

        Responses with the same rows share the factors. Each has working weights of its own, and
        so its own node-wise lassos.

        Parameters
        ----------
        responses : table, array_like or list of column names
            One response in each column. A DataFrame is matched by index.
        n_jobs, progress, **options
            As in `fit_inference`, except ``initial_params``.

        Returns
        -------
        ManyResults

        Raises
        ------
        DataError
            If no response can be fitted.
        OptionError, TooLargeError
            As in `fit_inference`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> y = data.pop("y")
        >>> cr.ConfoundedLogit(y > 0, data).fit_many({"a": y > 0, "b": y > 1}).params.shape
        (100, 2)
        """
        if options.get("cov_type") is None:
            options["cov_type"] = self._default_cov_type()
        return self._fit_many(responses, workers_for(n_jobs, progress), options)


class ConfoundedLogit(ConfoundedGLM):
    """Logistic regression with many predictors and hidden confounders.

    The log odds are ``X beta + H phi``, with X and H as for `ConfoundedOLS`.

    Parameters
    ----------
    endog : array_like or Series
        Two values, of any kind. The event is True, or the larger number, or a label such as
        "case" or "yes", or else the later label. The summary names it. Two columns are counts of
        successes and of failures.
    exog, controls, missing, missing_values
        As for `ConfoundedOLS`. A fixed effect's level with one class alone is dropped.
    offset : array_like, Series or column name, optional
        Added to the log odds. A column that is named is left out of the predictors.
    exposure : None
        For `ConfoundedPoisson` alone.
    weights : array_like, Series or column name, optional
        Sampling weights. They make the errors robust.

    Raises
    ------
    DataError
        If the response does not have two values, if the fixed effects have under 10 rows to a
        level, or as for `ConfoundedOLS`.
    OptionError, TooLargeError
        As for `ConfoundedOLS`.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedLogit(data["x1"] > 0, data.drop(columns=["y", "x1"])).fit()
    >>> list(res.odds_ratios().columns)
    ['odds_ratio', 'ci_lower', 'ci_upper', 'pvalue']
    """

    _family = "logit"


class ConfoundedPoisson(ConfoundedGLM):
    """Poisson regression with many predictors and hidden confounders.

    The log of the mean is ``X beta + H phi``, with X and H as for `ConfoundedOLS`. The errors are
    robust by default, so nothing else is assumed of the distribution.

    Parameters
    ----------
    endog : array_like or Series
        Counts, or any other amounts from 0 up.
    exog, controls, missing, missing_values
        As for `ConfoundedOLS`. A fixed effect's level with nothing but zeros is dropped.
    offset : array_like, Series or column name, optional
        Added to the log of the mean. A column that is named is left out of the predictors.
    exposure : array_like, Series or column name, optional
        A time at risk or a population, whose logarithm is added to the offset.
    weights : array_like, Series or column name, optional
        Sampling weights.

    Raises
    ------
    DataError
        If the response is negative, the exposure is not positive, or as for `ConfoundedOLS`.
    OptionError, TooLargeError
        As for `ConfoundedOLS`.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedPoisson(data["y"].abs().round(), data.drop(columns="y")).fit()
    >>> res.cov_type
    'HC1'
    """

    _family = "poisson"
