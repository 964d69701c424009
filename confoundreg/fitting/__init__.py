"""The fit of one response, step by step. Start reading at `linear.fit_linear`."""

from confoundreg._util.parallel import Workers
from confoundreg.data.frames.model_data import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.fitting.glm import fit_family
from confoundreg.fitting.linear import fit_linear


def fit_data(
    data: ModelData, settings: Settings, workers: Workers, shared: Prepared | None = None
) -> Fit:
    """Fit the response of any of the three models."""
    fit = fit_linear if data.outcome is None else fit_family
    return fit(data, settings, workers, shared)
