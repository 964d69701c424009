"""Algorithm 1 from end to end: first what depends on the design alone, then one response."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.estimation.controls import ControlFit, Controls
from confoundreg.estimation.covariance import Influence, make_influence
from confoundreg.estimation.debias import correct_adjusted, correct_as_published
from confoundreg.estimation.design import COPY, Design, check_memory, prepare_design
from confoundreg.estimation.initial import InitialFit, fit_at, fit_by_cv, fit_by_gcv
from confoundreg.estimation.scores import Scores, fit_scores
from confoundreg.estimation.settings import Settings, penalty_rate
from confoundreg.exceptions import DataError, OptionError
from confoundreg.lasso import get_solver
from confoundreg.parallel import Workers

_NOTHING_LEFT = 1e-10  # share of a response's length


@dataclass(frozen=True)
class Prepared:
    """The part of a fit that any response on the same design can reuse."""

    settings: Settings
    design: Design
    scores: Scores

    @property
    def tested(self) -> Ints:
        """Positions, among all columns, of those with a score."""
        return self.design.usable[self.scores.nodes]

    @property
    def testable(self) -> Bools:
        """Which of the requested terms have a score."""
        return np.isin(self.settings.terms, self.tested)

    def by_term(self, values: Floats) -> Floats:
        """Spread one value for each score over the requested terms, with NaN for the others."""
        full = np.full(len(self.settings.terms), np.nan)
        full[self.testable] = values
        return full


@dataclass(frozen=True)
class Estimates:
    """The numbers for one response, in the user's units.

    Attributes
    ----------
    params, bse : ndarray
        One for each requested term; NaN if it could not be tested.
    df : ndarray
        The degrees of freedom of each standard error.
    initial_params : ndarray
        One for each column.
    initial_penalty, initial_constant : float or None
        Lambda, and its multiple c of the paper's unit. None if the user gave the initial fit.
    certified, at_limit : bool
        Whether the initial lasso met the KKT conditions, and whether its size limit stopped it.
    """

    params: Floats
    bse: Floats
    df: Floats
    initial_params: Floats
    scale: float
    df_resid: float
    initial_penalty: float | None
    initial_constant: float | None
    certified: bool
    at_limit: bool

    @property
    def tvalues(self) -> Floats:
        """The estimates over their standard errors."""
        return self.params / self.bse

    def pvalues(self, use_t: bool) -> Floats:
        """Return the two-sided p-values."""
        below = -np.abs(self.tvalues)
        return 2 * (special.stdtr(self.df, below) if use_t else special.ndtr(below))

    def normal_scores(self, use_t: bool) -> Floats:
        """Return the z-scores that have those p-values."""
        if not use_t:
            return self.tvalues
        return -np.sign(self.params) * special.ndtri(np.maximum(self.pvalues(True) / 2, 1e-300))

    def half_widths(self, alpha: float, use_t: bool) -> Floats:
        """Return half the length of each confidence interval."""
        quantile = special.stdtrit(self.df, alpha / 2) if use_t else special.ndtri(alpha / 2)
        return -quantile * self.bse


@dataclass(frozen=True)
class Fit:
    """One response's estimates, with the arrays that joint tests need.

    Attributes
    ----------
    resid : ndarray
        What the controls, the confounding and the initial fit leave of the response.
    signs : ndarray
        The sign of each score's divisor; 0 where the standard error is infinite.
    """

    prepared: Prepared
    estimates: Estimates
    resid: Floats
    signs: Floats

    @property
    def influence(self) -> Influence:
        """The source of covariances."""
        prepared, unit = self.prepared, self.resid / np.linalg.norm(self.resid)
        spec, df_resid = prepared.settings.covariance, self.estimates.df_resid
        return make_influence(prepared.design, prepared.scores, spec, unit, df_resid)


def prepare(raw: Floats, controls: Controls, settings: Settings, workers: Workers) -> Prepared:
    """Find the factors and run the node-wise lassos."""
    check_memory(len(raw), raw.shape[1], settings, workers.count)
    solver = get_solver(settings.solver)
    design = prepare_design(raw, controls, settings)
    return Prepared(settings, design, fit_scores(design, settings, solver, workers))


def _given_initial(design: Design, params: Floats) -> Floats:
    """Return the user's coefficients on the usable columns, each copy's added to its first's."""
    copies = np.flatnonzero(design.status == COPY)
    merged = params.copy()
    np.add.at(merged, design.first[copies], (params * design.multiple)[copies])
    return merged[design.usable]


def _fit_initial(prepared: Prepared, y: Floats, size: float, workers: Workers) -> InitialFit:
    settings, design = prepared.settings, prepared.design
    solver, columns = get_solver(settings.solver), design.initial.columns
    if settings.initial_params is not None:
        coef = _given_initial(design, settings.initial_params) * design.initial.lengths / size
        return InitialFit(coef, np.nan)
    if settings.initial_penalty is not None:
        return fit_at(solver, columns, y, settings.initial_penalty * np.sqrt(len(y)) / size)
    if settings.folds is not None:
        return fit_by_cv(solver, columns, y, settings.folds, workers)
    return fit_by_gcv(solver, columns, y, design.free_rows)


def _check_left_over(df_resid: float, resid: Floats, settings: Settings) -> None:
    if df_resid >= 1 - 1e-9 and np.linalg.norm(resid) > _NOTHING_LEFT:
        return
    problem = "The initial fit leaves no residual to estimate the noise from."
    if settings.initial_params is not None:
        raise OptionError(f"{problem} initial_params must be sparse, as a lasso's are.")
    if settings.initial_penalty is not None:
        raise OptionError(f"{problem} Raise initial_penalty.")
    raise DataError(f"{problem} There are too few rows for this method; try method='adjusted'.")


def fit_response(prepared: Prepared, endog: Floats, workers: Workers) -> Fit:
    """Fit the initial lasso, debias it, and find the standard errors."""
    settings, design, scores = prepared.settings, prepared.design, prepared.scores
    initial, debiasing = design.initial, design.debiasing
    column, before, _, absorbed = design.controls.residualize(endog[:, None])
    y = column[:, 0]
    target = initial.transform.apply(y)
    size = float(np.linalg.norm(target))
    if absorbed[0] or size <= _NOTHING_LEFT * before[0]:
        raise DataError(
            "The controls and the factors explain the response exactly, so nothing is left to "
            "test. Check that no control is a copy of the response."
        )
    # From here the response has unit length, which keeps fourth powers in range.
    y, target = y / size, target / size
    start = _fit_initial(prepared, target, size, workers)
    support = np.flatnonzero(start.coef)
    noise = target - initial.columns.x @ start.coef
    coef = start.coef * (debiasing.lengths / initial.lengths)
    resid = noise
    if debiasing is not initial:
        resid = debiasing.transform.apply(y) - debiasing.columns.x @ coef

    _check_left_over(len(y) - len(support), noise, settings)
    correct = correct_as_published if settings.traits.from_paper else correct_adjusted
    correction = correct(design, scores, support)
    _check_left_over(correction.df_resid, noise, settings)
    scale = settings.scale or float(noise @ noise) * size**2 / correction.df_resid
    spread = correction.spread * np.sqrt(scale) / size
    df = np.full(len(spread), float(correction.df_resid))
    if (spec := settings.covariance).robust:
        spread, df = make_influence(design, scores, spec, resid, correction.df_resid).spread()

    separable = (correction.slope != 0) & (spread > 0)
    inverse = np.divide(1, correction.slope, out=np.zeros(len(separable)), where=separable)
    units = size / debiasing.lengths
    params = (coef[scores.nodes] + scores.inner(resid) * inverse) * units[scores.nodes]
    bse = np.where(separable, spread * np.abs(inverse) * units[scores.nodes], np.inf)
    initial_params = np.zeros(len(design.status))
    initial_params[design.usable] = coef * units
    fitted = settings.initial_params is None
    estimates = Estimates(
        params=prepared.by_term(params),
        bse=prepared.by_term(bse),
        df=prepared.by_term(df),
        initial_params=initial_params,
        scale=scale,
        df_resid=float(correction.df_resid),
        initial_penalty=float(start.penalty * size / np.sqrt(len(y))) if fitted else None,
        initial_constant=float(start.penalty / penalty_rate(len(y), len(coef))) if fitted else None,
        certified=start.certified,
        at_limit=start.at_limit,
    )
    return Fit(prepared, estimates, size * (resid if design.choice else noise), np.sign(inverse))


@dataclass(frozen=True)
class Predictor:
    """The initial fit, the confounding and the controls, as one linear function of the data."""

    slopes: Floats
    controls: ControlFit

    def predict(self, exog: Floats, numeric: Floats, effects: tuple[Ints, ...]) -> Floats:
        """Evaluate it on some rows."""
        return exog @ self.slopes + self.controls.predict(numeric, effects)


def make_predictor(fit: Fit, endog: Floats) -> Predictor:
    """Add to the initial fit what the estimated factors explain of its residual."""
    design, sparse = fit.prepared.design, fit.estimates.initial_params
    basis, kept = design.confounding.basis, design.confounding.kept
    y = design.controls.residualize(endog[:, None])[0][:, 0]
    slopes = sparse + design.weights @ ((1 - kept) * (y @ basis - sparse @ design.loadings))
    return Predictor(slopes, design.controls.fit(endog - design.raw @ slopes))
