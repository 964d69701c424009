"""Predictions from a fit, and the intercept and the controls' slopes, which are not tested."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.debias.initial import least_squares_coef
from confoundreg.deconfound.controls import ControlFit
from confoundreg.linalg.arrays import lengths
from confoundreg.linalg.compact import Exog
from confoundreg.linalg.operations import times


@dataclass(frozen=True)
class Predictor:
    """The initial fit, the confounding and the controls, as one linear function of the data."""

    slopes: Floats
    controls: ControlFit

    def predict(self, exog: Exog, numeric: Floats, effects: tuple[Ints, ...]) -> Floats:
        """Evaluate it on some rows."""
        return times(exog, self.slopes) + self.controls.predict(numeric, effects)


def make_predictor(fit: Fit, endog: Floats) -> Predictor:
    """Add to the initial fit what the estimated factors explain of its residual."""
    design = fit.design
    slopes = fit.estimates.initial_params
    if fit.prepared.least_squares:
        coef = least_squares_coef(design, fit.response.target)
        slopes = np.zeros(len(slopes))
        slopes[design.usable] = coef * fit.response.size / design.debiasing.lengths
    basis = design.confounding.basis
    # Weights predict the confounding as a mixed model does. Trim takes off what it trims.
    shares = design.confounding.removed if fit.settings.weighs else 1 - design.confounding.kept
    y = fit.response.y * fit.response.size
    effects = shares * (y @ basis - slopes @ design.loadings)
    slopes = slopes + design.score_coef @ effects
    return Predictor(slopes, design.controls.fit(endog - times(design.raw, slopes)))


@dataclass(frozen=True)
class ControlEstimates:
    """Those that no fixed effect or other control absorbs. `bse` is NaN where none is valid."""

    names: list[str]
    params: Floats
    bse: Floats
    df: Floats


def _errors(fit: Fit, rows: Floats) -> tuple[Floats, Floats]:
    """Return least squares' errors of the coefficients that `rows` give with no predictors."""
    design = fit.design
    controls = design.controls
    # Each predictor's effect takes its own coefficients on the controls out of theirs.
    on_raw = controls.restore((rows * controls.weights).T).T
    of_columns = np.asarray(on_raw @ design.raw)[:, design.usable] / design.debiasing.lengths
    z = rows - design.debiasing.columns.combine(of_columns @ design.inverse_gram.matrix)
    estimates = fit.estimates
    if not fit.settings.covariance.robust:
        return np.sqrt(estimates.scale) * lengths(z.T), np.full(len(rows), estimates.df_resid)
    variances, df = fit.influence.variances(z)
    return np.sqrt(variances) * np.linalg.norm(fit.resid), df


def estimate_controls(fit: Fit, fitted: ControlFit, names: list[str]) -> ControlEstimates:
    """Name the `fitted` coefficients. Beside a lasso they are biased, and so get no errors."""
    design = fit.design
    rows, identified = design.controls.coefficient_rows()
    params = np.append(fitted.constant, fitted.slopes)[identified]
    bse, df = np.full((2, len(params)), np.nan)
    if fit.is_classical and design.inverse_gram.identified.all() and len(params):
        bse, df = _errors(fit, rows[identified])
    labels = ["Intercept", *names]
    return ControlEstimates([labels[k] for k in np.flatnonzero(identified)], params, bse, df)
