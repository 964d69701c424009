"""Notes on what removing the factors may have done to the effects. None needs a second fit."""

from collections.abc import Iterator

import numpy as np

from confoundreg._util.note import Note, Urgency
from confoundreg._util.typing import Ints
from confoundreg.diagnostics.factor_test import add_factors, factor_shares, whole_columns
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.sets.leads import Effects
from confoundreg.exceptions import ReliabilityWarning
from confoundreg.multitest import search_limits

# benchmarks/confounders.py measures how often the first note is given, rightly and wrongly.
_POOL = 100  # the columns that go most with the response; a locus's best marker is among them
_NOTHING_MORE = 0.002  # a p-value: real effects fall below it this often, and confounders always
# With thousands of rows any remainder is significant. This share, of the noise and of all that the
# factors explain, is too little to be a confounder's.
_NEXT_TO_NOTHING = 0.03
_TAKEN = 0.3  # of a column; losing less to the factors costs under a sixth of its z-score
# One factor's share of the response. The paper's simulation, whose five explain over 0.9 together,
# seldom has one above the first.
_NEARLY_ALL = 0.9
_MOST = 0.6  # enough to explain why nothing is found
_GONE = 1.0  # standard errors that are left of an estimate, where a discovery has three or more


def _effects_with_factors_in(fit: Fit) -> Ints:
    """Return the leads of a sparse least-squares model on the columns as they were."""
    design = fit.design
    y = fit.response.y
    parts = design.removed_parts
    products = design.debiasing.columns.products(y) + parts @ (y @ design.confounding.basis)
    correlations = np.abs(products) / np.sqrt(1 + np.einsum("ij,ij->i", parts, parts))
    pool = np.argsort(-correlations, kind="stable")[: min(_POOL, design.free_rows // 2)]
    noise = np.sqrt(fit.estimates.scale) / fit.response.size
    effects = Effects(whole_columns(design, pool), y / noise, np.zeros(1, np.intp))
    effects.improve(search_limits(max(len(parts), 2))[1] ** 2)
    return pool[effects.leads[np.argsort(-effects.gains)]]


def _about_lost_effects(found: Findings) -> Iterator[Note]:
    fit = found.fit
    design = found.design
    alone = add_factors(fit, np.empty((0, design.nobs)))
    if found.noiseless or alone.pvalue > 10 * _NOTHING_MORE:
        return
    leads = _effects_with_factors_in(fit)
    removed = np.sum(design.removed_parts[leads] ** 2, axis=1)
    columns = design.usable[leads[removed / (1 + removed) >= _TAKEN]]
    lost = columns[np.isin(columns, fit.settings.terms) & ~np.isin(columns, found.members)]
    if not len(lost):
        return
    selected = np.union1d(leads, found.nodes)
    beyond = add_factors(fit, whole_columns(design, selected))
    if beyond.pvalue > _NOTHING_MORE or beyond.gain < _NEXT_TO_NOTHING * min(alone.gain, 1):
        yield Note(
            "The factors seem to be the effects themselves, and no confounders. They explain next "
            "to nothing of the response that a few columns do not, and removing them hides "
            f"{found.quote(lost)}. Try n_factors=0, and see adjustment().",
            None if len(found.terms) else ReliabilityWarning,
            Urgency.THREAT,
        )


def _about_response_as_factor(found: Findings) -> Iterator[Note]:
    share = factor_shares(found.fit).max()
    if share >= (_NEARLY_ALL if len(found.terms) else _MOST):
        yield Note(
            f"One factor is nearly the response itself: it explains {min(share, 0.99):.0%} of the "
            "variance. If the response is what moves many of the columns, as a group or a "
            "treatment does, that is the effect, and it was removed. See adjustment().",
            urgency=Urgency.CAUTION if len(found.terms) else Urgency.THREAT,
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
    if found.design.n_factors and not found.fit.prepared.method.as_published:
        yield from _about_lost_effects(found)
        yield from _about_response_as_factor(found)
        yield from _about_made_discoveries(found)
