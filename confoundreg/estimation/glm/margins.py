"""Average marginal effects: each coefficient times the mean slope of the inverse link."""

from dataclasses import replace

import numpy as np

from confoundreg._util.arrays import chunks, inverse_root
from confoundreg._util.typing import Floats
from confoundreg.estimation.glm.fit import FamilyFit
from confoundreg.estimation.inference.estimates import Estimates


def _fitted_part(fit: FamilyFit, vector: Floats) -> Floats:
    """Project a vector on the controls, the factors and the selected columns."""
    design = fit.design
    rest = design.controls.residualize(design.controls.restore(vector[:, None]))[0][:, 0]
    rest = design.confounding.apply(rest)
    selected = design.debiasing.columns.take(np.flatnonzero(fit.initial.coef))
    basis = inverse_root(selected @ selected.T).T @ selected
    return vector - rest + (basis @ rest) @ basis


def average_effects(fit: FamilyFit) -> tuple[Floats, Floats]:
    """Return the effects, and their standard errors by the delta method."""
    estimates: Estimates = fit.estimates
    sample = fit.sample
    attenuation = fit.working.attenuation
    controls = fit.design.controls
    shares = sample.prior / sample.prior.sum()
    _, slopes, curvatures = sample.family.moments(fit.working.eta)
    slope = attenuation * float(shares @ slopes)

    # The mean slope is estimated too. Its error is this vector's product with the residual.
    vector = _fitted_part(fit, (shares * curvatures)[controls.rows] / np.sqrt(controls.weights))
    influence = replace(fit.influence, scale=0.0)
    own = influence.vectors(vector[None])
    robust = fit.settings.covariance.robust
    noise = np.linalg.norm(fit.resid) if robust else np.sqrt(attenuation)
    spread = np.sqrt(own.variances[0])

    terms = estimates.estimated
    correlations = np.full(len(estimates.params), np.nan)
    for block in chunks(len(terms), len(vector)):
        slots = np.arange(len(terms))[block]
        others = influence.vectors(fit.scores.vectors(slots) * fit.signs[slots, None])
        products = others.added @ own.added[0] - others.subtracted @ own.subtracted[0]
        sizes = np.maximum(np.sqrt(others.variances) * spread, np.finfo(float).tiny)
        correlations[terms[block]] = np.clip(products / sizes, -1, 1)
    direct = slope * estimates.bse
    indirect = estimates.params * noise * spread
    errors = np.hypot(direct + correlations * indirect, np.sqrt(1 - correlations**2) * indirect)
    return slope * estimates.params, errors
