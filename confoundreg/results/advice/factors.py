"""Notes on the factors: too few of them, too narrow, or too few columns to find them with."""

from collections.abc import Iterator

import numpy as np

from confoundreg._typing import Ints
from confoundreg.estimation.design import Design
from confoundreg.estimation.factors import DOMINANT
from confoundreg.exceptions import ReliabilityWarning
from confoundreg.note import Note, Urgency
from confoundreg.results.advice.cache import remembered
from confoundreg.results.advice.findings import Findings

FEW_PREDICTORS = 50
VERY_FEW_PREDICTORS = 20
_NARROW = 0.125  # share of the columns; normal loadings on all of them give a third
_LEAK = 1.5  # standard errors


def _about_count(found: Findings) -> Iterator[Note]:
    """Speak only where a rule asks for more factors than were removed."""
    choice = found.design.choice
    assert choice is not None
    if choice.decisive and choice.count < choice.eigenvalue_ratio:
        problem = f"is below a clear gap: {choice.count} removed, of {choice.eigenvalue_ratio}"
    elif len(found.terms) and not choice.decisive and choice.count < choice.bai_ng:
        problem = f"may be too low: {choice.count} removed, where Bai and Ng's criterion gives "
        problem += str(choice.bai_ng)
    else:
        return
    yield Note(
        f"The factor count {problem}. Too few cause false discoveries: see which survive in "
        "factor_sensitivity().",
        urgency=Urgency.THREAT if choice.decisive else Urgency.CAUTION,
    )


def _about_lone_columns(found: Findings) -> Iterator[Note]:
    design, standardized = found.design, found.fit.prepared.settings.standardize
    shares = design.loadings[design.dominant] * design.mixing[design.dominant]
    removed = np.any(shares > DOMINANT, axis=1)
    if removed.any() and len(design.usable) >= FEW_PREDICTORS:
        remedy = "Try fewer factors." if standardized else "Try standardize=True."
        yield Note(
            f"A factor is mostly a single column ({found.quote(design.dominant[removed])}), so "
            f"removing it may remove that column's effect and no confounder. {remedy}",
            None if standardized else ReliabilityWarning,
            Urgency.THREAT,
        )
    if not removed.all():
        yield Note(
            "A factor made of one column, or of very few, is no confounder. None was removed for "
            f"{found.quote(design.dominant[~removed])}.",
            urgency=Urgency.REMARK,
        )


@remembered
def _narrow_factors(design: Design) -> Ints:
    """Return the factors that are spread over a small share of the columns."""
    parts = design.loadings, design.mixing
    # The products of those two are each column's share of each factor.
    reach = 1 / np.einsum("ij,ij,ij,ij->j", *parts, *parts)
    return np.flatnonzero(reach < _NARROW * len(design.usable))


def _about_narrow_factors(found: Findings) -> Iterator[Note]:
    """Few columns measure a confounder badly, and what is missed of it is credited to them.

    That bias is of the order of the coefficients that would give the factor's part in the
    response, if it were the effect of the factor's own columns.
    """
    design, fit, narrow = found.design, found.fit, _narrow_factors(found.design)
    in_response = fit.response.size * (fit.response.y @ design.confounding.basis[:, narrow])
    credited = design.mixing[np.ix_(found.columns, narrow)] @ in_response
    towards_estimate = credited * np.sign(fit.estimates.params[found.terms])
    exposed = found.columns[towards_estimate > _LEAK * fit.estimates.bse[found.terms]]
    if len(exposed):
        yield Note(
            "A narrow factor, which reaches few columns, goes with the response. If it is a "
            f"confounder it cannot be fully removed, and may explain {found.mention(exposed)}. "
            "More factors do not help; measure it and add it to controls if you can.",
            urgency=Urgency.THREAT,
        )


def notes(found: Findings) -> Iterator[Note]:
    """Say where confounding may be left in, or real effects taken out."""
    design, p = found.design, len(found.design.usable)
    if design.confounding.kept.size and p < FEW_PREDICTORS:
        yield Note(
            f"Only {p} predictors: the method needs many to estimate the confounders, and with "
            "few, removing factors also removes real effects. Expect bias.",
            ReliabilityWarning if p < VERY_FEW_PREDICTORS else None,
            Urgency.THREAT,
        )
    if design.choice is not None:
        yield from _about_count(found)
    if design.n_factors:
        yield from _about_lone_columns(found)
    if design.n_factors and len(found.terms):
        yield from _about_narrow_factors(found)
