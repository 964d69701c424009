"""From a response to its estimates: the initial fit, one weighted linear fit, and corrections."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from confoundreg._util.arrays import chunks, lengths
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.estimation.controls.projection import Controls
from confoundreg.estimation.design.transformed import Design
from confoundreg.estimation.glm.families import Family
from confoundreg.estimation.glm.likelihood import Likelihood
from confoundreg.estimation.glm.lines import Lines
from confoundreg.estimation.glm.path import LassoPath, Point
from confoundreg.estimation.glm.reweighting import factors_under, loadings_on, reweight
from confoundreg.estimation.glm.separation import separating_alone, separating_together
from confoundreg.estimation.inference.bend import Bend
from confoundreg.estimation.inference.estimates import Estimates
from confoundreg.estimation.linear.fit import Fit, debias, given_initial
from confoundreg.estimation.linear.initial import InitialFit
from confoundreg.estimation.linear.response import transform_response
from confoundreg.estimation.prepared import Prepared
from confoundreg.estimation.scores.vectors import no_scores
from confoundreg.exceptions import DataError, OptionError, quote_names
from confoundreg.lasso.penalties import penalty_rate

# Maximum likelihood is biased away from 0 unless each column has this many rows, or events.
_ROWS_PER_COLUMN = 20
_EVENTS_PER_COLUMN = 5
# Smaller z-scores keep the linear step and the normal tail. No test at the 10% level is among them.
_DOUBTFUL = 1.5
_CLEAR = 4.0  # the z-score from which a column is tried for separation, together with its like
_HUGE = np.log(1e5)  # a ratio over a column's range; two groups of 150 rows cannot show more
_LINE_CELLS = 2**17  # of a block of lines, of which a dozen copies are held at once


@dataclass(frozen=True, kw_only=True)
class Sample:
    """A response and its controls, on all the model's rows. `prior` are the user's weights."""

    family: Family
    y: Floats
    offset: Floats
    prior: Floats
    numeric: Floats
    numeric_names: list[str]
    effects: tuple[Ints, ...]
    intercept: bool

    def name_separating(self, n_factors: int) -> str:
        """Name the controls that separate the response, once it is known that something does."""
        alone = np.flatnonzero(self.family.separates(self.y, self.numeric.T))
        if len(alone):
            return f"the control {quote_names(self.numeric_names[j] for j in alone)}"
        kinds = {"the controls": self.numeric.size or self.effects, "the factors": n_factors}
        return " and ".join(kind for kind, present in kinds.items() if present)

    def controls(self, weights: Floats) -> Controls:
        """Return the map that applies some weights, and partials out the controls."""
        return Controls(self.numeric, self.effects, self.intercept, weights)

    def likelihood(self, design: Design) -> Likelihood:
        """Return the likelihood on the rows that the lassos see, with the factors unpenalised."""
        controls = design.controls
        rows = controls.rows
        factors = controls.restore(design.confounding.basis)
        return Likelihood(
            family=self.family,
            y=self.y[rows],
            offset=self.offset[rows],
            prior=self.prior[rows],
            numeric=np.hstack([self.numeric, factors])[rows],
            effects=controls.effects,
            intercept=self.intercept,
        )


@dataclass(frozen=True, kw_only=True)
class Working:
    """The linear problem that stands for the likelihood at the initial fit, on all the rows.

    Attributes
    ----------
    eta : ndarray
        The initial fit, with the offset.
    endog, weights : ndarray
        The working response, less the offset, and its weights.
    penalty : float
        That with which a lasso of this problem comes nearest to the initial fit.
    attenuation : float
        The share of the fitted variances that is real. The estimates were divided by it.
    estimator : {"lasso", "likelihood", "firth"}
        How the initial fit was made.
    n_lost : int
        The number of rows that the controls and the factors separate, which have no weight.
    separating : ndarray
        The positions, among all the columns, of those that separate the response.
    """

    eta: Floats
    endog: Floats
    weights: Floats
    penalty: float
    attenuation: float
    estimator: str
    n_lost: int
    separating: Ints


@dataclass(frozen=True, kw_only=True)
class FamilyFit(Fit):
    """A weighted linear fit of the working response, with what the likelihood adds to it."""

    sample: Sample
    working: Working

    @property
    def initial(self) -> InitialFit:
        """The initial fit of ``response.target``."""
        return replace(super().initial, penalty=self.working.penalty)

    @cached_property
    def own_controls(self) -> Controls:
        """The controls under the user's weights, with which the factors are found."""
        return self.sample.controls(self.sample.prior)

    @property
    def factor_basis(self) -> Floats:
        """The removed directions, under `own_controls`."""
        return factors_under(self.design, self.own_controls)[0]

    @property
    def factor_loadings(self) -> Floats:
        """Each column's coordinates on those."""
        return loadings_on(self.design, self.own_controls, self.factor_basis)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood, on the rows that the lassos see."""
        return self.sample.likelihood(self.design)

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate of the response's variance, over the family's."""
        if self.sample.family.binary:
            return self.working.attenuation
        squares = self.resid**2 / self.likelihood.prior
        # Among zeros the estimate is noisy and biased down, and real counts vary no less than this.
        least = 0.0 if self.likelihood.y.all() else self.likelihood.unit
        return max(float(squares.sum() / self.estimates.df_resid), least)

    def lines(self, scores: Floats) -> Lines:
        """Return the likelihood along some score vectors, given as rows."""
        controls = self.design.controls
        eta = self.working.eta[controls.rows]
        return Lines(self.likelihood, eta, scores / np.sqrt(controls.weights))

    def dispersions(self, lines: Lines, variances: Floats, null: Floats) -> Floats:
        """Return the dispersion at which the lines' scores have some `variances`."""
        ratios = variances / lines.variances(np.zeros(len(variances)))[1]
        if not self.settings.covariance.robust:
            return ratios
        return lines.steadied(ratios, self.dispersion, null)

    def tail_pvalues(self, scores: Floats, resid: Floats, variances: Floats) -> Floats:
        """Return the saddlepoint p-values of z'r, for other fits with these residuals as rows."""
        if not self.settings.guarded:
            return np.zeros(len(scores))
        lines = self.lines(scores)
        shifts = self.response.target - self.design.initial.columns.combine(self.initial.coef)
        shifts = (shifts - resid) * self.response.size / np.sqrt(self.design.controls.weights)
        null = lines.eta + shifts
        dispersions = self.dispersions(lines, variances * self.response.size**2, null)
        return 2 * special.ndtr(-lines.normal_scores(null, dispersions))


@dataclass(frozen=True)
class _Start:
    """The initial fit, and the likelihood that it is a fit of."""

    point: Point
    likelihood: Likelihood
    estimator: str
    separating: Ints


def _fit_all_columns(likelihood: Likelihood, path: LassoPath, count: int, lost: Bools) -> _Start:
    """Maximise the likelihood, with Firth's penalty if it has no maximum without."""
    members = np.arange(count)
    rows = path.rows(members)
    null = path.first.solution.eta
    found = likelihood.solve(rows, null, np.zeros(count))
    separating = members[separating_together(likelihood, found, rows, lost)]
    if not len(separating):
        return _Start(Point(members, found, 0.0), likelihood, "likelihood", separating)
    found, adjusted = likelihood.solve_firth(rows, null)
    return _Start(Point(members, found, 0.0), adjusted, "firth", separating)


def _fit_given(likelihood: Likelihood, path: LassoPath, coef: Floats) -> Point:
    """Fit the unpenalised terms beside some coefficients."""
    members = np.flatnonzero(coef)
    rows = path.rows(members)
    fixed = replace(likelihood, offset=likelihood.offset + coef[members] @ rows)
    found = fixed.solve_unpenalised()
    weighted = likelihood.controls(likelihood.linearise(found.eta)[0]).residualize(rows.T)[0]
    solution = replace(found, coef=coef[members], weighted=weighted / lengths(weighted))
    return Point(members, solution, np.nan)


def _fit_initial(
    prepared: Prepared, design: Design, likelihood: Likelihood, path: LassoPath, lost: Bools
) -> _Start:
    settings = prepared.settings
    count = len(design.usable)
    enough = design.nobs >= _ROWS_PER_COLUMN * count
    enough |= likelihood.family.n_events(likelihood.y) >= _EVENTS_PER_COLUMN * count
    if settings.initial_params is not None:
        point = _fit_given(likelihood, path, given_initial(design, settings.initial_params, 1).coef)
    elif settings.initial_penalty is not None:
        point = path.at(settings.initial_penalty * np.sqrt(design.nobs))
    elif prepared.least_squares and enough:
        return _fit_all_columns(likelihood, path, count, lost)
    else:
        point = path.best(design.free_rows)
    return _Start(point, likelihood, "lasso", np.empty(0, np.intp))


def _attenuation(start: _Start, path: LassoPath, design: Design) -> float:
    """Return the share of a logit's fitted variances that is real.

    A shrunken fit puts its probabilities too near the middle, where the variance is largest.
    """
    likelihood = start.likelihood
    if not likelihood.family.binary or start.estimator != "lasso":
        return 1.0
    mean, variance, _ = likelihood.family.moments(start.point.solution.eta)
    held_out = likelihood.family.mean(path.held_out(start.point, design.free_rows))
    # A residual times the row's held-out residual has about the row's real variance.
    real = (likelihood.y - mean) * (likelihood.y - held_out) * design.nobs / design.free_rows
    return min(float(likelihood.prior @ real / (likelihood.prior @ variance)), 1.0)


def _linearise(
    sample: Sample, design: Design, path: LassoPath, start: _Start, n_lost: int
) -> Working:
    """Describe the linear problem. A row that is alone in a level is fitted exactly."""
    rows = design.controls.rows
    eta = sample.family.link(np.where(sample.family.bounds(sample.y) == 0, sample.y, 0.5))
    eta[rows] = start.point.solution.eta
    weights = sample.prior.copy()
    endog = eta - sample.offset
    weights[rows], resid = start.likelihood.linearise(eta[rows])
    endog[rows] += resid
    return Working(
        eta=eta,
        endog=endog,
        weights=weights,
        penalty=np.nan,
        attenuation=_attenuation(start, path, design),
        estimator=start.estimator,
        n_lost=n_lost,
        separating=design.usable[start.separating],
    )


def _fit_working(
    prepared: Prepared,
    own: Design,
    sample: Sample,
    working: Working,
    point: Point,
    workers: Workers,
) -> FamilyFit:
    """Run the linear model's steps on the working response, from the initial fit."""
    settings = prepared.settings
    if not settings.covariance.robust:
        settings = replace(settings, scale=working.attenuation)
    with_gram = prepared.design.debiasing.columns.gram is not None
    design = reweight(own, sample.controls(working.weights), with_gram)
    weighted = Prepared(settings, design, no_scores(design, settings))
    nodes = weighted.family_nodes
    if settings.screen:
        nodes = np.intersect1d(point.support, nodes)
    weighted = weighted.with_scores(nodes, workers)

    response = transform_response(design, working.endog)
    stretch = design.initial.lengths / own.initial.lengths
    coef = np.zeros(len(stretch))
    coef[point.support] = point.values * stretch[point.support] / response.size
    # The sets need a lasso to repeat, so a fit with no penalty is given a slight one.
    slight = penalty_rate(*design.initial.columns.shape) / 10
    penalty = point.penalty / np.median(stretch) / response.size if point.penalty else slight
    initial = InitialFit(coef, penalty, point.solution.converged, point.at_limit)
    fit = debias(weighted, response, initial)

    level = constant = None
    if settings.initial_params is None:
        level = float(point.penalty / np.sqrt(design.nobs))
        constant = fit.estimates.initial_constant if point.penalty else 0.0
    return FamilyFit(
        prepared=weighted,
        response=response,
        estimates=replace(fit.estimates, initial_penalty=level, initial_constant=constant),
        resid=fit.resid,
        signs=fit.signs,
        sample=sample,
        working=replace(working, penalty=float(penalty)),
    )


def _along_lines(fit: FamilyFit, terms: Ints) -> tuple[Floats, Floats, Floats]:
    """Return some terms' estimates, errors and z-scores from the likelihood along their scores."""
    estimates = fit.estimates
    columns = fit.settings.terms[terms]
    slots = np.searchsorted(fit.prepared.tested, columns)
    scores = fit.scores.vectors(slots) * fit.signs[slots, None]
    # Scaled so, a score is its column less what the others explain, in the column's own units.
    nodes = fit.scores.nodes[slots]
    sizes = (
        fit.design.debiasing.lengths[nodes] * np.abs(fit.scores.zx[slots]) / fit.scores.zz[slots]
    )
    scores *= sizes[:, None]
    lines = fit.lines(scores)
    start = estimates.initial_params[columns]

    # The linear fit's divisor is a little below z'x, since it allows for the selected columns.
    step = scores @ fit.resid / lengths(scores.T) ** 2
    gain = np.ones(len(terms))
    if not fit.prepared.least_squares:
        np.divide(estimates.params[terms] - start, step, out=gain, where=step != 0)
    null = lines.eta - (start / gain)[:, None] * lines.directions
    variances = (estimates.bse[terms] / gain * lengths(scores.T) ** 2) ** 2
    dispersions = fit.dispersions(lines, variances, null)
    normal_scores = lines.normal_scores(null, dispersions)
    if fit.working.estimator == "likelihood":
        return estimates.params[terms], estimates.bse[terms], normal_scores
    theta = lines.firth() if fit.working.estimator == "lasso" else np.zeros(len(terms))
    slopes, variances = lines.variances(theta)
    errors = np.abs(gain) * np.sqrt(dispersions * variances) / slopes
    return start + gain * theta, errors, normal_scores


def _corrected(fit: FamilyFit) -> Estimates:
    """Undo the attenuation, and go back to the likelihood for each term that stands out."""
    estimates = fit.estimates
    params = estimates.params.copy()
    bse = estimates.bse.copy()
    linear = np.abs(estimates.tvalues)
    normal_scores = np.full(len(params), np.nan)
    doubtful = linear > _DOUBTFUL
    # A robust error is no guide to a column whose rows are all zeros.
    doubtful |= np.isin(fit.settings.terms, fit.working.separating) & np.isfinite(bse)
    terms = np.flatnonzero(doubtful)
    for block in chunks(len(terms), fit.design.nobs, _LINE_CELLS):
        own = terms[block]
        params[own], bse[own], normal_scores[own] = _along_lines(fit, own)
    bend = None
    if fit.settings.guarded:
        sizes = np.abs(params / bse)
        targets = np.minimum(normal_scores, np.maximum(sizes, linear))
        bend = Bend.through(sizes, targets)
    attenuation = fit.working.attenuation
    return replace(estimates, params=params / attenuation, bse=bse / attenuation, bend=bend)


def _with_separation(fit: FamilyFit, path: LassoPath, lost: Bools) -> FamilyFit:
    """Find the tested columns that separate the response, and test none whose estimate is huge."""
    estimates = fit.estimates
    likelihood = fit.likelihood
    design = fit.design
    terms = estimates.estimated
    columns = fit.settings.terms[terms]
    rows = design.controls.rows
    separating, ranges = separating_alone(
        likelihood.family, likelihood.y, design.raw, columns, rows
    )
    separating |= np.isin(columns, fit.working.separating)
    clear = np.flatnonzero(np.abs(estimates.normal_scores[terms]) > _CLEAR)
    most = likelihood.family.n_events(likelihood.y) / _EVENTS_PER_COLUMN
    if fit.working.estimator == "lasso" and 0 < len(clear) <= most:
        leads = path.rows(np.searchsorted(design.usable, columns[clear]))
        found = likelihood.solve(leads, path.first.solution.eta, np.zeros(len(clear)))
        separating[clear] |= separating_together(likelihood, found, leads, lost)
    bse = estimates.bse.copy()
    bse[terms[separating & (np.abs(estimates.params[terms]) * ranges > _HUGE)]] = np.inf
    signs = np.where(np.isinf(bse[terms]), 0, fit.signs)
    working = replace(
        fit.working, separating=np.union1d(fit.working.separating, columns[separating])
    )
    return replace(fit, estimates=replace(estimates, bse=bse), signs=signs, working=working)


def fit_family(prepared: Prepared, sample: Sample, workers: Workers) -> FamilyFit:
    """Fit a response. The design has the factors, and may have another fit's working weights."""
    design = prepared.design
    family = sample.family
    if family.binary and np.ptp(sample.prior) and not prepared.settings.covariance.robust:
        raise OptionError(
            "A weighted logit needs robust errors: the variance of a 0/1 response follows from its "
            "mean, so its weights can only be sampling weights. Use cov_type='HC1' or 'cluster'."
        )
    if not np.array_equal(design.controls.weights, sample.prior[design.controls.rows]):
        design = reweight(design, sample.controls(sample.prior), with_gram=False)
    likelihood = sample.likelihood(design)
    if not family.n_events(likelihood.y):
        raise DataError("The response does not vary, once the rows alone in a level are left out.")
    null = likelihood.solve_unpenalised()
    lost = likelihood.separated(null)
    if not family.n_events(likelihood.y[~lost]):
        raise DataError(
            f"Separation by {sample.name_separating(design.n_factors)}: the response is predicted "
            "perfectly, so nothing is left to test. Leave out any control that follows from the "
            "response. If the events are few, or the response is what moves many of the columns, "
            "use a smaller n_factors."
        )
    path = LassoPath(likelihood, design.initial.columns, null)
    start = _fit_initial(prepared, design, likelihood, path, lost)
    working = _linearise(sample, design, path, start, int(lost.sum()))
    fit = _fit_working(prepared, design, sample, working, start.point, workers)
    return _with_separation(replace(fit, estimates=_corrected(fit)), path, lost)
