"""The linear model."""

from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd
from numpy.typing import ArrayLike

from confoundreg._util.typing import Floats, Names, PerColumn, TableLike
from confoundreg.analysis.options import workers_for
from confoundreg.models.base import ConfoundedModel, Numbers, RowOptions
from confoundreg.models.hints import refusing_data
from confoundreg.results import ConfoundedOLSResults
from confoundreg.results.many import ManyResults
from confoundreg.results.specification import Matrix, Vector

if TYPE_CHECKING:
    from typing_extensions import Unpack


class ConfoundedOLS(ConfoundedModel[Vector, Matrix]):
    """Linear regression with many predictors and hidden confounders.

    The model is ``y = X beta + H phi + xi`` with ``X = H Psi + E``, where H is never observed and
    beta is sparse (Sun, Ma and Xia, 2024). An intercept is always partialled out; only a formula
    can turn that off.

    Parameters
    ----------
    endog : array_like or Series
        The response.
    exog : array_like, table or path
        The predictors, without a constant. Results are labelled if `exog` is a table or `endog` is
        a Series, and are plain arrays otherwise. Large int8, uint8 or float32 data, a memory map
        and a sparse matrix are read in blocks, and never copied. So are PLINK's .bed files: a
        path, a prefix, a list of them, `Genotypes`, or bed-reader's ``open_bed``. Labelled values
        are then matched to the people by id.
    controls : array_like or table, optional
        Observed covariates to partial out: not penalised and not tested. Text and categorical
        columns become fixed effects.
    weights : array_like, Series or column name, optional
        As in statsmodels' WLS: inversely proportional to each row's variance. Rows of weight 0
        are dropped. A column that is named is left out of the predictors.
    missing : {"drop", "raise", "impute", "mean"}
        What to do about missing values. ``"impute"`` predicts those of a numeric predictor from
        the controls and the row's other predictors, never from the response, and makes a level of
        those of a categorical one. ``"mean"`` gives a numeric predictor its mean, which biases the
        estimates. Both drop the rows that lack anything else.
    missing_values : number, str or list, optional
        Codes that stand for a missing value in the predictors, such as -127 or 9.

    Raises
    ------
    DataError
        If the data cannot be read as numbers and categories, do not line up, or have too few
        complete rows.
    OptionError
        If `missing` is unknown, or for statsmodels' ``family``, ``freq_weights`` or
        ``var_weights``.
    TooLargeError
        If the design would not fit in memory.

    See Also
    --------
    from_formula : Builds the model from a formula and a table.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS(data["y"], data.drop(columns="y")).fit_inference()
    >>> res.n_factors
    5
    """

    _results_class = ConfoundedOLSResults

    if TYPE_CHECKING:
        # The kind of the results follows from that of the data.
        @overload
        def __init__(
            self: "ConfoundedOLS[Floats, Floats]",
            endog: Numbers,
            exog: Numbers,
            *,
            controls: Numbers | None = None,
            **options: Unpack[RowOptions],
        ) -> None: ...
        @overload
        def __init__(
            self: "ConfoundedOLS[pd.Series, pd.DataFrame]",
            endog: ArrayLike,
            exog: pd.DataFrame,
            *,
            controls: TableLike | None = None,
            **options: Unpack[RowOptions],
        ) -> None: ...
        @overload
        def __init__(  # type: ignore[overload-cannot-match]  # without pandas-stubs
            self: "ConfoundedOLS[Any, Any]",
            endog: ArrayLike,
            exog: object,
            *,
            controls: TableLike | None = None,
            **options: Unpack[RowOptions],
        ) -> None: ...
        def __init__(self, *data: Any, **options: Any) -> None: ...

    @refusing_data
    def fit_inference(
        self,
        method: str = "adjusted",
        *,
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
    ) -> ConfoundedOLSResults[Vector, Matrix]:
        """Estimate and test the coefficients. ``fit`` is an alias.

        Parameters
        ----------
        method : str
            ``"adjusted"`` is the paper's Algorithm 1 with this project's finite-sample
            corrections. ``"decorrelate"``, ``"decorrelate_trim"``, ``"doubly_debiased"`` and
            ``"standard"`` are the paper's four, as published.
        n_factors : int or {"auto", "weights", "eigenvalue_ratio", "bai_ng"}, optional
            What to remove. With ``"auto"``, the default for ``"adjusted"``, the response decides
            how far to weight each factor down, and without evidence of confounding nothing is
            removed. ``"weights"`` applies those weights however slight the evidence. A count, or
            a rule for one, projects that many factors out; the eigenvalue ratio is the default
            for the two decorrelating methods. With nothing removed and at least four rows to a
            column, ``"adjusted"`` is least squares.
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
            and for ``"adjusted"`` with fewer than 250 rows free of the controls and factors.
        tails : {"empirical", "normal"}, optional
            ``"empirical"``, the default for ``"adjusted"`` with plain errors, takes the tails of
            each z-score from the residuals' own distribution, where that is not normal.
            ``"normal"`` takes p-values straight from ``coef / std err``.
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
            The lambda of each node-wise lasso, in the units of its column. A column that gets an
            exact residual, on tall data, has no lasso.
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

        Raises
        ------
        OptionError
            If an option is invalid, or the method cannot use it.
        DataError
            If the controls and the initial fit leave nothing to test or no residual.
        TooLargeError
            If the fit would not fit in memory.

        See Also
        --------
        fit_many : Fits many responses on one design.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> model = cr.ConfoundedOLS.from_formula("y ~ .", data)
        >>> model.fit_inference(terms=["x1", "x22"], cov_type="HC3").params.round(1).to_dict()
        {'x1': -0.1, 'x22': -0.3}
        """
        return self._fit(
            workers_for(n_jobs, progress),
            method=method,
            solver=solver,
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
        Responses with the same rows share the factors, and those that choose the same weights
        share the node-wise lassos too. One that cannot be fitted is named in a warning and in
        ``failures``, and the others go on. The checks behind the notes and warnings run on up to
        100 responses of each design, and on ``many[name]``.

        Parameters
        ----------
        responses : table, array_like or list of column names
            One response in each column. A DataFrame is matched by index.
        method, n_jobs, progress, **options
            As in `fit_inference`, except ``initial_params``.

        Returns
        -------
        ManyResults

        Raises
        ------
        DataError
            If no response can be fitted, or the responses do not line up with the rows.
        OptionError, TooLargeError
            As in `fit_inference`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> sim = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0)
        >>> responses = {"a": sim.new_response(rng=1)[0], "b": sim.new_response(rng=2)[0]}
        >>> cr.ConfoundedOLS.from_formula("y ~ .", sim.data).fit_many(responses).params.shape
        (100, 2)
        """
        return self._fit_many(
            responses, workers_for(n_jobs, progress), {"method": method, **options}
        )
