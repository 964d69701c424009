"""The model class."""

import inspect
from typing import Any, Literal

import numpy as np
import patsy
from numpy.typing import ArrayLike
from scipy import sparse

from confoundreg import frames
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Names, PerColumn, TableLike
from confoundreg._util.validation import check_choice
from confoundreg.estimation.linear.fit import fit_response
from confoundreg.exceptions import DataError, OptionError
from confoundreg.many_responses import fit_all
from confoundreg.options import check_jobs, make_settings
from confoundreg.preparation import prepare_data
from confoundreg.results import ConfoundedOLSResultsWrapper, wrap_fit
from confoundreg.results.many import ManyResults
from confoundreg.specification import Specification


class ConfoundedOLS(Specification):
    """Linear regression with many predictors and hidden confounders.

    The model is ``y = X beta + H phi + xi`` with ``X = H Psi + E``, where H is never observed and
    beta is sparse (Sun, Ma and Xia, 2024). An intercept is always partialled out; only a formula
    can turn that off.

    Parameters
    ----------
    endog : array_like or Series
        The response.
    exog : array_like or table
        The predictors, without a constant. Results are labelled if `exog` is a table or `endog` is
        a Series, and are plain arrays otherwise. Large int8, uint8 or float32 data, a memory map
        and a sparse matrix are read in blocks, and never copied.
    controls : array_like or table, optional
        Observed covariates to partial out: not penalised and not tested. Text and categorical
        columns become fixed effects.
    weights : array_like, Series or column name, optional
        As in statsmodels' WLS: inversely proportional to each row's variance. Rows of weight 0
        are dropped. A column that is named is left out of the predictors.
    missing : {"drop", "raise", "impute"}
        What to do about missing values. ``"impute"`` fills a gap in a numeric predictor with that
        column's mean over the fitted rows, and drops the rows that lack anything else.
    missing_values : number, str or list, optional
        Codes that stand for a gap in the predictors, such as -127 or 9.

    Examples
    --------
    >>> import confoundreg as cr
    >>> sim = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0)
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", sim.data).fit_inference()
    >>> res.n_factors
    5
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: TableLike,
        *,
        controls: TableLike | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "drop",
        missing_values: float | str | list[float | str] | None = None,
    ) -> None:
        parsed = frames.from_arrays(
            endog,
            exog,
            controls=controls,
            weights=weights,
            missing=missing,
            missing_values=missing_values,
        )
        plain = isinstance(exog, list | tuple) or sparse.issparse(exog)
        plain |= isinstance(exog, np.ndarray) and not exog.dtype.names
        self._hold(parsed, not plain or parsed.rows.index is not None)

    @classmethod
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
    ) -> "ConfoundedOLS":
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
        ConfoundedOLS
        """
        if isinstance(eval_env, int) and eval_env >= 0:
            eval_env += 1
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

    def fit_inference(
        self,
        method: str = "adjusted",
        *data: object,
        n_factors: int | str | None = None,
        standardize: bool | None = None,
        terms: Names | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        tails: Literal["empirical", "normal"] | None = None,
        screen: bool = False,
        cv: int | str | ArrayLike | None = None,
        rho: float | None = None,
        initial_params: PerColumn | None = None,
        scale: float | None = None,
        initial_penalty: float | None = None,
        nodewise_penalty: float | PerColumn | None = None,
        nodewise_constant: float | None = None,
        solver: str = "native",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ConfoundedOLSResultsWrapper:
        """Estimate and test the coefficients. ``fit`` is an alias.

        An option that the method cannot use is an error.

        Parameters
        ----------
        method : str
            ``"adjusted"`` is the paper's Algorithm 1 with this project's finite-sample
            corrections. ``"decorrelate"``, ``"decorrelate_trim"``, ``"doubly_debiased"`` and
            ``"standard"`` are the paper's four, as published.
        n_factors : int or {"auto", "eigenvalue_ratio", "bai_ng"}, optional
            How many factors to remove. The default is ``"auto"`` for ``"adjusted"``, and the
            eigenvalue ratio for the two decorrelating methods.
        standardize : bool, optional
            Whether to scale the columns before finding the factors. On by default for
            ``"adjusted"`` alone. Results are always in the units of the data.
        terms : name or list of names, optional
            The columns to test and report. The others stay in the model. The name of a
            categorical or a spline stands for all its columns.
        cov_type : str
            ``"nonrobust"``, or for ``"adjusted"``: ``"HC0"`` to ``"HC3"``, ``"cluster"``,
            ``"HAC"``, ``"hac-panel"`` or ``"hac-groupsum"`` (Driscoll and Kraay).
        cov_kwds : dict, optional
            ``"cluster"`` takes ``groups``, one or a list of two. ``"HAC"`` takes ``time``,
            ``maxlags`` and ``prewhiten``; ``"hac-panel"`` takes ``groups``, ``time`` and
            ``maxlags``; ``"hac-groupsum"`` takes ``time`` and ``maxlags``. Groups and times are
            column names, index levels or arrays. For T periods, ``maxlags`` is
            ``floor(4 (T / 100)^(2/9))`` by default. All take ``use_correction``.
        use_t : bool, optional
            Whether p-values and intervals use a t distribution; by default, with robust errors,
            and for ``"adjusted"`` with fewer than 50 rows free of the controls and factors.
        tails : {"empirical", "normal"}, optional
            ``"empirical"``, the default for ``"adjusted"`` with plain errors, takes the tails of
            each z-score from the residuals' own distribution, where that is not normal.
            ``"normal"`` takes p-values straight from ``coef / std err``. Under any `cov_type`, it
            also turns off the allowance for near-duplicate columns.
        screen : bool
            For ``"adjusted"``: whether to estimate only the columns that the initial lasso
            selects. The others count as tests, with a p-value of 1. Time is then linear in p.
        cv : int, array_like or column name, optional
            The paper's methods: the number of folds, or each row's fold. By default row i is in
            fold i mod 10.
        rho : float, optional
            The share of singular values that the Trim transform caps; 0.3 by default.
        initial_params : array_like, Series or dict, optional
            A sparse estimate to use in place of the initial lasso. Names left out are 0.
        scale : float, optional
            The noise variance, if known.
        initial_penalty : float, optional
            The initial lasso's lambda in ``|y - Xb|^2 / 2n + lambda * sum_k w_k |b_k|``, where
            ``w_k = |x_k| / sqrt(n)``.
        nodewise_penalty : float, array_like, Series or dict, optional
            The lambda of each node-wise lasso, in the units of its column.
        nodewise_constant : float, optional
            Instead, the c in ``lambda_j = c * w_j * sqrt(log(p) / n)``. By default it is 1 for
            ``"adjusted"``, and searched for by the paper's methods.
        solver : {"native", "glmnet"}
            ``"glmnet"`` needs the extra of that name.
        n_jobs : int, optional
            The number of threads or joblib workers; by default, all cores.
        progress : bool, optional
            Whether to show a bar. By default one appears on long work in a terminal or notebook.

        Returns
        -------
        ConfoundedOLSResults
        """
        if data or not (method is None or np.isscalar(method)):
            raise OptionError(
                "fit takes options by name, and no data. Give the data to the model, response "
                "first: ConfoundedOLS(y, X).fit()."
            )
        check_jobs(n_jobs, progress)
        parsed = self._intact_data()
        settings = make_settings(
            parsed,
            method,
            solver,
            n_factors=n_factors,
            standardize=standardize,
            terms=terms,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            tails=tails,
            screen=screen,
            cv=cv,
            rho=rho,
            initial_params=initial_params,
            scale=scale,
            initial_penalty=initial_penalty,
            nodewise_penalty=nodewise_penalty,
            nodewise_constant=nodewise_constant,
        )
        workers = Workers(n_jobs, progress)
        prepared = prepare_data(parsed, settings, workers)
        return wrap_fit(self, fit_response(prepared, parsed.endog, workers))

    fit = fit_inference

    def fit_many(
        self,
        responses: TableLike | Names,
        method: str = "adjusted",
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> ManyResults:
        """Fit many responses on these predictors and controls, sharing the work on the design.

        Each response is fitted on the rows that it has, as a model of its own would be.
        Responses with the same gaps share the factors and the node-wise lassos. One that cannot
        be fitted is named in a warning and in ``failures``, and the others go on. The checks behind
        the notes and warnings run on up to 100 responses of each design, and on ``many[name]``.

        Parameters
        ----------
        responses : table, array_like or list of column names
            One response in each column. A DataFrame is matched by index.
        method, n_jobs, progress, **options
            As in `fit_inference`, except ``initial_params``.

        Returns
        -------
        ManyResults
        """
        check_jobs(n_jobs, progress)
        for name in options:
            check_choice("An option of fit_many", name, _SHARED_OPTIONS)
        workers = Workers(n_jobs, progress)
        collection = fit_all(self._intact_data(), responses, {"method": method, **options}, workers)
        many = ManyResults(self, collection)
        many.raise_warnings()
        return many


# initial_params describe one response, so many cannot share them.
_SHARED_OPTIONS = [
    name
    for name, parameter in inspect.signature(ConfoundedOLS.fit_inference).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name != "initial_params"
]
