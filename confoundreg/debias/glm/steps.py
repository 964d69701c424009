"""From an initial fit to the estimates: one weighted linear fit, and its corrections."""

from dataclasses import dataclass, replace

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.fit import correct, infer
from confoundreg.debias.glm.fit import FamilyFit, Sample, Working
from confoundreg.debias.glm.likelihood import Likelihood
from confoundreg.debias.glm.lines import LINE_CELLS
from confoundreg.debias.glm.path import LassoPath, Point
from confoundreg.debias.initial import InitialFit, transform_response
from confoundreg.debias.prepared import Prepared
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.reweighting import candidates_under, reweight, transform_under
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.deconfound.weights import Weigher
from confoundreg.inference.estimates import Estimates
from confoundreg.inference.reference import Recalibration
from confoundreg.linalg.arrays import chunks, lengths
from confoundreg.linalg.lasso import penalty_rate

# Smaller z-scores keep the linear step and the normal tail. No test at the 10% level is among them.
_DOUBTFUL = 1.5


@dataclass(frozen=True)
class Start:
    """The initial fit, and the likelihood that it is a fit of."""

    point: Point
    likelihood: Likelihood
    estimator: str
    separating: Ints


def _attenuation(start: Start, path: LassoPath, design: Design) -> float:
    """Return the share of a logit's fitted variances that is real.

    A shrunken fit puts its probabilities too near the middle, where the variance is largest.
    """
    likelihood = start.likelihood
    if not likelihood.family.binary or start.estimator != "lasso":
        return 1.0
    mean, variance, _ = likelihood.family.moments(start.point.solution.eta)
    held_out = likelihood.family.mean(path.held_out(start.point, design.df_distinct))
    # A residual times the row's held-out residual has about the row's real variance.
    real = (likelihood.y - mean) * (likelihood.y - held_out) * design.nobs / design.df_null
    real *= likelihood.trials
    # One more event, as in Laplace's rule. A fit that predicts every row would otherwise get a
    # share of 0, and each other estimate would be divided by that.
    event = likelihood.prior.sum() / likelihood.trials.sum()
    share = (likelihood.prior @ real + event) / (likelihood.prior @ variance + event)
    return min(float(share), 1.0)


def _linearise(
    sample: Sample, design: Design, path: LassoPath, start: Start, n_lost: int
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


def weigh_working(plain: Prepared, sample: Sample, path: LassoPath, start: Start) -> Prepared:
    """Let the working response of a fit that removes nothing choose the weights."""
    design = plain.design
    shared = plain.unweighted
    assert shared is not None
    if not design.candidates:
        return plain.after_weighing(design, shared.weigher.weigh(np.empty(0)))
    working = _linearise(sample, design, path, start, 0)
    controls = sample.controls(working.weights)
    linear = reweight(design, controls, design.debiasing.columns.gram is not None)
    linear = replace(linear, candidates=candidates_under(design, controls))
    weighing = Weigher(linear, sample.is_weighted).weigh(
        transform_response(linear, working.endog).target
    )
    variances = np.array(plain.variances(weighing))
    if len(variances):
        directions = linear.candidates[weighing.candidate].first(len(variances))
        chosen = Shrinkage(directions.basis, variances**-0.5)
        transform, rotation = transform_under(
            chosen, controls, design.controls, sample.typical_variance
        )
        design = shared.whitened(transform, directions.score_coef @ rotation)
    return plain.after_weighing(design, weighing)


def _fit_working(
    prepared: Prepared,
    sample: Sample,
    working: Working,
    point: Point,
    workers: Workers,
) -> FamilyFit:
    """Run the linear model's steps on the working response, from the initial fit."""
    own = prepared.design
    settings = prepared.settings
    if not settings.covariance.robust:
        settings = replace(settings, scale=working.attenuation)
    with_gram = own.debiasing.columns.gram is not None
    design = reweight(own, sample.controls(working.weights), with_gram, 1 / sample.typical_variance)
    if not design.n_factors:
        # Exact residuals lead one step towards maximum likelihood, and so take on its bias.
        design = replace(design, few_events=not sample.likelihood(own).supports(len(own.usable)))
    weighted = replace(prepared, settings=settings).with_design(design)
    weighted = weighted.with_nodewise(weighted.nodes_to_test(point.support), workers)

    response = transform_response(design, working.endog)
    stretch = design.initial.lengths / own.initial.lengths
    coef = np.zeros(len(stretch))
    coef[point.support] = point.values * stretch[point.support] / response.size
    # The sets need a lasso to repeat, so a fit with no penalty is given a slight one.
    slight = penalty_rate(*design.initial.columns.shape) / 10
    penalty = point.penalty / np.median(stretch) / response.size if point.penalty else slight
    initial = InitialFit(coef, penalty, point.solution.converged, point.at_limit)
    fit = infer(weighted, response, correct(weighted, response, initial))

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
    z = fit.nodewise.vectors(slots) * fit.signs[slots, None]
    # Scaled so, z is its column less what the others explain, in the column's own units.
    nodes = fit.nodewise.nodes[slots]
    sizes = (
        fit.design.debiasing.lengths[nodes]
        * np.abs(fit.nodewise.zx[slots])
        / fit.nodewise.zz[slots]
    )
    z *= sizes[:, None]
    lines = fit.lines(z)
    start = estimates.initial_params[columns]

    # The linear fit's divisor is a little below z'x, since it allows for the selected columns.
    step = z @ fit.resid / lengths(z.T) ** 2
    gain = np.ones(len(terms))
    if not fit.prepared.least_squares:
        np.divide(estimates.params[terms] - start, step, out=gain, where=step != 0)
    null = lines.eta - (start / gain)[:, None] * lines.directions
    variances = (estimates.bse[terms] / gain * lengths(z.T) ** 2) ** 2
    dispersions = fit.dispersions(lines, variances, null)
    normal_scores = lines.normal_scores(
        null, lines.pulls + start / gain * lines.curvatures, dispersions
    )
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
    for block in chunks(len(terms), fit.design.nobs, LINE_CELLS):
        own = terms[block]
        params[own], bse[own], normal_scores[own] = _along_lines(fit, own)
    recalibration = None
    if fit.settings.guarded:
        sizes = np.abs(params / bse)
        targets = np.minimum(normal_scores, np.maximum(sizes, linear))
        recalibration = Recalibration.through(sizes, targets)
    attenuation = fit.working.attenuation
    return replace(
        estimates, params=params / attenuation, bse=bse / attenuation, recalibration=recalibration
    )


def fit_from(
    prepared: Prepared, sample: Sample, path: LassoPath, start: Start, n_lost: int, workers: Workers
) -> FamilyFit:
    """Debias an initial fit. The design must have the user's weights."""
    working = _linearise(sample, prepared.design, path, start, n_lost)
    fit = _fit_working(prepared, sample, working, start.point, workers)
    return replace(fit, estimates=_corrected(fit))
