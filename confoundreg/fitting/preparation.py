"""From a model's data to the part of a fit that any response can reuse."""

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg.data.frames import ModelData
from confoundreg.debias.glm.families import FAMILIES
from confoundreg.debias.glm.fit import Sample
from confoundreg.debias.prepared import Prepared, prepare
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.controls import Controls


def controls_of(data: ModelData, drop_singletons: bool = True) -> Controls:
    """Return the map that weights a model's rows and partials out its controls."""
    numeric = data.regressors.controls
    return Controls(numeric, data.regressors.effects, data.intercept, data.weights, drop_singletons)


def sample_of(data: ModelData) -> Sample:
    """Return the response and the controls of a logistic or Poisson model."""
    assert data.outcome is not None
    return Sample(
        family=FAMILIES[data.outcome.family],
        y=data.endog,
        offset=data.outcome.offset,
        prior=np.ones(len(data.endog)) if data.weights is None else data.weights,
        trials=np.ones(len(data.endog)) if data.outcome.trials is None else data.outcome.trials,
        numeric=data.regressors.controls,
        numeric_names=data.outcome.control_columns,
        effects=data.regressors.effects,
        intercept=data.intercept,
    )


def prepare_data(
    data: ModelData, settings: Settings, workers: Workers, shared: Prepared | None = None
) -> Prepared:
    """Partial out the controls and find the factors, unless that is done in a `shared` design."""
    # A saved fit keeps only the design that its own weights made.
    if shared is None or (settings.weighs and shared.unweighted is None):
        return prepare(data.regressors.exog, controls_of(data), settings, workers)
    return shared.for_another_response(settings)
