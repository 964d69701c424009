"""Predictions from the controls, the confounding and the initial fit."""

from dataclasses import dataclass

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.controls.projection import ControlFit
from confoundreg.estimation.linear.fit import Fit
from confoundreg.matrix.compact import Exog


@dataclass(frozen=True)
class Predictor:
    """The initial fit, the confounding and the controls, as one linear function of the data."""

    slopes: Floats
    controls: ControlFit

    def predict(self, exog: Exog, numeric: Floats, effects: tuple[Ints, ...]) -> Floats:
        """Evaluate it on some rows."""
        return exog @ self.slopes + self.controls.predict(numeric, effects)


def make_predictor(fit: Fit, endog: Floats) -> Predictor:
    """Add to the initial fit what the estimated factors explain of its residual."""
    design = fit.design
    sparse = fit.estimates.initial_params
    basis = design.confounding.basis
    kept = design.confounding.kept
    y = fit.response.y * fit.response.size
    effects = (1 - kept) * (y @ basis - sparse @ design.loadings)
    fitted = design.raw @ sparse + design.mixed @ effects
    return Predictor(sparse + design.mixing @ effects, design.controls.fit(endog - fitted))
