"""From a model's data to the part of a fit that any response can reuse."""

from confoundreg._util.parallel import Workers
from confoundreg.estimation.controls.projection import Controls
from confoundreg.estimation.prepared import Prepared, prepare
from confoundreg.estimation.settings import Settings
from confoundreg.frames import ModelData


def prepare_data(data: ModelData, settings: Settings, workers: Workers) -> Prepared:
    """Partial out the controls, find the factors and run the node-wise lassos."""
    regressors = data.regressors
    controls = Controls(regressors.controls, regressors.effects, data.intercept, data.weights)
    return prepare(regressors.exog, controls, settings, workers)
