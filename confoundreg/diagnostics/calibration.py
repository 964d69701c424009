"""Error rates on the user's own design, by simulation."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.frames.model_data import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.debias.glm.fit import FamilyFit, Sample
from confoundreg.debias.prepared import Prepared
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.design import USABLE
from confoundreg.exceptions import DataError, OptionError
from confoundreg.fitting import fit_data
from confoundreg.fitting.preparation import prepare_data
from confoundreg.inference.multitest import discover
from confoundreg.reporting.report import Report, Summarised, rates_table, standard_error

_LEVEL = 0.05  # of the tests and the intervals that it scores
_SIGNAL_FDR = 0.1
_MOST_DRAWS = 20  # if so many responses in a row cannot be fitted, the few that can say little


@dataclass(frozen=True, repr=False)
class Calibration(Summarised):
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
    sets_fdr, sets_fdr_se : float
        The share of the discovery sets that hold no signal. NaN for a method without sets.
    sets_power, sets_power_se : float
        The share of signals that lie in a discovery set.
    n_signals : int
        The number of tested terms that are signals in the simulation.
    n_factors : int
        The number of factors that confound the simulated responses.
    shuffled : Calibration or None
        After `trouble` with plain errors: the same study with the residuals shuffled among the
        rows. If that has none, the cause is that the rows' variances differ.
    alpha : float
    method : str
    reps : int

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> found = res.calibrate(reps=5, params={"x1": 1.0})
    >>> found.n_signals, found.power
    (1, 1.0)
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
    shuffled: "Calibration | None" = None
    sets_fdr: float = np.nan
    sets_fdr_se: float = np.nan
    sets_power: float = np.nan
    sets_power_se: float = np.nan

    @property
    def fdr_is_high(self) -> bool:
        """Whether the FDR of terms or of sets is over 1.2 `alpha`, by two standard errors."""
        rates = (self.fdr, self.fdr_se), (self.sets_fdr, self.sets_fdr_se)
        return any(rate - 2 * error > 1.2 * self.alpha for rate, error in rates)

    @property
    def coverage_is_low(self) -> bool:
        """Whether the coverage is under 0.92, by two standard errors."""
        return self.coverage + 2 * self.coverage_se < 0.92

    @property
    def trouble(self) -> bool:
        """Whether an FDR is over 1.2 `alpha`, or coverage under 0.92, by two standard errors."""
        return self.fdr_is_high or self.coverage_is_low

    def summary(self) -> Report:
        """Describe the rates in a table, and in plain words.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
        >>> res.calibrate(reps=5).summary().as_text().splitlines()[0].strip()
        'Calibration at alpha = 0.1'
        """
        return _describe(self)


def _verdict(found: Calibration) -> str:
    if not found.trouble:
        return "No sign of trouble: neither the FDR nor the coverage is clearly off its target."
    faults = []
    if found.fdr_is_high:
        faults.append("give too many false discoveries")
    if found.coverage_is_low:
        faults.append("give intervals that cover too seldom")
    trouble = f"Trouble: on this design, these settings {' and '.join(faults)}."
    if found.shuffled is None:
        return f"{trouble} Try a larger n_factors."
    if found.shuffled.trouble:
        return f"{trouble} That holds with equal variances too. Try a larger n_factors."
    return (
        f"{trouble} The cause is that the errors' variance differs between rows: with the "
        f"residuals shuffled among the rows, the FDR is {found.shuffled.fdr:.3f} and the coverage "
        f"{found.shuffled.coverage:.3f}. cov_type='HC3' allows for that."
    )


def _describe(found: Calibration) -> Report:
    rows: list[tuple[str, float, float | None]] = [
        ("FDR", found.fdr, found.fdr_se),
        ("Power", found.power, found.power_se),
        ("95% interval coverage", found.coverage, found.coverage_se),
        ("Size of 5% tests", found.size, found.size_se),
        ("FDR of discovery sets", found.sets_fdr, found.sets_fdr_se),
        ("Power of discovery sets", found.sets_power, found.sets_power_se),
    ]
    basis = (
        f"From {found.reps:,} responses simulated on this design with {found.n_signals} signals "
        f"and {found.n_factors} factors, tested by {found.method}. Confounders that those factors "
        "miss cannot show here."
    )
    return Report(
        [rates_table(f"Calibration at alpha = {found.alpha:g}", rows)], [_verdict(found), basis]
    )


def _fit(data: ModelData, y: Floats, prepared: Prepared) -> Fit:
    return fit_data(data.with_response(y, ""), prepared.settings, Workers(1, False), prepared)


@dataclass(frozen=True)
class _LinearResponses:
    """A mean, and one draw of the noise."""

    mean: Floats
    noise: Floats
    shuffled: bool = False

    def fit_one(self, data: ModelData, prepared: Prepared, rng: np.random.Generator) -> Fit:
        """Give the residuals random signs, which keeps each row's variance, or shuffle them."""
        design = prepared.design
        if self.shuffled:
            noise = rng.permutation(self.noise)
        else:
            noise = prepared.settings.covariance.draw_signs(design, rng) * self.noise
        offset = data.endog - data.target
        return _fit(data, offset + self.mean + design.controls.restore(noise), prepared)


@dataclass(frozen=True)
class _FamilyResponses:
    """A fitted distribution, on the rows that the lassos see."""

    sample: Sample
    eta: Floats
    dispersion: float
    unit: float

    def fit_one(self, data: ModelData, prepared: Prepared, rng: np.random.Generator) -> Fit:
        """Draw independent rows, and again if the response is one that could not be fitted."""
        family = self.sample.family
        y = self.sample.y.copy()
        rows = prepared.design.controls.rows
        trials = self.sample.trials[rows]
        for _ in range(_MOST_DRAWS):
            if trials.max() > 1:
                y[rows] = rng.binomial(trials.astype(int), family.mean(self.eta)) / trials
            else:
                y[rows] = family.draw(self.eta, self.dispersion, self.unit, rng)
            with suppress(DataError):
                return _fit(data, y, prepared)
        raise DataError("The simulated responses have too few events to be fitted.")


@dataclass(frozen=True)
class _Experiment:
    data: ModelData
    prepared: Prepared
    responses: _LinearResponses | _FamilyResponses
    params: Floats
    alpha: float
    method: str


def _reference(fit: Fit, data: ModelData, workers: Workers) -> Fit:
    """Fit the defaults, which see the factors that a fit left in, or else take the fit's own."""
    own = fit.settings
    design = fit.design
    settings = Settings(
        method="adjusted",
        n_factors="auto",
        standardize=True,
        terms=np.arange(len(design.status)),
        covariance=own.covariance,
        use_t=own.use_t,
        guarded=True,
        orthogonal=True,
        screen=own.screen,
        nodewise_constant=1.0,
        family=own.family,
    )
    reference = fit_data(data, settings, workers)
    if design.n_factors <= reference.design.n_factors:
        return reference
    settings = replace(settings, n_factors="weights" if own.weighs else design.n_factors)
    return fit_data(data, settings, workers)


def _signals(fit: Fit) -> Bools:
    """Mark the discoveries, and the index variables of the sets."""
    found = discover(fit.estimates.pvalues, _SIGNAL_FDR, "fdr_guarded")
    found[[one.index_variable for one in fit.sets(_SIGNAL_FDR)]] = True
    return found


def _linear_model(fit: Fit, params: Floats | None) -> tuple[Floats, _LinearResponses]:
    """Return the true coefficients, and the source of responses."""
    design = fit.design
    estimates = fit.estimates
    y = fit.response.y * fit.response.size
    found = _signals(fit)
    # Least squares undoes the lasso's shrinkage, with less noise than debiasing adds.
    chosen = np.flatnonzero(found[design.usable])
    columns = design.debiasing
    fitted = np.zeros(len(found))
    fitted[found] = np.linalg.lstsq(
        columns.columns.take(chosen).T, design.transform.apply(y), rcond=1e-4
    )[0]
    fitted[found] /= columns.lengths[chosen]
    basis = design.confounding.basis
    confounding = basis @ (design.transform.removed * (y @ basis - fitted @ design.loadings))
    params = fitted if params is None else params
    noise = fit.resid * np.sqrt(estimates.scale / np.mean(fit.resid**2))
    return params, _LinearResponses(
        design.raw @ params + design.controls.restore(confounding), noise
    )


def _family_model(fit: FamilyFit, params: Floats | None) -> tuple[Floats, _FamilyResponses]:
    """Do the same for a family. The controls and the factors are fitted beside the true effects."""
    design = fit.design
    likelihood = fit.likelihood
    if params is None:
        estimates = fit.estimates
        # A column that separates the response has no estimate but the initial fit's.
        known = np.where(np.isnan(estimates.params), estimates.initial_params, estimates.params)
        params = np.where(_signals(fit), known, 0.0)
    # What the controls and the factors explain of the columns is theirs to fit.
    effects = design.initial.columns.combine(params[design.usable] * design.initial.lengths)
    effects = design.transform.undo(effects) / np.sqrt(design.controls.weights)
    eta = replace(likelihood, offset=likelihood.offset + effects).solve_unpenalised().eta
    return params, _FamilyResponses(fit.sample, eta, fit.dispersion, likelihood.unit)


def _share(events: Bools | Floats) -> float:
    return float(events.mean()) if len(events) else np.nan


def _family_signals(experiment: _Experiment) -> Bools:
    """Mark the requested terms that count as tests and have an effect."""
    prepared = experiment.prepared
    return prepared.family & (experiment.params[prepared.settings.terms] != 0)


def _term_rates(fit: Fit, experiment: _Experiment) -> dict[str, float]:
    estimates = fit.estimates
    truth = experiment.params[fit.settings.terms]
    signal = _family_signals(experiment)
    null = fit.prepared.family & (truth == 0)
    found = discover(estimates.pvalues, experiment.alpha, experiment.method)
    covered = np.abs(estimates.params - truth) <= estimates.half_widths(_LEVEL)
    covered |= np.isnan(estimates.params)  # with no interval, no value is ruled out
    return {
        "fdr": np.sum(found & null) / max(found.sum(), 1),
        "power": _share(found[signal]),
        "coverage": _share(covered[signal if signal.any() else null]),
        "size": _share(estimates.pvalues[null] < _LEVEL),
    }


def _set_rates(fit: Fit, experiment: _Experiment) -> dict[str, float]:
    sets = fit.sets(experiment.alpha)
    false = sum(not experiment.params[one.members].any() for one in sets)
    inside = np.isin(fit.settings.terms, [j for one in sets for j in one.members])
    return {
        "sets_fdr": false / max(len(sets), 1),
        "sets_power": _share(inside[_family_signals(experiment)]),
    }


def _replicate(seeds: Ints, experiment: _Experiment) -> list[dict[str, float]]:
    prepared = experiment.prepared
    rows = []
    for seed in seeds:
        fit = experiment.responses.fit_one(experiment.data, prepared, np.random.default_rng(seed))
        rates = _term_rates(fit, experiment)
        if prepared.method.has_sets:
            rates |= _set_rates(fit, experiment)
        rows.append(rates)
    return rows


def _run(experiment: _Experiment, seeds: Ints, n_factors: int, workers: Workers) -> Calibration:
    reps = len(seeds)
    blocks = workers.split(seeds, reps * experiment.prepared.method.seconds_per_response)
    jobs = [partial(_replicate, block) for block in blocks]
    rows = [row for block in workers.map(jobs, experiment, "Calibration") for row in block]
    rates = {}
    for name in rows[0]:
        draws = np.array([row[name] for row in rows])
        rates[name] = float(draws.mean())
        rates[f"{name}_se"] = standard_error(draws)
    n_signals = int(_family_signals(experiment).sum())
    return Calibration(
        experiment.alpha, experiment.method, reps, n_signals, n_factors, shuffled=None, **rates
    )


def calibrate(
    fit: Fit,
    data: ModelData,
    params: Floats | None,
    alpha: float,
    method: str,
    reps: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Calibration:
    """Simulate and refit. See `ConfoundedResults.calibrate`."""
    prepared = fit.prepared
    discover(np.empty(0), alpha, method)  # refuses a bad method before the long part
    if prepared.settings.initial_params is not None:
        raise OptionError(
            "calibrate cannot repeat your own initial_params on new responses. Fit without them."
        )
    if params is not None and params[prepared.design.status != USABLE].any():
        raise OptionError("params must be 0 for the columns in results.dropped.")
    reference = _reference(fit, data, workers)
    # Each simulated response chooses its own weights, if the real one did.
    prepared = prepare_data(data, prepared.settings, workers, prepared)
    responses: _LinearResponses | _FamilyResponses
    if isinstance(reference, FamilyFit):
        params, responses = _family_model(reference, params)
    else:
        params, responses = _linear_model(reference, params)
    experiment = _Experiment(data, prepared, responses, params, alpha, method)
    seeds = rng.integers(2**62, size=reps)
    n_factors = reference.design.n_factors
    found = _run(experiment, seeds, n_factors, workers)
    plain = not prepared.settings.covariance.robust
    if found.trouble and plain and isinstance(responses, _LinearResponses):
        # If the trouble goes once every row has the same variance, unequal variances caused it.
        experiment = replace(experiment, responses=replace(responses, shuffled=True))
        return replace(found, shuffled=_run(experiment, seeds, n_factors, workers))
    return found
