"""Steps 3 to 5 of a fit: the initial lasso, its correction, and the standard errors."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.correction import Correction
from confoundreg.debias.initial import (
    NOTHING_LEFT,
    InitialFit,
    Response,
    fit_at,
    least_squares_coef,
)
from confoundreg.debias.nodewise.residuals import NodewiseResiduals
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.design import COPY, Design
from confoundreg.exceptions import DataError, OptionError
from confoundreg.inference.covariance import Freedom, Influence
from confoundreg.inference.estimates import Estimates
from confoundreg.inference.noise import estimate_noise
from confoundreg.inference.sets import Candidates, DiscoverySet, select
from confoundreg.linalg.lasso import get_solver, penalty_rate

_DUST = 1e-7  # share of the response's length: about the tolerance of other tools' solvers
# With fewer residual degrees of freedom, p-values use a t distribution by default.
# benchmarks/cancelling.py shows what normal tails do to pure noise.
SMALL_SAMPLE = 250


@dataclass(frozen=True, kw_only=True)
class Fit:
    """One response's estimates, with the arrays that joint tests need.

    Attributes
    ----------
    resid : ndarray
        What the controls, the confounding and the initial fit leave of the response, on the rows
        and with the weights that the lassos see.
    signs : ndarray
        The sign of each divisor a_j; 0 where the standard error is infinite.
    candidates : Candidates or None
        From which the discovery sets are chosen. The paper's methods have none.
    """

    prepared: Prepared
    response: Response
    estimates: Estimates
    resid: Floats
    signs: Floats
    candidates: Candidates | None = None

    def sets(self, alpha: float) -> list[DiscoverySet]:
        """Return the discovery sets at a false discovery rate."""
        assert self.candidates is not None
        return select(self.candidates, alpha)

    @property
    def settings(self) -> Settings:
        """The options."""
        return self.prepared.settings

    @property
    def design(self) -> Design:
        """The predictors, with the controls and the factors removed."""
        return self.prepared.design

    @property
    def nodewise(self) -> NodewiseResiduals:
        """The node-wise residuals."""
        return self.prepared.nodewise

    @property
    def initial(self) -> InitialFit:
        """The initial fit of ``response.target``. Its penalty is NaN if the user gave it."""
        return recover_initial(self.design, self.response, self.estimates)

    @property
    def unexplained(self) -> Floats:
        """`resid`, less the best linear prediction of the confounding that weights leave in it."""
        return self.design.transform.apply(self.resid) if self.settings.weighs else self.resid

    @property
    def influence(self) -> Influence:
        """The source of covariances."""
        df_resid = self.estimates.df_resid
        resid = _robust_resid(self.design, self.response, self.resid, df_resid)
        return _influence(self.prepared, resid / np.linalg.norm(resid), df_resid)

    # A logistic or Poisson fit has working weights and tails of its own, and overrides the rest.
    @property
    def is_classical(self) -> bool:
        """Whether the estimates are those of least squares, or of maximum likelihood."""
        return self.prepared.least_squares

    @property
    def is_weighted(self) -> bool:
        """Whether the user's weights are unequal."""
        return bool(np.ptp(self.design.controls.weights))

    @property
    def own_controls(self) -> Controls:
        """The controls under the user's weights, with which the factors are found."""
        return self.design.controls

    @property
    def factor_basis(self) -> Floats:
        """The removed directions, under `own_controls`."""
        return self.design.confounding.basis

    @property
    def factor_loadings(self) -> Floats:
        """Each column's coordinates on those."""
        return self.design.loadings

    def sparse_problem(self, nodes: Ints) -> Floats:
        """Return the response and some usable columns, as rows, in their own units."""
        columns = self.design.debiasing
        x = columns.columns.take(nodes) * columns.lengths[nodes, None]
        return np.vstack([self.response.target * self.response.size, x])

    def tail_pvalues(self, nodewise: Floats, resid: Floats, variances: Floats) -> Floats:
        """Return the p-values of z'r that the response's family gives, or else zeros."""
        return np.zeros(len(nodewise))


def _robust_resid(design: Design, response: Response, resid: Floats, df_resid: float) -> Floats:
    """Return the residual for robust errors: on tall data with weights, that of the sparse model.

    Dependent or unequal errors make the lasso select most columns, which fit away just the pattern
    that the errors must allow for. It is scaled to stand for a residual with `df_resid`.
    """
    if design.selected is None:
        return resid
    selected = design.debiasing.columns.take(design.selected).T
    left = response.target - selected @ np.linalg.lstsq(selected, response.target, rcond=None)[0]
    return left * np.sqrt(df_resid / (design.df_null - selected.shape[1]))


def _influence(prepared: Prepared, resid: Floats, df_resid: float) -> Influence:
    freedom = Freedom(prepared.design, prepared.least_squares)
    settings = prepared.settings
    return Influence.of(settings.covariance, freedom, resid, df_resid, settings.orthogonal)


def recover_initial(design: Design, response: Response, estimates: Estimates) -> InitialFit:
    """Put an initial fit back from the user's units on the scale of the lassos."""
    coef = estimates.initial_params[design.usable] * design.initial.lengths / response.size
    penalty = (estimates.initial_penalty or np.nan) * np.sqrt(design.nobs) / response.size
    return InitialFit(coef, penalty, estimates.converged, estimates.at_limit)


def given_initial(design: Design, params: Floats, size: float) -> InitialFit:
    """Put the user's coefficients on the usable columns, each copy's added to its first's."""
    copies = np.flatnonzero(design.status == COPY)
    merged = params.copy()
    np.add.at(merged, design.first[copies], (params * design.multiple)[copies])
    coef = merged[design.usable] * design.initial.lengths / size
    # Iterative solvers leave dust where they mean 0, which would count as selected columns.
    return InitialFit(np.where(np.abs(coef) > _DUST, coef, 0.0), np.nan)


def fit_initial(prepared: Prepared, response: Response, workers: Workers) -> InitialFit:
    """Fit the initial lasso, or take the user's: step 3 of Algorithm 1."""
    settings = prepared.settings
    design = prepared.design
    if settings.initial_params is not None:
        return given_initial(design, settings.initial_params, response.size)
    if settings.initial_penalty is not None:
        penalty = settings.initial_penalty * np.sqrt(design.nobs) / response.size
        return fit_at(get_solver(settings.solver), design.initial.columns, response.target, penalty)
    return prepared.method.tune_initial(design, response.target, settings, workers)


def _check_left_over(df_resid: float, resid: Floats, settings: Settings) -> None:
    if df_resid >= 1 - 1e-9 and np.linalg.norm(resid) > NOTHING_LEFT:
        return
    problem = "The initial fit leaves no residual to estimate the noise from."
    if settings.initial_params is not None:
        raise OptionError(f"{problem} initial_params must be sparse, as a lasso's are.")
    if settings.initial_penalty is not None:
        raise OptionError(f"{problem} Raise initial_penalty.")
    raise DataError(f"{problem} There are too few rows for this method; try method='adjusted'.")


def _least_squares_resid(design: Design, r: Floats) -> Floats:
    """Fit all the columns to the lasso's residual. An exact fit keeps that, and not rounding."""
    resid = r - design.debiasing.columns.combine(least_squares_coef(design, r))
    return resid if np.linalg.norm(resid) > NOTHING_LEFT else r


def _errors_of_products(
    prepared: Prepared, correction: Correction, resid: Floats, df_resid: float, sigma: float
) -> tuple[Floats, Floats, Bools]:
    """Return the standard deviation of each z_j'r, its degrees of freedom, and if it is floored."""
    nodewise = prepared.nodewise
    df = np.full(len(nodewise.nodes), df_resid)
    floored = np.zeros(len(df), bool)
    if not prepared.settings.covariance.robust:
        return sigma * correction.spread, df, floored
    influence = _influence(prepared, resid, df_resid)
    variance = np.empty(len(df))
    for block, vectors in nodewise.blocks():
        variance[block], df[block], floored[block] = influence.floored_variances(vectors)
    # The lasso shrinks the residuals, but not the noise in an exact residual's z_j'r.
    variance[nodewise.exact] *= influence.freedom.df_null / df_resid
    return np.sqrt(variance * correction.inflation), df, floored


@dataclass(frozen=True)
class Corrected:
    """The initial fit and its correction, on the scale of the unit-length columns.

    Attributes
    ----------
    b, r : ndarray
        The initial coefficients and residual, on the design that the correction uses.
    initial_resid : ndarray
        The residual on the initial lasso's own design, which is `r` unless that has Trim.
    steps : ndarray
        z_j'r / a_j, which is added to b_j.
    """

    initial: InitialFit
    b: Floats
    r: Floats
    initial_resid: Floats
    correction: Correction
    steps: Floats


def _reciprocal(values: Floats, where: Bools) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=where)


def correct(prepared: Prepared, response: Response, initial: InitialFit) -> Corrected:
    """Correct the initial fit along the node-wise residuals: equation 13."""
    design = prepared.design
    b = initial.coef
    r = initial_resid = response.target - design.initial.columns.combine(b)
    if design.debiasing is not design.initial:
        b = b * (design.debiasing.lengths / design.initial.lengths)
        r = design.debiasing.transform.apply(response.y) - design.debiasing.columns.combine(b)
    _check_left_over(design.nobs - len(initial.support), initial_resid, prepared.settings)

    correction = prepared.method.correct(design, prepared.nodewise, initial.support)
    _check_left_over(correction.df_resid, initial_resid, prepared.settings)
    steps = prepared.nodewise.inner(r) * _reciprocal(correction.slope, correction.slope != 0)
    return Corrected(initial, b, r, initial_resid, correction, steps)


def infer(prepared: Prepared, response: Response, corrected: Corrected) -> Fit:
    """Give the estimates their standard errors and tails, in the user's units."""
    settings = prepared.settings
    design = prepared.design
    nodes = prepared.nodewise.nodes
    initial = corrected.initial
    correction = corrected.correction

    # The noise variance.
    noise_resid = corrected.initial_resid
    resid = prepared.method.reported_resid(corrected.initial_resid, corrected.r)
    df_resid = float(correction.df_resid)
    if prepared.least_squares:
        resid = noise_resid = _least_squares_resid(design, corrected.r)
        df_resid = float(design.df_null - design.inverse_gram.rank)
    scale = settings.scale or float(noise_resid @ noise_resid) * response.size**2 / df_resid

    # The standard error is that of z_j'r, over a_j: equation 14, or 15 if it is robust.
    for_errors = _robust_resid(design, response, resid, df_resid)
    errors, df, floored = _errors_of_products(
        prepared, correction, for_errors, df_resid, np.sqrt(scale) / response.size
    )
    separable = (correction.slope != 0) & (errors > 0)
    inverse = _reciprocal(correction.slope, separable)
    units = response.size / design.debiasing.lengths
    params = (corrected.b[nodes] + corrected.steps * separable) * units[nodes]
    bse = np.where(separable, errors * np.abs(inverse) * units[nodes], np.inf)

    # The errors' own distribution, where it is not normal: equation 16.
    noise = None
    if settings.has_empirical_tails:
        leverage = max(design.controls.rank - 1, 0) / design.nobs
        fitted = design.debiasing.columns, corrected.b, corrected.r
        noise = estimate_noise(*fitted, design.df_null, correction.df_resid, leverage)

    initial_params = np.zeros(len(design.status))
    initial_params[design.usable] = corrected.b * units
    penalty = constant = None
    if settings.initial_params is None:
        penalty = float(initial.penalty * response.size / np.sqrt(design.nobs))
        constant = float(initial.penalty / penalty_rate(design.nobs, len(units)))
    estimates = Estimates(
        params=prepared.by_term(params),
        bse=prepared.by_term(bse),
        df=prepared.by_term(df),
        use_t=design.df_null < SMALL_SAMPLE if settings.use_t is None else settings.use_t,
        noise=noise,
        profiles=None if noise is None else prepared.nodewise.profiles,
        floored=prepared.by_term(floored.astype(float)) == 1,
        screened_out=prepared.family & ~prepared.testable,
        initial_params=initial_params,
        scale=scale,
        df_resid=df_resid,
        initial_penalty=penalty,
        initial_constant=constant,
        converged=initial.converged,
        at_limit=initial.at_limit,
    )
    return Fit(
        prepared=prepared,
        response=response,
        estimates=estimates,
        resid=response.size * resid,
        signs=np.sign(inverse),
    )
