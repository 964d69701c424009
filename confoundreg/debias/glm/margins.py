"""Average marginal effects: each coefficient times the mean slope of the inverse link."""

from dataclasses import replace

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.glm.fit import FamilyFit
from confoundreg.linalg.arrays import chunks, inverse_root
from confoundreg.linalg.compact import CompactMatrix


def _fitted_part(fit: FamilyFit, vector: Floats) -> Floats:
    """Project a vector on the controls, the factors and the selected columns."""
    design = fit.design
    rest = design.controls.residualize(design.controls.restore(vector[:, None]))[0][:, 0]
    rest = design.confounding.apply(rest)
    selected = design.debiasing.columns.take(np.flatnonzero(fit.initial.coef))
    basis = inverse_root(selected @ selected.T).T @ selected
    return vector - rest + (basis @ rest) @ basis


def _combined_errors(
    fit: FamilyFit, terms: Ints, slope: float, changes: Floats, sizes: Floats
) -> Floats:
    """Apply the delta method to some terms' effects.

    An effect moves by `slope` with its coefficient, and by its entry of `sizes` times `changes`
    with each row's eta. The error of that second part is a vector's product with the residual.
    """
    controls = fit.design.controls
    vector = _fitted_part(fit, changes[controls.rows] / np.sqrt(controls.weights))
    influence = replace(fit.influence, scale=0.0)
    own = influence.vectors(vector[None])
    robust = fit.settings.covariance.robust
    noise = np.linalg.norm(fit.resid) if robust else np.sqrt(fit.working.attenuation)
    spread = np.sqrt(own.variances[0])

    slots = np.searchsorted(fit.estimates.estimated, terms)
    correlations = np.empty(len(terms))
    for block in chunks(len(terms), len(vector)):
        z = fit.nodewise.vectors(slots[block]) * fit.signs[slots[block], None]
        others = influence.vectors(z)
        products = others.added @ own.added[0] - others.subtracted @ own.subtracted[0]
        both = np.maximum(np.sqrt(others.variances) * spread, np.finfo(float).tiny)
        correlations[block] = np.clip(products / both, -1, 1)
    direct = slope * fit.estimates.bse[terms]
    indirect = sizes * noise * spread
    return np.hypot(direct + correlations * indirect, np.sqrt(1 - correlations**2) * indirect)


def _steps(column: Floats, dummy: bool, count: bool) -> tuple[Floats, Floats] | None:
    """Return the moves down and up from each row's value, if the column is not to get a slope."""
    if np.any(column < 0) or np.any(column % 1):
        return None
    if column.max() == 1:
        return (-column, 1 - column) if dummy else None
    return (-np.ones(len(column)), np.ones(len(column))) if count else None


def average_effects(fit: FamilyFit, dummy: bool, count: bool) -> tuple[Floats, Floats]:
    """Return the effects and their standard errors. See `ConfoundedGLMResults.get_margeff`."""
    estimates = fit.estimates
    family = fit.sample.family
    attenuation = fit.working.attenuation
    eta = fit.working.eta
    shares = fit.sample.prior / fit.sample.prior.sum()
    _, slopes, curvatures = family.moments(eta)
    slope = attenuation * float(shares @ slopes)
    effects = slope * estimates.params
    errors = np.full(len(effects), np.nan)
    terms = estimates.estimated
    errors[terms] = _combined_errors(
        fit, terms, slope, shares * curvatures, estimates.params[terms]
    )

    raw = CompactMatrix.of(fit.design.raw)
    for term in terms[np.isfinite(effects[terms])] if dummy or count else []:
        position = fit.settings.terms[term]
        column = raw.block(np.array([position]))[:, 0]
        steps = _steps(column, dummy, count)
        if steps is None:
            continue
        down, up = steps
        # The column's part in eta is put on the scale of its estimate, about the column's mean.
        coef = attenuation * estimates.params[term]
        here = eta + (coef - estimates.initial_params[position]) * (column - shares @ column)
        low, low_slopes, _ = family.moments(here + coef * down)
        high, high_slopes, _ = family.moments(here + coef * up)
        per_unit = shares / (up - down)
        effects[term] = per_unit @ (high - low)
        own = attenuation * float(per_unit @ (high_slopes * up - low_slopes * down))
        changes = per_unit * (high_slopes - low_slopes)
        errors[term] = _combined_errors(fit, np.array([term]), own, changes, np.ones(1))[0]
    return effects, errors
