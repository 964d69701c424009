"""Notes on the factors: unclear evidence, a doubtful count, or too few columns to measure them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from confoundreg._messages import Note, Urgency
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.frames.model_data import ModelData
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.factor_analysis import MAX_ROUNDS
from confoundreg.diagnostics.adjustment import factor_shares
from confoundreg.diagnostics.notes.findings import Findings, remembered
from confoundreg.exceptions import ConvergenceWarning, DataError, ReliabilityWarning
from confoundreg.fitting import fit_data

FEW_PREDICTORS = 50
VERY_FEW_PREDICTORS = 20
_DOMINANT = 0.5  # one column's share of a factor
_NARROW = 0.125  # share of the columns; normal loadings on all of them give a third
_LEAK = 1.5  # standard errors
_LEADING = 0.02  # a discovery's share of a factor, from which it is named
_MUCH = 1 / 3  # all of theirs; in a weak factor, the other columns' noise supplies half or more
_NEARLY_ALL = 0.9  # one factor's share of the response
_MOST = 0.6  # a share that is enough to explain why nothing is found
_GONE = 1.0  # standard errors that are left of an estimate, where a discovery has three or more


def _other_answer(found: Findings, data: ModelData) -> Findings:
    """Fit as the user would who takes the evidence the other way."""
    workers = Workers(1, False)
    shared = found.fit.prepared
    settings = replace(shared.settings, n_factors="weights")
    if found.design.n_factors:
        shared = shared.without_factors(workers)
        settings = shared.settings
    return Findings.of(fit_data(data, settings, workers, shared), found.names)


def _about_unclear_evidence(found: Findings, data: ModelData) -> Iterator[Note]:
    try:
        other = _other_answer(found, data)
    except DataError:
        return
    changes = {"loses": found.apart_from(other), "gains": other.apart_from(found)}
    change = " and ".join(f"{verb} {found.quote(own)}" for verb, own in changes.items() if len(own))
    if not change:
        return
    if found.design.n_factors:
        text = (
            "The evidence of confounding is unclear, and the estimates are adjusted for it. "
            f"If you expect no hidden confounder, use n_factors=0, which {change}. "
            "If you expect one, n_factors='weights' gives these results without this note."
        )
    else:
        text = (
            "The evidence of confounding is unclear, and the estimates are not adjusted for it. "
            f"If you expect a hidden confounder, use n_factors='weights', which {change}. "
            "If you expect none, n_factors=0 gives these results without this note."
        )
    yield Note(text, urgency=Urgency.THREAT)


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


@remembered
def _dominant(design: Design) -> Ints:
    """Return the columns that make up most of a factor by themselves."""
    return np.flatnonzero(np.any(design.loadings * design.score_coef > _DOMINANT, axis=1))


def _about_projection(found: Findings) -> Iterator[Note]:
    """Say where a count that the user gave, or its rule, does not suit the design."""
    design = found.design
    if not design.converged:
        yield Note(
            f"The factor analysis did not converge in {MAX_ROUNDS} rounds, so more confounding "
            "than usual may be left. See which discoveries survive in factor_sensitivity().",
            ConvergenceWarning,
        )
    yield from _about_count(found)
    if len(_dominant(design)) and len(design.usable) >= FEW_PREDICTORS:
        standardized = found.fit.settings.standardize
        yield Note(
            f"A factor is mostly a single column ({found.quote(_dominant(design))}), so removing "
            "it may remove that column's effect and no confounder. "
            f"{'Try fewer factors.' if standardized else 'Try standardize=True.'}",
            ReliabilityWarning,
            Urgency.THREAT,
        )


@remembered
def _concentrations(design: Design) -> Floats:
    """Return each factor's sum of its columns' squared shares: 1 / k for k equal columns."""
    parts = design.loadings, design.score_coef
    return np.einsum("ij,ij,ij,ij->j", *parts, *parts)


def _credited_with(found: Findings, factors: Ints) -> Bools:
    """Mark the discoveries that would get much of some factors' part in the response.

    Few columns measure a confounder badly, and what is missed of it is credited to them. That bias
    is of the order of the coefficients which would give the factor's part as their own effect.
    """
    design = found.design
    fit = found.fit
    in_response = fit.response.size * (fit.response.y @ design.confounding.basis[:, factors])
    credited = design.score_coef[np.ix_(found.columns, factors)] @ in_response
    # A set's test leaves the other members out, so it has about the error of a column on its own.
    alone = np.sqrt(fit.estimates.scale) / design.debiasing.lengths[found.nodes]
    errors = np.where(found.single, fit.estimates.bse[found.terms], alone)
    return credited * found.signs > _LEAK * errors


def _supplied(found: Findings) -> Floats:
    """Return each discovery's share of each factor, whether or not the response had it removed."""
    unweighted = found.fit.prepared.unweighted
    if not found.fit.settings.weighs or unweighted is None or not unweighted.design.candidates:
        return found.design.loadings[found.columns] * found.design.score_coef[found.columns]
    plain = unweighted.design
    directions = plain.candidates[-1]
    loadings = plain.debiasing.columns.take(found.nodes) @ directions.basis
    sizes = (plain.debiasing.lengths / plain.units)[found.nodes, None]
    return loadings * sizes * directions.score_coef[found.nodes]


def _making_up(found: Findings) -> Bools:
    """Mark the few discoveries that are together much of a factor.

    Their own effects then explain the response as well as a confounder behind them would.
    """
    shares = _supplied(found)
    leading = shares > _LEADING
    counts = leading.sum(axis=0)
    few = (counts > 1) & (counts < _NARROW * len(found.design.usable))
    return np.asarray(leading[:, few & (np.sum(shares * leading, axis=0) > _MUCH)].any(axis=1))


def _about_narrow_factors(found: Findings) -> Iterator[Note]:
    reach = 1 / _concentrations(found.design)
    narrow = np.flatnonzero(reach < _NARROW * len(found.design.usable))
    exposed = found.columns[_credited_with(found, narrow) | _making_up(found)]
    if len(exposed):
        yield Note(
            f"A narrow factor, which reaches few columns, lies behind {found.mention(exposed)}. A "
            "confounder so narrow cannot be fully removed, and may pass for their effect. More "
            "factors do not help; measure it and add it to controls if you can.",
            urgency=Urgency.THREAT,
        )


def _about_effects_along_factors(found: Findings) -> Iterator[Note]:
    """No evidence can tell a confounder from many effects that line up with a factor."""
    design = found.design
    estimates = found.fit.estimates
    share = factor_shares(found.fit).max()
    if share >= (_NEARLY_ALL if len(found.terms) else _MOST):
        yield Note(
            f"One factor is nearly the response itself: it explains {min(share, 0.99):.0%} of the "
            "variance. If it is no confounder, but what the columns measure together, or what a "
            "group or a treatment does to them, then it is the effect, and it was removed. See "
            "adjustment().",
            urgency=Urgency.THREAT,
        )
    # Give the factors' part of the response back to the columns that they are made of.
    terms = found.terms[found.single]
    columns = found.columns[found.single]
    response = found.fit.response
    in_response = response.size * (response.y @ design.transform.basis)
    taken = design.transform.removed * (in_response - estimates.initial_params @ design.loadings)
    left = (estimates.params[terms] + design.score_coef[columns] @ taken) / estimates.bse[terms]
    made = columns[left * found.signs[found.single] < _GONE]
    if len(made):
        yield Note(
            f"Only the removal of factors makes {found.mention(made)}: with them left in, the "
            "estimate is near 0 or of the other sign. That is right if the factors are "
            "confounders, and wrong if many real effects line up with them. See adjustment().",
            urgency=Urgency.THREAT,
        )


def factor_notes(found: Findings, data: ModelData) -> Iterator[Note]:
    """Say where confounding may be left in, or real effects taken out."""
    design = found.design
    settings = found.fit.settings
    choice = found.fit.prepared.choice
    p = len(design.usable)
    unclear = []
    if choice and choice.verdict == "unclear" and settings.n_factors == "auto":
        unclear = list(_about_unclear_evidence(found, data))
    yield from unclear
    if design.confounding.kept.size and p < FEW_PREDICTORS and not unclear:
        yield Note(
            f"Only {p} predictors: the method needs many to estimate the confounders, and with "
            "few, removing factors also removes real effects. Expect bias. If you suspect no "
            "hidden confounder, n_factors=0 removes nothing.",
            ReliabilityWarning if p < VERY_FEW_PREDICTORS else None,
            Urgency.THREAT,
        )
    if choice and not settings.weighs and settings.n_factors != 0:
        yield from _about_projection(found)
    if design.n_factors and not (unclear or found.fit.prepared.method.as_published):
        yield from _about_effects_along_factors(found)
    if len(found.terms) and (design.n_factors or p >= FEW_PREDICTORS):
        yield from _about_narrow_factors(found)
