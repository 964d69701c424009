"""Error rates on the user's own design, by simulation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from statsmodels.iolib.summary import Summary

from confoundreg._typing import Floats, Ints
from confoundreg.diagnostics.bound import standard_error
from confoundreg.estimation.design import USABLE
from confoundreg.estimation.fit import Fit, Prepared, fit_response, prepare
from confoundreg.estimation.settings import CovarianceSpec, Settings
from confoundreg.exceptions import OptionError
from confoundreg.multitest import discover
from confoundreg.parallel import Workers
from confoundreg.reporting import describe_calibration

_LEVEL = 0.05
_SIGNAL_FDR = 0.1


@dataclass(frozen=True, repr=False)
class Calibration:
    """How a fit's settings perform on responses simulated from its design.

    Attributes
    ----------
    fdr, fdr_se : float
        The false discovery rate, and its Monte Carlo error.
    power, power_se : float
        The share of signals discovered; NaN if no tested term is a signal.
    coverage, coverage_se : float
        Of the 95% intervals of the signals, or of all tested terms if none is a signal.
    size, size_se : float
        The share of nulls with a p-value below 0.05.
    n_signals : int
        The number of tested terms that are signals in the simulation.
    n_factors : int
        The number of factors that confound the simulated responses.
    alpha : float
    method : str
    reps : int
    """

    alpha: float
    method: str
    reps: int
    n_signals: int
    n_factors: int
    fdr: float
    fdr_se: float
    power: float
    power_se: float
    coverage: float
    coverage_se: float
    size: float
    size_se: float

    @property
    def trouble(self) -> bool:
        """Whether the FDR is over 1.2 `alpha`, or coverage under 0.92, by two standard errors."""
        inflated = self.fdr - 2 * self.fdr_se > 1.2 * self.alpha
        return inflated or self.coverage + 2 * self.coverage_se < 0.92

    def summary(self) -> Summary:
        """Describe the rates in a table, and in plain words."""
        return describe_calibration(self)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True)
class _Experiment:
    prepared: Prepared
    mean: Floats
    noise: Floats
    truth: Floats
    alpha: float
    method: str


def _reference(fit: Fit, endog: Floats, workers: Workers) -> Fit:
    """Fit the defaults with factors to spare, since a fit cannot see those that it left in."""
    own, design = fit.prepared.settings, fit.prepared.design
    settings = Settings(
        "adjusted",
        "auto",
        standardize=True,
        terms=np.arange(len(design.status)),
        covariance=own.covariance,
        use_t=own.use_t,
        nodewise_constant=1.0,
    )
    prepared = prepare(design.raw, design.controls, settings, workers)
    if design.choice and design.choice.count > prepared.design.confounding.kept.size:
        settings = replace(settings, n_factors=design.choice.count)
        prepared = prepare(design.raw, design.controls, settings, workers)
    return fit_response(prepared, endog, workers)


def _generating_model(fit: Fit, endog: Floats, params: Floats | None) -> tuple[Floats, ...]:
    """Return the true coefficients, the mean of the response, and one draw of its noise."""
    design, estimates = fit.prepared.design, fit.estimates
    y = design.controls.residualize(endog[:, None])[0][:, 0]
    found = discover(estimates.pvalues(fit.prepared.settings.use_t), _SIGNAL_FDR, "fdr_guarded")
    # Least squares undoes the lasso's shrinkage, with less noise than debiasing adds.
    chosen, columns = found[design.usable], design.debiasing
    fitted = np.zeros(len(found))
    fitted[found] = np.linalg.lstsq(columns.columns.x[:, chosen], y, rcond=1e-4)[0]
    fitted[found] /= columns.lengths[chosen]
    basis = design.confounding.basis
    confounding = basis @ (y @ basis - fitted @ design.loadings)
    params = fitted if params is None else params
    noise = fit.resid * np.sqrt(estimates.scale / np.mean(fit.resid**2))
    return params, design.raw @ params + confounding, noise


def _multipliers(spec: CovarianceSpec, n: int, rng: np.random.Generator) -> Floats:
    """Draw signs that keep whatever dependence the covariance type allows for."""
    signs = rng.choice([-1.0, 1.0], n + 1)
    if spec.groups is not None:
        return signs[spec.groups]
    # Blocks at a random offset give the autocovariances Bartlett's weights.
    width = spec.maxlags + 1
    return signs[(np.arange(n) + rng.integers(width)) // width]


def _share(events: Floats) -> float:
    return float(events.mean()) if len(events) else np.nan


def _replicate(seeds: Ints, experiment: _Experiment) -> list[tuple[float, float, float, float]]:
    prepared, truth, rows = experiment.prepared, experiment.truth, []
    settings, testable = prepared.settings, prepared.testable
    signal, null = testable & (truth != 0), testable & (truth == 0)
    for seed in seeds:
        signs = _multipliers(settings.covariance, len(experiment.mean), np.random.default_rng(seed))
        y = experiment.mean + signs * experiment.noise
        estimates = fit_response(prepared, y, Workers(1, False)).estimates
        pvalues = estimates.pvalues(settings.use_t)
        found = discover(pvalues, experiment.alpha, experiment.method)
        covered = np.abs(estimates.params - truth) <= estimates.half_widths(_LEVEL, settings.use_t)
        fdp = np.sum(found & null) / max(found.sum(), 1)
        coverage = _share(covered[signal if signal.any() else null])
        rows.append((fdp, _share(found[signal]), coverage, _share(pvalues[null] < _LEVEL)))
    return rows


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
    seconds = reps * (0.3 if prepared.settings.traits.from_paper else 0.02)
    jobs = [partial(_replicate, b) for b in workers.split(rng.integers(2**62, size=reps), seconds)]
    draws = np.vstack(workers.map(jobs, experiment, "Calibration")).T
    rates = [value for row in draws for value in (float(row.mean()), standard_error(row))]
    n_signals = int(np.count_nonzero(truth[prepared.testable]))
    count = reference.prepared.design.confounding.kept.size
    return Calibration(alpha, method, reps, n_signals, count, *rates)
