"""Notes on the factors: too few of them, too narrow, or too few columns to find them with."""

from collections.abc import Iterator

import numpy as np

from confoundreg._util.note import Note, Urgency
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.diagnostics.notes.cache import remembered
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.estimation.design.transformed import Design
from confoundreg.estimation.factors.analysis import MAX_ROUNDS
from confoundreg.estimation.factors.confounding import DOMINANT
from confoundreg.exceptions import ConvergenceWarning, ReliabilityWarning

FEW_PREDICTORS = 50
VERY_FEW_PREDICTORS = 20
_NARROW = 0.125  # share of the columns; normal loadings on all of them give a third
_LEAK = 1.5  # standard errors
_LEADING = 0.02  # share of a factor's concentration


def _about_count(found: Findings) -> Iterator[Note]:
    """Speak only where a rule asks for more factors than were removed."""
    choice = found.design.choice
    assert choice is not None
    # With few columns, Bai and Ng's criterion asks for as many factors as it may.
    many = len(found.design.usable) >= FEW_PREDICTORS
    if choice.decisive and choice.count < choice.eigenvalue_ratio:
        problem = f"is below a clear gap: {choice.count} removed, of {choice.eigenvalue_ratio}"
    elif len(found.terms) and not choice.decisive and choice.count < choice.bai_ng and many:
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
    design = found.design
    standardized = found.fit.settings.standardize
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
def _concentrations(design: Design) -> Floats:
    """Return each factor's sum of its columns' squared shares: 1 / k for k equal columns."""
    parts = design.loadings, design.mixing
    return np.einsum("ij,ij,ij,ij->j", *parts, *parts)


def _credited_with(found: Findings, factors: Ints) -> Bools:
    """Mark the discoveries that would get much of some factors' part in the response.

    Few columns measure a confounder badly, and what is missed of it is credited to them. That bias
    is of the order of the coefficients which would give the factor's part as their own effect.
    """
    design = found.design
    fit = found.fit
    in_response = fit.response.size * (fit.response.y @ design.confounding.basis[:, factors])
    credited = design.mixing[np.ix_(found.columns, factors)] @ in_response
    # A set's test leaves the lead's rivals out, so it has about the error of a column on its own.
    alone = np.sqrt(fit.estimates.scale) / design.debiasing.lengths[found.nodes]
    errors = np.where(found.single, fit.estimates.bse[found.terms], alone)
    return credited * found.signs > _LEAK * errors


def _making_up(found: Findings, factors: Ints) -> Bools:
    """Mark the discoveries that are together most of a factor.

    Of several confounders in the same few columns only one may show as a factor, and it need not
    be the one that moves the response.
    """
    cells = np.ix_(found.columns, factors)
    shares = found.design.loadings[cells] * found.design.mixing[cells]
    weights = shares**2 / _concentrations(found.design)[factors]
    leading = weights > _LEADING
    made_up = (weights.sum(axis=0) > 0.5) & (leading.sum(axis=0) > 1)
    return np.asarray(leading[:, made_up].any(axis=1))


def _about_narrow_factors(found: Findings) -> Iterator[Note]:
    reach = 1 / _concentrations(found.design)
    narrow = np.flatnonzero(reach < _NARROW * len(found.design.usable))
    exposed = found.columns[_credited_with(found, narrow) | _making_up(found, narrow)]
    if len(exposed):
        yield Note(
            f"A narrow factor, which reaches few columns, lies behind {found.mention(exposed)}. A "
            "confounder so narrow cannot be fully removed, and may pass for their effect. More "
            "factors do not help; measure it and add it to controls if you can.",
            urgency=Urgency.THREAT,
        )


def notes(found: Findings) -> Iterator[Note]:
    """Say where confounding may be left in, or real effects taken out."""
    design = found.design
    p = len(found.design.usable)
    if design.choice and design.choice.rule == "auto" and not design.n_factors:
        few = f"Only {p} predictors: no" if p < FEW_PREDICTORS else "No"
        yield Note(
            f"{few} factor reaches more than a few distinct columns, so none was removed, and "
            "nothing is adjusted for hidden confounders. n_factors=0 asks for that, without this "
            "note.",
            ReliabilityWarning if p < VERY_FEW_PREDICTORS else None,
        )
        return
    if design.confounding.kept.size and p < FEW_PREDICTORS:
        yield Note(
            f"Only {p} predictors: the method needs many to estimate the confounders, and with "
            "few, removing factors also removes real effects. Expect bias. If you suspect no "
            "hidden confounder, n_factors=0 removes nothing.",
            ReliabilityWarning if p < VERY_FEW_PREDICTORS else None,
            Urgency.THREAT,
        )
    if not design.converged:
        yield Note(
            f"The factor analysis did not converge in {MAX_ROUNDS} rounds, so more confounding "
            "than usual may be left. See which discoveries survive in factor_sensitivity().",
            ConvergenceWarning,
        )
    if design.choice is not None:
        yield from _about_count(found)
    if design.n_factors:
        yield from _about_lone_columns(found)
    if design.n_factors and len(found.terms):
        yield from _about_narrow_factors(found)
