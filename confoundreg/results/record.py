"""What a result keeps of a fit even after its data are removed."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.factors import FactorChoice
from confoundreg.estimation.fit import Estimates, Fit, Predictor, make_predictor
from confoundreg.frames import ModelData
from confoundreg.results.advice import Note, drop_reasons, review


@dataclass(frozen=True)
class Record:
    """Nothing here grows with the number of rows.

    Attributes
    ----------
    terms : ndarray
        Positions of the requested terms among the columns.
    dropped : dict
        For the position of each column that could not be tested, the reason.
    """

    method: str
    solver: str
    standardize: bool
    cov_type: str
    cov_kwds: dict[str, int | bool]
    use_t: bool
    nobs: int
    terms: Ints
    estimates: Estimates
    predictor: Predictor
    choice: FactorChoice | None
    singular_values: Floats
    loadings: Floats
    nodewise_penalty: Floats
    nodewise_constant: float | None
    dropped: dict[int, str]
    notes: tuple[str, ...]

    def term_names(self, names: list[Hashable]) -> list[Hashable]:
        """Pick the requested terms from the names of all the columns."""
        return [names[j] for j in self.terms]


def make_record(fit: Fit, data: ModelData) -> tuple[Record, list[Note]]:
    """Describe a fit, and list what its user should be told."""
    settings, design, scores = fit.prepared.settings, fit.prepared.design, fit.prepared.scores
    spec = settings.covariance
    cov_kwds: dict[str, dict[str, int | bool]] = {
        "cluster": {"n_groups": spec.n_groups, "use_correction": spec.use_correction},
        "HAC": {
            "maxlags": spec.maxlags,
            "prewhiten": spec.prewhiten,
            "use_correction": spec.use_correction,
        },
    }
    nobs, count = len(data.endog), design.choice.count if design.choice else 0
    notes = review(fit, data.exog_names, data.rows.n_missing)
    record = Record(
        method=settings.method,
        solver=settings.solver,
        standardize=settings.standardize,
        cov_type=spec.kind,
        cov_kwds=cov_kwds.get(spec.kind, {}),
        use_t=settings.use_t,
        nobs=nobs,
        terms=settings.terms,
        estimates=fit.estimates,
        predictor=make_predictor(fit, data.endog),
        choice=design.choice,
        singular_values=design.singular_values,
        loadings=design.loadings[:, :count] / np.sqrt(nobs),
        nodewise_penalty=fit.prepared.by_term(scores.penalties),
        nodewise_constant=scores.constant,
        dropped=drop_reasons(design, data.exog_names),
        notes=tuple(note.text for note in notes),
    )
    return record, notes
