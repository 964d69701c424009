"""Finishing a fit: its notes, and the record of it that outlives the data."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from confoundreg._messages import Note, Urgency
from confoundreg._util.typing import Floats, Ints
from confoundreg.data.frames import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.debias.glm.fit import FamilyFit
from confoundreg.debias.glm.likelihood import Likelihood
from confoundreg.debias.prediction import (
    ControlEstimates,
    Predictor,
    estimate_controls,
    make_predictor,
)
from confoundreg.deconfound.count import FactorChoice
from confoundreg.diagnostics.notes import drop_reasons, raise_warnings, review
from confoundreg.inference.estimates import Estimates
from confoundreg.inference.sets import Candidates


def _linear(fit: Fit, data: ModelData) -> tuple[float, float]:
    y = data.target
    centred = data.intercept or bool(data.regressors.effects)
    centre = np.average(y, weights=data.weights) if centred else 0
    total = np.sum((y - centre) ** 2 * (1 if data.weights is None else data.weights))
    left = np.sum(fit.unexplained**2) / total
    return float(1 - left), float(1 - left * (len(y) - centred) / fit.estimates.df_resid)


def _log_likelihood(likelihood: Likelihood, eta: Floats) -> float:
    y = likelihood.y
    trials = likelihood.trials
    if likelihood.family.binary:
        ways = -np.log1p(trials) - special.betaln(1 + trials * y, 1 + trials * (1 - y))
        saturated = ways / trials - special.entr(y) - special.entr(1 - y)
    else:
        saturated = special.xlogy(y, y) - y - special.gammaln(y + 1)
    return float(likelihood.prior @ saturated) - likelihood.deviance(eta) / 2


def _mcfadden(fit: FamilyFit) -> float:
    sample = fit.sample
    nothing = np.empty((len(sample.y), 0))
    null = Likelihood(
        family=sample.family,
        y=sample.y,
        offset=sample.offset,
        prior=sample.prior,
        trials=sample.trials,
        numeric=nothing,
        random=nothing,
        effects=(),
        intercept=True,
    )
    return 1 - _log_likelihood(null, fit.eta) / _log_likelihood(null, null.solve_unpenalised().eta)


def r_squared(fit: Fit, data: ModelData) -> tuple[float, float]:
    """Return R-squared and its adjusted value, or for a family McFadden's and NaN."""
    return (_mcfadden(fit), np.nan) if isinstance(fit, FamilyFit) else _linear(fit, data)


@dataclass(frozen=True, kw_only=True)
class Record:
    """Nothing here grows with the number of rows.

    Attributes
    ----------
    terms : ndarray
        Positions of the requested terms among the columns.
    candidates : Candidates or None
        For the discovery sets. None for the paper's methods, and from a release without sets.
    dropped : dict
        For the position of each column that could not be tested, the reason.
    notes, remarks : tuple of str
        The cautions, most urgent first, and the statements of how the numbers were made.
    checks : tuple of tuple
        For each of those and each further detail: its check, its kind and its text.
    estimator : str or None
        How the estimates were made, in words. This and the next two are None in results that were
        saved before format 5.
    r_squared : tuple of float or None
        It and its adjusted value; or McFadden's, and NaN.
    controls : ControlEstimates or None
    """

    method: str
    solver: str
    standardize: bool
    cov_type: str
    cov_kwds: dict[str, Any]
    cov_label: str
    tails: str
    nobs: int
    terms: Ints
    estimates: Estimates
    candidates: Candidates | None
    predictor: Predictor
    choice: FactorChoice | None
    singular_values: Floats
    loadings: Floats
    nodewise_penalty: Floats
    nodewise_constant: float | None
    dropped: dict[int, str]
    notes: tuple[str, ...]
    remarks: tuple[str, ...]
    checks: tuple[tuple[str, str, str], ...]
    estimator: str | None
    r_squared: tuple[float, float] | None
    controls: ControlEstimates | None

    def term_names(self, names: list[Hashable]) -> list[Hashable]:
        """Pick the requested terms from the names of all the columns."""
        return names if len(self.terms) == len(names) else [names[j] for j in self.terms]


def _kind(note: Note) -> str:
    if note.category:
        return "warning"
    return "detail" if note.urgency == Urgency.DETAIL else "note"


def _estimator(fit: Fit) -> str:
    if isinstance(fit, FamilyFit) and fit.working.estimator != "lasso":
        return "maximum likelihood" if fit.is_classical else "Firth's"
    return "least squares" if fit.is_classical else "debiased lasso"


def _make_record(fit: Fit, data: ModelData, notes: list[Note]) -> Record:
    settings = fit.settings
    design = fit.design
    nodewise = fit.nodewise
    total_weight = fit.own_controls.weights.sum()
    tails = "empirical" if settings.has_empirical_tails else "normal"
    predictor = make_predictor(
        fit, fit.working.endog if isinstance(fit, FamilyFit) else data.target
    )
    names = list(data.control_columns) or [
        f"control{k + 1}" for k in range(len(predictor.controls.slopes))
    ]
    return Record(
        method=settings.method,
        solver=settings.solver,
        standardize=settings.standardize,
        cov_type=settings.covariance.name,
        cov_kwds=settings.covariance.settings,
        cov_label=settings.covariance.label,
        tails="saddlepoint" if settings.family and settings.guarded else tails,
        nobs=len(data.endog),
        terms=settings.terms,
        estimates=fit.estimates,
        candidates=fit.candidates,
        predictor=predictor,
        choice=fit.prepared.choice,
        singular_values=design.singular_values,
        loadings=fit.factor_loadings[:, : design.n_factors] / np.sqrt(total_weight),
        nodewise_penalty=fit.prepared.by_term(nodewise.penalties),
        nodewise_constant=nodewise.constant,
        dropped=drop_reasons(design, data.exog_names),
        notes=tuple(note.text for note in notes if note.urgency < Urgency.REMARK),
        remarks=tuple(note.text for note in notes if note.urgency == Urgency.REMARK),
        checks=tuple((note.check, _kind(note), note.text) for note in notes),
        estimator=_estimator(fit),
        r_squared=r_squared(fit, data),
        controls=estimate_controls(fit, predictor.controls, names),
    )


class Finished(NamedTuple):
    """All that results are a view of."""

    data: ModelData
    fit: Fit
    record: Record


def finish(fit: Fit, data: ModelData, quiet: bool = False) -> Finished:
    """Check and describe a fit, and unless `quiet`, raise its warnings."""
    notes = review(fit, data)
    if not quiet:
        raise_warnings(notes)
    return Finished(data, fit, _make_record(fit, data, notes))
