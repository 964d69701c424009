"""The results that every model shares: their signatures, documentation and argument checks."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from confoundreg import storage
from confoundreg._util.typing import File, Floats, Names, PerColumn, Seed
from confoundreg._util.validation import check_count, check_flag, check_fraction
from confoundreg.analysis import refits
from confoundreg.analysis.options import check_coefficients, factor_requests, workers_for
from confoundreg.analysis.record import Record, r_squared
from confoundreg.debias.fit import Fit
from confoundreg.deconfound.count import FactorChoice
from confoundreg.diagnostics import sensitivity
from confoundreg.diagnostics.adjustment import Adjustment, compare_without
from confoundreg.diagnostics.calibration import Calibration, calibrate
from confoundreg.exceptions import DataError, OptionError
from confoundreg.inference.multitest import MultipleTests
from confoundreg.reporting.frames import FrameReport, as_in_statsmodels
from confoundreg.reporting.report import Report
from confoundreg.reporting.sets import AddedSets
from confoundreg.reporting.summary import build_summary
from confoundreg.results import discoveries, hypotheses, presentation
from confoundreg.results.compatibility import StatsmodelsResults
from confoundreg.results.contents import Contents
from confoundreg.results.discoveries import BOOTSTRAP_REPS
from confoundreg.results.fitted import restore, wrap_fit
from confoundreg.results.hypotheses import Hypothesis
from confoundreg.results.scan import Scan, scan
from confoundreg.results.specification import Matrix, Specification, Vector, as_index

if TYPE_CHECKING:
    from typing_extensions import Self


class ConfoundedResults(StatsmodelsResults, Generic[Vector, Matrix]):
    """What the results of every model have.

    Vectors have one entry for each requested term, in the model's column order. They are Series
    unless the model was given plain arrays. Attributes are read-only, and each access gives a copy.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> isinstance(res, cr.ConfoundedResults)
    True
    """

    def __init__(self, model: Specification, record: Record, fit: Fit | None) -> None:
        # statsmodels' own constructor would assign the attributes that are properties here.
        self.model: Any = model  # of the class that was fitted, which imports this one
        self._record = record
        self._fit = fit
        self._terms = as_index(record.term_names(model.model_data.exog_names))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.method}, {self.nobs} rows, {len(self._terms)} terms, "
            f"{self.n_factors} factors. See summary().>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        model = self.model
        state = storage.to_state(model.model_data, model.labelled, self._record, self._fit)
        return restore, (type(model), state)

    @property
    def _contents(self) -> Contents:
        return Contents(self.model, self._record, self._fit, self._terms)

    def _added_sets(self, tests: MultipleTests) -> AddedSets | None:
        return discoveries.added_sets(self._contents, tests)

    def _bound_summary(self, fdr: float, method: str) -> Report:
        raise OptionError("bound=True is for the linear model alone. Use calibrate() instead.")

    @property
    def _factor_names(self) -> pd.Index:
        return pd.Index([f"factor{k + 1}" for k in range(self.n_factors)])

    @property
    def params(self) -> Vector:
        """The debiased estimates; NaN for a term that was not tested, or has no finite one."""
        return self._contents.label(self._record.estimates.params)

    @property
    def bse(self) -> Vector:
        """The standard errors; infinite where the data cannot separate a column from others."""
        return self._contents.label(self._record.estimates.bse)

    @property
    def tvalues(self) -> Vector:
        """The estimates over their standard errors."""
        return self._contents.label(self._record.estimates.tvalues)

    @property
    def zvalues(self) -> Vector:
        """The same as `tvalues`."""
        return self.tvalues

    @property
    def pvalues(self) -> Vector:
        """The two-sided p-values, not adjusted for multiplicity."""
        return self._contents.label(self._record.estimates.pvalues)

    @property
    def converged(self) -> bool:
        """Whether the initial fit, on which every estimate rests, met its optimality conditions."""
        return bool(self._record.estimates.converged)

    @property
    def _r_squared(self) -> tuple[float, float]:
        if self._record.r_squared is not None:
            return self._record.r_squared
        return (np.nan, np.nan) if self._fit is None else r_squared(self._fit, self._contents.data)

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals use a t distribution."""
        return self._record.estimates.use_t

    @property
    def tails(self) -> str:
        """What p-values rest on: ``"normal"``, ``"empirical"`` or ``"saddlepoint"`` tails."""
        return self._record.tails

    @property
    def df_resid_inference(self) -> Vector | float:
        """The degrees of freedom under `use_t`: with robust errors, one number for each term."""
        if self.cov_type == "nonrobust":
            return self.df_resid
        return self._contents.label(self._record.estimates.df)

    @property
    def initial_params(self) -> Vector:
        """The sparse initial estimate, for every predictor."""
        names = as_index(self.model.exog_names)
        return self._contents.label(self._record.estimates.initial_params, names)

    @property
    def initial_penalty(self) -> float | None:
        """The initial lasso's lambda; None if `initial_params` were given."""
        return self._record.estimates.initial_penalty

    @property
    def initial_constant(self) -> float | None:
        """`initial_penalty` over ``sqrt(log(p) / n)`` times the transformed response's spread."""
        return self._record.estimates.initial_constant

    @property
    def nodewise_penalty(self) -> Vector:
        """Each node-wise lasso's lambda."""
        return self._contents.label(self._record.nodewise_penalty)

    @property
    def nodewise_constant(self) -> float | None:
        """The constant c that the node-wise lassos' lambdas share, if they share one."""
        return self._record.nodewise_constant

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
        """The residual degrees of freedom of the initial fit."""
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
        """The errors' settings: ``n_groups``, ``maxlags``, ``prewhiten`` and ``use_correction``."""
        return dict(self._record.cov_kwds)

    @property
    def n_factors(self) -> int:
        """The number of factors that were weighted down or projected out, which may be 0."""
        return self._record.choice.count if self._record.choice else 0

    @property
    def factor_choice(self) -> FactorChoice | None:
        """The evidence of confounding and the weights, or how a count of factors was chosen.

        None for the methods that remove no factors.
        """
        return self._record.choice

    @property
    def singular_values(self) -> Floats:
        """The singular values of the design in which the factors were sought.

        A large design has only the first 32 or more, and those within the noise may be 2% low.
        """
        return self._record.singular_values.copy()

    # "| Any" stands for None, so that a type checker asks for no test of it at every use.
    @property
    def factors(self) -> Matrix | Any:
        """Those `n_factors` factors: orthogonal, with mean square 1. None after `remove_data`."""
        if self._fit is None:
            return None
        controls = self._fit.own_controls
        basis = controls.restore(self._fit.factor_basis[:, : self.n_factors])
        factors = basis * np.sqrt(controls.weights.sum())
        return self._contents.label(factors, self.model.data.row_labels, self._factor_names)

    @property
    def loadings(self) -> Matrix:
        """Each predictor's regression coefficients on `factors`, in its own units."""
        names = as_index(self.model.exog_names)
        return self._contents.label(self._record.loadings, names, self._factor_names)

    @property
    def dropped(self) -> pd.Series:
        """For each column that could not be tested, the reason."""
        names = self.model.exog_names
        reasons = self._record.dropped
        return pd.Series(list(reasons.values()), as_index([names[j] for j in reasons]), object)

    @property
    def notes(self) -> list[str]:
        """The cautions that the summary prints under its table."""
        return list(self._record.notes)

    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Names | None = None,
        *,
        simultaneous: bool = False,
        reps: int = BOOTSTRAP_REPS,
        rng: Seed = 0,
    ) -> Matrix:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        cols : name, position, or a list of either, optional
            The terms wanted; by default all.
        simultaneous : bool
            Whether the intervals of all tested terms should cover at once,
            by a Gaussian multiplier bootstrap.
        reps : int
            The number of bootstrap draws.
        rng : int, Generator or None
            Their source. The default is a fixed seed, so that a report can be reproduced.

        Returns
        -------
        DataFrame or ndarray
            The lower and the upper limit of each term.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1, or `cols` names no term.
        DataError
            For simultaneous intervals after `remove_data`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.conf_int(cols=["x22", "x1"]).round(1)
               0    1
        x22 -0.4 -0.1
        x1  -0.3  0.0
        """
        alpha = check_fraction("alpha", alpha)
        if check_flag("simultaneous", simultaneous):
            alpha = discoveries.smallest_p(self._contents, reps, rng).level(alpha)
        return hypotheses.intervals(self._contents, alpha, cols)

    def multipletests(
        self,
        alpha: float = 0.1,
        method: str = "fdr_guarded",
        *,
        reps: int = BOOTSTRAP_REPS,
        rng: Seed = 0,
    ) -> MultipleTests:
        """Find the discoveries among the tested terms.

        Parameters
        ----------
        alpha : float
            The error rate to control.
        method : str
            Any method of :func:`confoundreg.multipletests`, or ``"maxT"``, which controls the
            family-wise error rate and allows for the correlation between the estimates.
        reps, rng
            For ``"maxT"``, as in `conf_int`.

        Returns
        -------
        MultipleTests

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1, or `method` is unknown.
        DataError
            For ``"maxT"`` after `remove_data`.

        See Also
        --------
        discovery_sets : Also finds the effects that correlated columns share.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> list(res.multipletests(0.1).discoveries)
        ['x22']
        """
        alpha = check_fraction("alpha", alpha)
        return discoveries.decide_terms(self._contents, alpha, method, reps, rng)

    def discovery_sets(self, alpha: float = 0.1) -> pd.DataFrame:
        """Find disjoint sets of columns, in each of which at least one column has an effect.

        Strongly correlated columns cannot be told apart, so none may be a discovery by itself
        though their joint effect is beyond doubt. Each set is as small as the data allow. Every
        discovery of ``multipletests(alpha)`` is in a set, and with uncorrelated columns there
        are no others. It needs ``method="adjusted"``.

        Parameters
        ----------
        alpha : float
            The false discovery rate: the expected share of the sets that hold no effect.

        Returns
        -------
        DataFrame
            A row for each set, strongest first.

            - ``lead``: the index variable, the member that most likely has the effect.
            - ``members``: a tuple of names, the likeliest first, with their exact copies.
            - ``size``: their number.
            - ``min_correlation``: the least absolute correlation between two members, once the
              controls and the factors are removed.
            - ``sign``: 1 or -1, the direction of its effect.
            - ``pvalue``: for no effect in the group of correlated columns that the set was
              narrowed from.
            - ``pvalue_adjusted``: that, adjusted for multiplicity. It is at most `alpha`.
            - ``robustness_value``: the index variable's, as in `summary_frame`. Where that is no
              discovery by itself, it is that of the group's test.
            - ``coef``, ``std_err``, ``ci_lower``, ``ci_upper``: the effect of the set as a whole,
              with its 95% interval. It is that of a unit of the index variable, given the other
              effects, but with the set's other members free to move along with it. A set that was
              barely found tends to overstate it.
            - ``odds_ratio`` or ``rate_ratio``, ``ratio_lower``, ``ratio_upper``: the same for a
              logit or a Poisson model, as a ratio.
            - From genotype files: its index variable's ``chromosome``, ``position``, counted
              ``allele``, ``other_allele`` and ``frequency``, and the ``start`` and ``end`` of the
              members on its chromosome.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1, or the method was not ``"adjusted"``.
        DataError
            If release 0.1.0 saved the results without their data.

        Notes
        -----
        With ``terms=``, a set is reported if its index variable is among the terms. Its other
        members need not be.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> data = data.assign(y=data["y"] + data["x1"], twin=data["x1"].round(1))
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> sorted(sorted(members) for members in res.discovery_sets(0.05)["members"])
        [['twin', 'x1']]
        """
        return discoveries.discovery_sets(self._contents, check_fraction("alpha", alpha))

    def scan(self, *, chromosomes: PerColumn | None = None, progress: bool | None = None) -> Scan:
        """Test every predictor by itself, for summary statistics and for plots.

        `params` are effects given all the other markers, whereas these are marginal: every marker
        that is linked to an effect stands out. Each test allows for the fit's controls and
        adjustment, and for small random effects of the markers on the other chromosomes.

        Parameters
        ----------
        chromosomes : array_like, Series or dict, optional
            Each predictor's chromosome, in column order or by name. Genotype files have their own.
            Without any, five stretches of the columns stand in for chromosomes.
        progress : bool, optional
            As in ``fit_inference``.

        Returns
        -------
        Scan

        Raises
        ------
        OptionError
            If the fit is of counts, or has robust errors, or used one of the paper's methods.
        DataError
            After `remove_data`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> scan = cr.ConfoundedOLS.from_formula("y ~ .", data).fit().scan()
        >>> list(scan.table)
        ['coef', 'std_err', 'z', 'pvalue']
        """
        return scan(self._contents, chromosomes, workers_for(None, progress))

    def cov_params(
        self, r_matrix: Hypothesis | None = None, column: Names | None = None
    ) -> Matrix | Any:
        """Return the covariance of the estimates, or one block of it.

        Its rank is at most ``min(n, p)`` less the number of factors that are projected out.

        Parameters
        ----------
        r_matrix : optional
            Contrasts, as in `t_test`, whose covariance is wanted instead.
        column : name, position, or a list of either, optional
            The terms of the block. A single one gives its variance.

        Returns
        -------
        DataFrame, ndarray or float

        Raises
        ------
        OptionError
            If both arguments are given, or one names no term.
        DataError
            After `remove_data`, except for a single variance.
        TooLargeError
            If the matrix would not fit in memory.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.cov_params(column=["x1", "x2"]).shape
        (2, 2)
        """
        if r_matrix is None:
            return hypotheses.term_covariance(self._contents, column)
        if column is not None:
            raise OptionError("Give r_matrix or column, not both.")
        return hypotheses.contrast_covariance(self._contents, r_matrix)

    def t_test(self, r_matrix: Hypothesis, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear contrasts, each on its own.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in statsmodels: ``"x1 = x2, x3 = 1"``, a matrix R for ``R params = 0``, or a pair
            ``(R, q)``. A name alone tests that term against 0. Backticks quote any name.
        use_t : bool, optional
            By default, as for the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If the hypothesis cannot be read, or involves a term with no finite standard error.
        DataError
            For a contrast of several terms after `remove_data`.

        See Also
        --------
        wald_test : Tests the contrasts jointly.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> print(f"{res.t_test('x1 = x2').pvalue:.1f}")
        0.2
        """
        use_t = self.use_t if use_t is None else check_flag("use_t", use_t)
        return hypotheses.t_test(self._contents, r_matrix, use_t)

    def wald_test(
        self, r_matrix: Hypothesis, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`. A list of names tests that all those terms are 0, and the name of a
            categorical or a spline stands for all its columns.
        use_f : bool, optional
            Whether to use an F distribution in place of the chi-squared; by default, if `use_t`.
            With robust errors it is Hotelling's, which allows for the noise in the covariance.
        scalar : bool
            As in statsmodels: if False, the statistic is a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            As in `t_test`, or if the rank of the covariance cannot support so many constraints.
        DataError
            After `remove_data`.

        See Also
        --------
        wald_test_terms : Tests every categorical and spline.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> print(res.wald_test(["x22", "x1", "x2"]).pvalue < 0.01)
        True
        """
        use_f = self.use_t if use_f is None else check_flag("use_f", use_f)
        return hypotheses.wald_test(self._contents, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Run `wald_test` with an F distribution.

        Raises
        ------
        OptionError, DataError
            As in `wald_test`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> int(res.f_test("x1 = 0, x2 = 0").df_num)
        2
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Iterable[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term as a whole: a categorical or a spline gets one row.

        Columns in `dropped` are left out of their term. A term that cannot be tested gets NaN.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            More rows, each with a hypothesis as in `wald_test`.
        combine_terms : list of str, optional
            For each text, a row that tests all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels. The table always holds plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` is a DataFrame.

        Raises
        ------
        OptionError
            If a text in `combine_terms` matches no term, or `wald_test` refuses an extra row.
        DataError
            For a row of several columns after `remove_data`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> data["site"] = ["north", "south", "west"] * (len(data) // 3)
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.wald_test_terms(skip_single=True).table["df_constraint"].to_dict()
        {'site': 2}
        """
        skip_single = check_flag("skip_single", skip_single)
        return hypotheses.wald_test_terms(
            self._contents, skip_single, extra_constraints or [], combine_terms or []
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
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
        robustness: bool = False,
    ) -> Report:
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
            The rule for the discoveries, as in `multipletests`. A set is shown only if it passes
            this rule too, as one more test beside the terms.
        title : str, optional
        bound : bool
            Whether to add the table of `fdr_bound`, which is slower than the fit.
        yname : str, optional
            A label for the response.
        xname : list of str, optional
            A label for each term in `params`, for the tables. The notes keep the model's names.
        slim : bool
            Accepted as in statsmodels. The summary has nothing that it would leave out.
        robustness : bool
            Whether to add each discovery's robustness value, as in `summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Raises
        ------
        OptionError
            If an argument is out of range, `method` is unknown, or `xname` has the wrong length.
        DataError
            For ``"maxT"`` or `bound` after `remove_data`.

        See Also
        --------
        summary_frame : The same numbers, for every term and not rounded.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> summary = res.summary(top=5, title="Main results")
        >>> summary.as_text().splitlines()[0].strip()
        'Main results'
        """
        alpha = check_fraction("alpha", alpha)
        top = None if top is None else check_count("top", top, 1)
        tests = self.multipletests(check_fraction("fdr", fdr), method)
        appendix = self._bound_summary(fdr, method) if check_flag("bound", bound) else None
        table = presentation.terms_table(self._contents, alpha, tests)
        sets = self._added_sets(tests)
        if xname is not None:
            table, sets = presentation.relabel(table, sets, xname)
        facts = presentation.facts(self._contents, yname, alpha)
        robustness = check_flag("robustness", robustness)
        return build_summary(facts, table, tests, alpha, top, title, appendix, sets, robustness)

    def control_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intercept and the controls' slopes, which are fitted but not tested.

        Those that a fixed effect or another control absorbs are left out. They have errors only
        where the fit is least squares or maximum likelihood. Beside a lasso or the factors they
        are the constants of `predict`, and are biased.

        Parameters
        ----------
        alpha : float
            One less the level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``. It is empty
            for results that release 0.3.0 or an earlier one saved.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ x1 + x2", data, controls="x3").fit()
        >>> list(res.control_frame().index)
        ['Intercept', 'x3']
        """
        return presentation.untested(self._contents, check_fraction("alpha", alpha))

    def checks(self) -> pd.DataFrame:
        """List every check of the fit with its result, whether or not the summary speaks of it.

        Returns
        -------
        DataFrame
            ``check``, ``result`` and ``text``, the most urgent first. A result is ``"warning"``
            if a number may be wrong, ``"note"`` if the summary has it, ``"detail"`` if it is only
            here, and ``"ok"`` if the check found nothing.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.checks().set_index("check").loc["errors", "result"]
        'ok'
        """
        return presentation.checks(self._contents)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameReport:
        """Describe the fit as `summary` does, with DataFrames as the ``tables``.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has every term, under statsmodels' headers.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1, or `xname` has the wrong length.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> list(res.summary2().tables[1].columns)
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        report = self.summary(alpha, title=title, yname=yname, xname=xname)
        table = as_in_statsmodels(self.summary_frame(alpha), alpha, self.use_t)
        if xname is not None:
            table.index = pd.Index(list(xname))
        return FrameReport(report, [table])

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
            ``pvalue_adjusted``, ``discovery``, and two more.

            - ``min_detectable_effect``: Theorem 4's size above which effects are all found in
              large samples. It is ``2 sqrt(2 log p)`` standard errors for p tests, and never
              fewer than 3.92.
            - ``robustness_value``: how strong one more confounder must be to undo the discovery
              (Cinelli and Hazlett, 2020). It must explain this share of the remaining variance of
              both the column and the response. It is 0 for a term that is no discovery.

            From genotype files it also has ``chromosome``, ``position``, the counted ``allele``,
            ``other_allele``, and the counted one's ``frequency`` in the fitted rows.

        Raises
        ------
        OptionError, DataError
            As in `multipletests`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.summary_frame().loc[["x22", "x1"], ["coef", "std_err", "discovery"]].round(1)
             coef  std_err  discovery
        x22  -0.3      0.1       True
        x1   -0.1      0.1      False
        """
        tests = self.multipletests(check_fraction("fdr", fdr), method)
        return presentation.terms_table(self._contents, check_fraction("alpha", alpha), tests)

    def adjustment(
        self, alpha: float = 0.1, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Adjustment:
        """Show what removing the factors did, by fitting again without them.

        Parameters
        ----------
        alpha : float
            The false discovery rate of both fits.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        Adjustment
            It prints as a table, and has ``evidence``, ``weights``, ``r_squared``, ``pvalue``,
            ``table`` and ``plot()``.

        Raises
        ------
        OptionError
            If the method was not ``"adjusted"``.
        DataError
            After `remove_data`.

        See Also
        --------
        factor_sensitivity : Tries other numbers of factors.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> "x22" in res.adjustment().table.index
        True
        """
        return compare_without(
            self._contents.fit_for("adjustment"),
            self.model.model_data,
            check_fraction("alpha", alpha),
            workers_for(n_jobs, progress),
        )

    def factor_sensitivity(
        self,
        n_factors: int | str | Iterable[int | str] | None = None,
        alpha: float = 0.1,
        *,
        method: str = "fdr_guarded",
        sets: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit again with other factor counts, and show which discoveries survive.

        Parameters
        ----------
        n_factors : int or iterable of int, optional
            The counts to project out. By default each rule's answer, one fewer than this fit has,
            and 1, 2 and 5 more; this fit itself then stands under its own count.
        alpha : float
            The nominal false discovery rate.
        method : str
            The rule for the discoveries, as in :func:`confoundreg.multipletests`.
        sets : bool
            Whether to add rows for this fit's `discovery_sets` that are not single discoveries.
        n_jobs, progress
            As in `ConfoundedOLS.fit_inference`.

        Returns
        -------
        DataFrame of bool
            A column for each count, and a row for each term that this fit or any of those
            discovers, the most stable first. A row for each set follows, with a label such as
            ``"x7 (set of 3)"``. It is True where that count gives a set that shares a member.

        Raises
        ------
        OptionError
            If the fit's method removes no factors, or a count is invalid or too large.
        DataError
            After `remove_data`.

        See Also
        --------
        confoundreg.graphics.plot_sensitivity : Draws this table.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.factor_sensitivity([5, 8], alpha=0.05).loc["x22"].to_dict()
        {5: True, 8: True}
        """
        return sensitivity.compare(
            self._contents.fit_for("factor_sensitivity"),
            self.model.model_data,
            self._terms,
            factor_requests(n_factors),
            check_fraction("alpha", alpha),
            method,
            workers_for(n_jobs, progress),
            check_flag("sets", sets),
        )

    def calibrate(
        self,
        alpha: float = 0.1,
        reps: int = 200,
        rng: Seed = 0,
        *,
        method: str = "fdr_guarded",
        params: PerColumn | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Calibration:
        """Simulate responses on this design, fit each as this one was, and count the errors.

        The responses come from a default fit, or from one with this fit's factors if those are
        more: its discoveries and the index variables of its discovery sets are the signals, and
        its factors the confounders. Confounders that those factors miss stay invisible. Each
        response chooses its own weights, if this one did.

        A linear model's noise is its residuals, with random signs. A logit or a Poisson model draws
        independent rows from the fitted family, whatever the `cov_type`, and counts get the
        overdispersion that the fit shows.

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

        Raises
        ------
        OptionError
            If the fit was given ``initial_params``, or `params` puts an effect on a column in
            `dropped`.
        DataError
            After `remove_data`.

        See Also
        --------
        factor_sensitivity : Shows which discoveries survive other factor counts.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.calibrate(reps=10, params={"x1": 1.0}).power
        1.0
        """
        data = self.model.model_data
        return calibrate(
            self._contents.fit_for("calibrate"),
            data,
            None if params is None else check_coefficients("params", params, data.exog_names),
            check_fraction("alpha", alpha),
            method,
            check_count("reps", reps, 2),
            np.random.default_rng(rng),
            workers_for(n_jobs, progress),
        )

    def refit(
        self,
        endog: ArrayLike | pd.Series | str,
        *,
        initial_params: PerColumn | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "Self":
        """Fit another response on the same design, with the same options.

        Parameters
        ----------
        endog : Series, array_like or column name
            A Series is matched by index. An array is as long as the data, or as the fitted rows.
            It is fitted on the rows that it has, or after `load` on those of the first response.
        initial_params : optional
            As in the model's ``fit_inference``. They describe one response, so do not carry over.
        n_jobs, progress
            As in ``fit_inference``.

        Returns
        -------
        ConfoundedResults

        Raises
        ------
        DataError
            After `remove_data`, or if the results were loaded and `endog` lacks a fitted row.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.refit((2 * data["y"]).rename("doubled")).model.endog_names
        'doubled'
        """
        return self._refit(endog, initial_params, workers_for(n_jobs, progress))

    def _refit(self, *arguments: Any, **changes: Any) -> "Self":
        fit = self._contents.fit_for("refit")
        finished = refits.with_response(fit, self.model.model_data, *arguments, **changes)
        return wrap_fit(self.model, finished)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> "Self":
        """Give the same estimates with another covariance type, without a new fit.

        Parameters
        ----------
        cov_type, use_t
            As in the model's ``fit_inference``.
        **kwargs
            Its ``cov_kwds``, such as ``groups="firm"``.

        Returns
        -------
        ConfoundedResults

        Raises
        ------
        OptionError
            If the type or a setting is unknown, or the fit's method has no robust errors.
        DataError
            After `remove_data`.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.get_robustcov_results("cluster", groups=data.index // 5).cov_kwds["n_groups"]
        60
        """
        fit = self._contents.fit_for("get_robustcov_results")
        finished = refits.with_covariance(fit, self.model.model_data, cov_type, use_t, kwargs)
        return wrap_fit(self.model, finished)

    def remove_data(self) -> None:
        """Drop everything that has a value for each row.

        The estimates, `summary`, `multipletests` and `predict` on new data still work. What needs
        covariances or a refit then raises DataError. The model that was fitted keeps its own data.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.remove_data()
        >>> res.factors is None, len(res.params)
        (True, 100)
        """
        self._fit = None
        data = self.model.model_data.without_data()
        self.model = self.model.from_model_data(data, self.model.labelled, list(self._terms))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save the results as a versioned pickle, which later releases can load.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Whether to leave the data out. As in statsmodels, these results then lose them too.

        Raises
        ------
        OSError
            If the file cannot be written.
        DataError
            If data that were too large to copy have been edited since the fit.

        Examples
        --------
        >>> import io
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.save(io.BytesIO(), remove_data=True)
        """
        if not remove_data:
            storage.write(self, fname)
            return
        # The data stay until the file is written, so that a failure loses nothing.
        light = type(self)(self.model, self._record, self._fit)
        light.remove_data()
        storage.write(light, fname)
        self.remove_data()

    @classmethod
    def load(cls, fname: File) -> "Self":
        """Load saved results. As with any pickle, load only files that you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        ConfoundedResults
            Of the class that was saved.

        Raises
        ------
        DataError
            If the file holds no results, is damaged, or comes from a later release.
        OSError
            If it cannot be read.

        Examples
        --------
        >>> import io
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> cr.load(io.BytesIO(file.getvalue())).params.equals(res.params)
        True
        """
        loaded: Any = storage.read(fname)
        if not issubclass(type(loaded), ConfoundedResults):
            raise DataError(f"{fname} holds a {type(loaded).__name__}, not confoundreg results.")
        return loaded
