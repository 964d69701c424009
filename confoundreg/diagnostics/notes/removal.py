"""Notes on what removing the factors may have done to the effects. None needs a second fit."""

from collections.abc import Iterator

import numpy as np

from confoundreg._util.note import Note, Urgency
from confoundreg._util.typing import Floats, Ints
from confoundreg.diagnostics.factor_test import factor_shares, plain_test
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.sets.leads import Effects
from confoundreg.exceptions import ReliabilityWarning
from confoundreg.matrix.columns import gram_among
from confoundreg.multitest import search_limits

# benchmarks/confounders.py measures how often the first note is given, rightly and wrongly.
_POOL = 100  # the columns that go most with the response; a locus's best marker is among them
_EXPLAINS_SOME = 0.02  # a p-value; factors that explain none of the response can hide nothing
_NOTHING_MORE = 0.01  # a p-value: real effects fall below it this often, and confounders mostly
_CLEAR = 2  # times the squared threshold; columns that barely pass it can mimic weak factors
_TAKEN = 0.3  # of a column; losing less to the factors costs under a sixth of its z-score
# One factor's share of the response. The paper's simulation, whose five explain over 0.9 together,
# seldom has one above the first.
_NEARLY_ALL = 0.9
_MOST = 0.6  # enough to explain why nothing is found
_SOME = 0.2  # all the factors' share, from which a reader who is shown nothing should hear of it
_GONE = 1.0  # standard errors that are left of an estimate, where a discovery has three or more


def _pool(fit: Fit, products: Floats, discoveries: Ints) -> Ints:
    """Return the discoveries, after the columns that went most with the response at first."""
    design = fit.design
    parts = design.removed_parts
    whole = products + parts @ (fit.response.y @ design.confounding.basis)
    correlations = np.abs(whole) / np.sqrt(1 + np.einsum("ij,ij->i", parts, parts))
    pool = np.argsort(-correlations, kind="stable")[: min(_POOL, design.free_rows // 2)]
    return np.append(pool, np.setdiff1d(discoveries, pool))


def _in_few_coordinates(fit: Fit, nodes: Ints, products: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the response, some whole columns as unit rows, and the factors, in a small basis.

    `products` are those of the columns with the response, after the removal.
    """
    design = fit.design
    columns = design.debiasing.columns
    gram = np.block([[gram_among(columns, nodes), products[:, None]], [products, 1]])
    values, vectors = np.linalg.eigh(gram)
    in_response = fit.response.y @ design.confounding.basis
    along_factors = np.vstack([design.removed_parts[nodes], in_response])
    rows = np.hstack([along_factors, vectors * np.sqrt(np.maximum(values, 0))])
    unit = rows[:-1] / np.linalg.norm(rows[:-1], axis=1, keepdims=True)
    return rows[-1], unit, np.eye(rows.shape[1], design.n_removed)


def _hidden_effects(found: Findings) -> Ints:
    """Return the columns that were not found, if the best sparse model needs no factor."""
    fit = found.fit
    design = found.design
    free_rows = design.nobs - design.controls.rank
    products = design.debiasing.columns.products(fit.response.target)
    pool = _pool(fit, products, found.nodes[:_POOL])
    y, rows, factors = _in_few_coordinates(fit, pool, products[pool])
    if plain_test(y, rows[:0], factors, free_rows).pvalue > _EXPLAINS_SOME:
        return pool[:0]

    # Enough columns can stand in for any confounder, so columns and factors compete at one price.
    noise = np.sqrt(fit.estimates.scale) / fit.response.size
    price = _CLEAR * search_limits(max(len(design.usable), 2))[1] ** 2
    candidates = np.vstack([rows, factors.T])
    starts = np.zeros(1, np.intp), np.arange(len(pool), len(candidates))
    searches = [Effects(candidates, y / noise, start) for start in starts]
    for search in searches:
        search.improve(price)
    best = max(searches, key=lambda search: search.explained - price * len(search.leads))
    if np.any(best.leads >= len(pool)):
        return pool[:0]

    leads = pool[best.leads[np.argsort(-best.gains)]]
    # Several weak factors can each fall short of the price, and together explain far more.
    selected = np.isin(pool, [*leads, *found.nodes])
    if plain_test(y, rows[selected], factors, free_rows).pvalue < _NOTHING_MORE:
        return pool[:0]

    removed = np.sum(design.removed_parts[leads] ** 2, axis=1)
    columns = design.usable[leads[removed / (1 + removed) >= _TAKEN]]
    return columns[np.isin(columns, fit.settings.terms) & ~np.isin(columns, found.members)]


def _about_lost_effects(found: Findings) -> Iterator[Note]:
    lost = _hidden_effects(found)
    if len(lost):
        yield Note(
            "The factors seem to be the effects themselves, and no confounders. They explain "
            f"nothing that a few columns do not, and removing them hides {found.quote(lost)}. "
            "A weak confounder can look the same. Try n_factors=0, and see adjustment().",
            None if len(found.terms) else ReliabilityWarning,
            Urgency.THREAT,
        )


def _about_response_as_factor(found: Findings) -> Iterator[Note]:
    shares = factor_shares(found.fit)
    nothing = not len(found.terms)
    if shares.max() >= (_MOST if nothing else _NEARLY_ALL):
        yield Note(
            f"One factor is nearly the response itself: it explains {min(shares.max(), 0.99):.0%} "
            "of the variance. If it is no confounder, but what the columns measure together, or "
            "what a group or a treatment does to them, then it is the effect, and it was "
            "removed. See adjustment().",
            urgency=Urgency.THREAT if nothing else Urgency.CAUTION,
        )
    elif nothing and shares.sum() >= _SOME:
        yield Note(
            f"The factors took {min(shares.sum(), 0.99):.0%} of the response's variance with them. "
            "adjustment() shows what a fit without them finds.",
            urgency=Urgency.REMARK,
        )


def _about_made_discoveries(found: Findings) -> Iterator[Note]:
    """Give the factors' part of the response back to the columns that the factors are made of."""
    design = found.design
    estimates = found.fit.estimates
    terms = found.terms[found.single]
    columns = found.columns[found.single]
    response = found.fit.response
    in_response = response.size * (response.y @ design.confounding.basis)
    shifts = design.mixing[columns] @ (in_response - estimates.initial_params @ design.loadings)
    left = (estimates.params[terms] + shifts) / estimates.bse[terms] * found.signs[found.single]
    made = columns[left < _GONE]
    if len(made):
        yield Note(
            f"Only the removal of factors makes {found.mention(made)}: with them left in, the "
            "estimate is near 0 or of the other sign. That is right if the factors are "
            "confounders, and wrong if many real effects line up with them. See adjustment().",
            urgency=Urgency.THREAT,
        )


def notes(found: Findings) -> Iterator[Note]:
    """Say where the removal may have lost an effect, or made one."""
    if found.design.n_factors and not (found.fit.prepared.method.as_published or found.noiseless):
        yield from _about_lost_effects(found)
        yield from _about_response_as_factor(found)
        yield from _about_made_discoveries(found)
