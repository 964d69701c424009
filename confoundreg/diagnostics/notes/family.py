"""Notes on a logistic or Poisson fit: separation, overdispersion, and how to read it."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from confoundreg._messages import Note, Urgency, counted
from confoundreg._util.typing import Floats
from confoundreg.data.frames import ModelData
from confoundreg.debias.glm.fit import FamilyFit
from confoundreg.diagnostics.notes.findings import Findings
from confoundreg.exceptions import (
    ReliabilityWarning,
    SeparationWarning,
    SuspectColumnWarning,
    quote_names,
)
from confoundreg.inference.multitest import DEFAULT_FDR, DEFAULT_RULE, discover

_OVERDISPERSED = 1.25  # such a variance makes a test at 0.1% err three times as often
_CHANCE = 0.001
_EVENTS_PER_DIRECTION = 2  # with fewer, the controls and the factors alone all but separate
_WORSE = 1.25  # times the deviance; the logarithm of a right offset fits no better than it does


def _about_predictors(found: Findings, fit: FamilyFit) -> Iterator[Note]:
    separating = fit.working.separating
    estimates = fit.estimates
    terms = estimates.estimated[np.isnan(estimates.params[estimates.estimated])]
    # A column of a row or two separates by chance, and must not crowd out one that matters.
    huge = fit.settings.terms[terms[np.argsort(estimates.pvalues[terms], kind="stable")]]
    if len(huge):
        yield Note(
            f"Separation by {found.quote(huge)}: the response is predicted perfectly in some rows "
            "or all, so the effect is beyond any finite estimate. It has a p-value, and z gives "
            "its direction. Check that it does not follow from the response. It can distort the "
            "other terms: fit those again without it, or without the rows that it decides.",
            SeparationWarning,
            Urgency.THREAT,
        )
    others = np.setdiff1d(separating, huge)
    discovered = np.isin(others, found.members)
    if len(others):
        serious = discovered.any() or fit.working.estimator == "firth"
        yield Note(
            f"Separation by {found.quote(others[np.argsort(~discovered, kind='stable')])}: the "
            "response is the same in all the rows on one side of some value, as often with a rare "
            "column. The p-value holds, but the data bound the effect on one side only.",
            SeparationWarning if serious else None,
            Urgency.CAUTION if serious else Urgency.REMARK,
        )


def _about_controls(fit: FamilyFit, data: ModelData) -> Iterator[Note]:
    assert data.outcome is not None
    family = fit.sample.family
    constant = "all the same" if family.binary else "all 0"
    for name, count in data.outcome.settled.items():
        yield Note(
            f"Separation by {quote_names([name])}: dropped {counted(count, 'row')}, in levels "
            f"whose responses are {constant}. Such rows say nothing about the coefficients.",
            urgency=Urgency.REMARK,
        )
    if fit.working.n_lost:
        who = fit.sample.name_separating(fit.design.n_factors)
        yield Note(
            f"Separation by {who}: the response is predicted perfectly in "
            f"{counted(fit.working.n_lost, 'row')}, which say nothing about the coefficients.",
            SeparationWarning,
        )


def _about_information(found: Findings, fit: FamilyFit) -> Iterator[Note]:
    family = fit.sample.family
    design = found.design
    events = fit.likelihood.n_events
    unpenalised = design.nobs - design.df_null
    if family.binary and events < _EVENTS_PER_DIRECTION * unpenalised:
        yield Note(
            f"The rarer class has only {counted(events, 'row')}, for {unpenalised} controls and "
            "factors with the intercept. Power is low, and the p-values are rough."
        )
    # The variance of one trial follows from its mean.
    if (family.binary and fit.sample.trials.max() == 1) or fit.settings.covariance.robust:
        return
    df = fit.estimates.df_resid
    dispersion = float(fit.resid @ fit.resid) / df
    if dispersion > _OVERDISPERSED and special.chdtrc(df, dispersion * df) < _CHANCE:
        yield Note(
            f"The counts are overdispersed: their variance is {dispersion:.3g} times the model's, "
            "so these standard errors are too small. Use cov_type='HC1'.",
            ReliabilityWarning,
            Urgency.THREAT,
        )


def _about_offset(fit: FamilyFit) -> Iterator[Note]:
    """Compare an offset with its logarithm, beside an intercept alone."""
    sample = fit.sample
    offset = sample.offset
    if sample.family.binary or offset.min() <= 0:
        return

    def deviance(shift: Floats) -> float:
        level = np.log(sample.prior @ sample.y) - special.logsumexp(shift, b=sample.prior)
        return float(sample.prior @ sample.family.deviance(sample.y, shift + level))

    if deviance(offset) > _WORSE * deviance(np.log(offset)):
        yield Note(
            "The counts do not follow the offset, which is added to the log of their mean. If it "
            "is a population or a time at risk, pass it as exposure=, or take its logarithm.",
            SuspectColumnWarning,
            Urgency.THREAT,
        )


def _about_tails(found: Findings, fit: FamilyFit) -> Iterator[Note]:
    if not fit.settings.guarded:
        return
    plain = discover(fit.estimates.plain_pvalues, DEFAULT_FDR, DEFAULT_RULE).sum()
    more = plain - found.single.sum()
    change = f" Normal tails would mark {counted(more, 'more term')}." if more > 0 else ""
    yield Note(
        f"P-values use saddlepoint tails, so can differ from what z suggests.{change}",
        urgency=Urgency.REMARK if change else Urgency.DETAIL,
    )


def family_notes(found: Findings, data: ModelData) -> Iterator[Note]:
    """Say what is particular to a family. The linear model has none of this."""
    fit = found.fit
    if not isinstance(fit, FamilyFit):
        return
    yield from _about_offset(fit)
    yield from _about_predictors(found, fit)
    yield from _about_controls(fit, data)
    yield from _about_information(found, fit)
    yield from _about_tails(found, fit)
