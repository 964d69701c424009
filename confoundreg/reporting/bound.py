"""The outcome of `fdr_bound`, and its summary."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from confoundreg.exceptions import quote_names
from confoundreg.reporting.escaping import visible
from confoundreg.reporting.rates import rates_table
from confoundreg.reporting.report import Report


@dataclass(frozen=True, repr=False)
class FDRBound:
    """Theorem 2's bound, ``alpha (p0/p) (1 + epsilon) + P(D1 > epsilon) + D2``.

    It describes a working model of the statistics. It is no guarantee about anyone's data.

    Attributes
    ----------
    nominal_term, dependence_term, tail_term : float
        The three terms, in that order.
    epsilon : float
        The value that makes their sum least.
    dependence_se, tail_se : float
        The Monte Carlo errors of the last two terms.
    median_d1 : float
        D1 is the largest relative change in a null's tail that the other statistics can make.
    responsible : Series
        For the columns that most often attain D1, the share of draws in which they do.
    simulated_fdr, simulated_fdr_se : float
        The rule's false discovery rate under the same model. NaN for draws of the user's own.
    fdp_quantiles : Series
        Quantiles of its false discovery proportion.
    shrinkage : float
        The share by which a fit's correlations were shrunk to make them positive definite.
    alpha : float
    method : str
    reps : int
    n_tests, n_signals : int or None
    """

    alpha: float
    method: str
    epsilon: float
    nominal_term: float
    dependence_term: float
    tail_term: float
    dependence_se: float
    tail_se: float
    median_d1: float
    reps: int
    n_tests: int | None = None
    n_signals: int | None = None
    simulated_fdr: float = np.nan
    simulated_fdr_se: float = np.nan
    fdp_quantiles: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    responsible: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    shrinkage: float = 0.0

    @property
    def bound(self) -> float:
        """The sum of the three terms."""
        return self.nominal_term + self.dependence_term + self.tail_term

    @property
    def bound_se(self) -> float:
        """Its Monte Carlo error."""
        return float(np.hypot(self.dependence_se, self.tail_se))

    @property
    def vacuous(self) -> bool:
        """Whether the bound is 1 or more, and so says nothing."""
        return self.bound >= 1

    def summary(self) -> Report:
        """Describe the bound in a table, and in plain words."""
        return _describe(self)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _bound_notes(bound: FDRBound) -> Iterator[str]:
    excess = {
        "nominal term, through the epsilon that dependence requires": bound.nominal_term
        * (1 - 1 / (1 + bound.epsilon)),
        "dependence term": bound.dependence_term,
        "tail term": bound.tail_term,
    }
    cause = max(excess, key=excess.__getitem__)
    if bound.vacuous:
        yield (
            "The bound is 1 or more, so it says nothing here. That does not mean that the FDR is "
            f"high. The largest excess is in the {cause}."
        )
    else:
        yield (
            f"Under the working model the FDR is at most {bound.bound:.3f}, against a target of "
            f"{bound.alpha:g}. The largest excess is in the {cause}."
        )
    if len(bound.responsible) and cause != "tail term":
        yield (
            "The statistics that depend most on the others are those of "
            f"{quote_names(bound.responsible.index[:5])}."
        )
    if bound.n_tests is None:
        model = f"the one behind your {bound.reps:,} draws of D1"
    else:
        model = (
            f"{bound.n_tests:,} jointly normal statistics, {bound.n_signals:,} of them signals, "
            f"tested by {bound.method} in {bound.reps:,} draws"
        )
    yield f"The working model is {model}. The bound is no guarantee about your data."
    if bound.shrinkage >= 0.005:
        yield f"Its correlations were shrunk by {bound.shrinkage:.0%} to be positive definite."


def _describe(bound: FDRBound) -> Report:
    rows = [
        ("Nominal term", bound.nominal_term, None),
        ("Dependence term", bound.dependence_term, bound.dependence_se),
        ("Tail term", bound.tail_term, bound.tail_se),
        ("Bound (vacuous)" if bound.vacuous else "Bound", bound.bound, bound.bound_se),
        ("Best epsilon", bound.epsilon, None),
        ("Median of D1", bound.median_d1, None),
        ("Simulated FDR", bound.simulated_fdr, bound.simulated_fdr_se),
        *((f"FDP, {q:.0%} quantile", value, None) for q, value in bound.fdp_quantiles.items()),
    ]
    title = f"Non-asymptotic FDR bound at alpha = {bound.alpha:g}"
    return Report([rates_table(title, rows)], [visible(note) for note in _bound_notes(bound)])
