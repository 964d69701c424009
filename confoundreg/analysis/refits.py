"""Fitting again on the same data: another response, or another covariance type."""

from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import PerColumn
from confoundreg.analysis.options import change_covariance, check_coefficients, make_settings
from confoundreg.analysis.record import Finished, finish
from confoundreg.data.frames.model_data import ModelData
from confoundreg.data.frames.reading import for_response
from confoundreg.debias.fit import Fit
from confoundreg.discovery.groups import with_groups
from confoundreg.fitting import fit_data
from confoundreg.fitting.linear import repeat_linear


def with_response(
    fit: Fit,
    data: ModelData,
    endog: ArrayLike | pd.Series | str,
    initial_params: PerColumn | None,
    workers: Workers,
    **changes: Any,
) -> Finished:
    """Fit another response, with `changes` to the settings."""
    own = for_response(data, endog)
    if own is not None:
        # Clusters, times and folds were given for the first model's rows.
        rows = replace(own.rows, given_for=data.rows.given_for or data.rows.stages)
        own = replace(own, rows=rows)
        arguments = fit.settings.arguments | {"initial_params": initial_params, **changes}
        return finish(fit_data(own, make_settings(own, **arguments), workers), own)
    if initial_params is not None:
        initial_params = check_coefficients("initial_params", initial_params, data.exog_names)
    settings = replace(fit.settings, initial_params=initial_params, **changes)
    data = data.with_given_response(endog)
    return finish(fit_data(data, settings, workers, fit.prepared), data)


def with_covariance(
    fit: Fit, data: ModelData, cov_type: str, use_t: bool | None, keywords: dict[str, Any]
) -> Finished:
    """Infer again under another covariance type, from the same initial fit."""
    kwds = dict(keywords.pop("cov_kwds", None) or {}) | keywords
    kept = fit.design.controls.kept
    settings = change_covariance(fit.settings, data.rows, kept, cov_type, kwds, use_t)
    if data.outcome is not None:
        return finish(fit_data(data, settings, Workers(), fit.prepared), data)
    prepared = replace(fit.prepared, settings=settings)
    return finish(with_groups(repeat_linear(data, prepared, Workers(), fit.estimates)), data)
