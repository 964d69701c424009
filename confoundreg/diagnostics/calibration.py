"""Error rates on the user's own design, by simulation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.diagnostics.bound import standard_error
from confoundreg.estimation.design import USABLE
from confoundreg.estimation.fit import Fit, fit_response
from confoundreg.estimation.prepared import Prepared, prepare
from confoundreg.estimation.settings import Settings
from confoundreg.exceptions import OptionError
from confoundreg.multitest import discover
from confoundreg.parallel import Workers
from confoundreg.reporting.calibration import Calibration

_LEVEL = 0.05
_SIGNAL_FDR = 0.1


@dataclass(frozen=True)
class _Experiment:
    prepared: Prepared
    mean: Floats
    noise: Floats
    truth: Floats
    alpha: float
    method: str
    shuffled: bool = False


def _reference(fit: Fit, endog: Floats, workers: Workers) -> Fit:
    """Fit the defaults with factors to spare, since a fit cannot see those that it left in."""
    own, design = fit.prepared.settings, fit.prepared.design
    settings = Settings(
        method="adjusted",
        n_factors="auto",
        standardize=True,
        terms=np.arange(len(design.status)),
        covariance=own.covariance,
        use_t=own.use_t,
        guarded=True,
        screen=own.screen,
        nodewise_constant=1.0,
    )
    prepared = prepare(design.raw, design.controls, settings, workers)
    if design.n_factors > prepared.design.n_factors:
        settings = replace(settings, n_factors=design.n_factors)
        prepared = prepare(design.raw, design.controls, settings, workers)
    return fit_response(prepared, endog, workers)


def _generating_model(fit: Fit, endog: Floats, params: Floats | None) -> tuple[Floats, ...]:
    """Return the true coefficients, the mean of the response, and one draw of its noise."""
    design, estimates = fit.prepared.design, fit.estimates
    y = design.controls.residualize(endog[:, None])[0][:, 0]
    found = discover(estimates.pvalues, _SIGNAL_FDR, "fdr_guarded")
    # Least squares undoes the lasso's shrinkage, with less noise than debiasing adds.
    chosen, columns = found[design.usable], design.debiasing
    fitted = np.zeros(len(found))
    fitted[found] = np.linalg.lstsq(columns.columns.take(np.flatnonzero(chosen)).T, y, rcond=1e-4)[
        0
    ]
    fitted[found] /= columns.lengths[chosen]
    basis = design.confounding.basis
    confounding = basis @ (y @ basis - fitted @ design.loadings)
    params = fitted if params is None else params
    noise = fit.resid * np.sqrt(estimates.scale / np.mean(fit.resid**2))
    return params, design.raw @ params + design.controls.restore(confounding), noise


def _draw_noise(experiment: _Experiment, rng: np.random.Generator) -> Floats:
    """Give the residuals random signs, which keeps each row's variance, or shuffle them."""
    design, covariance = experiment.prepared.design, experiment.prepared.settings.covariance
    if experiment.shuffled:
        return design.controls.restore(rng.permutation(experiment.noise))
    return design.controls.restore(covariance.draw_signs(design, rng) * experiment.noise)


def _share(events: Floats) -> float:
    return float(events.mean()) if len(events) else np.nan


def _replicate(seeds: Ints, experiment: _Experiment) -> list[tuple[float, float, float, float]]:
    prepared, truth, rows = experiment.prepared, experiment.truth, []
    family = prepared.family
    signal, null = family & (truth != 0), family & (truth == 0)
    for seed in seeds:
        y = experiment.mean + _draw_noise(experiment, np.random.default_rng(seed))
        estimates = fit_response(prepared, y, Workers(1, False)).estimates
        pvalues = estimates.pvalues
        found = discover(pvalues, experiment.alpha, experiment.method)
        covered = np.abs(estimates.params - truth) <= estimates.half_widths(_LEVEL)
        covered |= estimates.screened_out  # with no interval, no value is ruled out
        fdp = np.sum(found & null) / max(found.sum(), 1)
        coverage = _share(covered[signal if signal.any() else null])
        rows.append((fdp, _share(found[signal]), coverage, _share(pvalues[null] < _LEVEL)))
    return rows


def _run(experiment: _Experiment, seeds: Ints, n_factors: int, workers: Workers) -> Calibration:
    prepared, reps = experiment.prepared, len(seeds)
    blocks = workers.split(seeds, reps * prepared.method.seconds_per_response)
    jobs = [partial(_replicate, block) for block in blocks]
    draws = np.vstack(workers.map(jobs, experiment, "Calibration")).T
    rates: dict[str, Any] = {}
    for name, row in zip(("fdr", "power", "coverage", "size"), draws, strict=True):
        rates[name], rates[f"{name}_se"] = float(row.mean()), standard_error(row)
    n_signals = int(np.count_nonzero(experiment.truth[prepared.family]))
    return Calibration(experiment.alpha, experiment.method, reps, n_signals, n_factors, **rates)


def calibrate(
    fit: Fit,
    endog: Floats,
    params: Floats | None,
    alpha: float,
    method: str,
    reps: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Calibration:
    """Simulate and refit. See `ConfoundedOLSResults.calibrate`."""
    prepared = fit.prepared
    discover(np.empty(0), alpha, method)  # refuses a bad method before the long part
    if prepared.settings.initial_params is not None:
        raise OptionError(
            "calibrate cannot repeat your own initial_params on new responses. Fit without them."
        )
    if params is not None and params[prepared.design.status != USABLE].any():
        raise OptionError("params must be 0 for the columns in results.dropped.")
    reference = _reference(fit, endog, workers)
    params, mean, noise = _generating_model(reference, endog, params)
    truth = params[prepared.settings.terms]
    experiment = _Experiment(prepared, mean, noise, truth, alpha, method)
    seeds, n_factors = rng.integers(2**62, size=reps), reference.prepared.design.n_factors
    found = _run(experiment, seeds, n_factors, workers)
    if found.trouble and not prepared.settings.covariance.robust:
        # If the trouble goes once every row has the same variance, unequal variances caused it.
        shuffled = _run(replace(experiment, shuffled=True), seeds, n_factors, workers)
        return replace(found, shuffled=shuffled)
    return found
