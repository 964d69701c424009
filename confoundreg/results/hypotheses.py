"""Intervals, covariances and tests of linear hypotheses."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from confoundreg._util.messages import warn
from confoundreg._util.typing import Floats, Names
from confoundreg._util.validation import check_fraction
from confoundreg.estimation.inference import joint
from confoundreg.estimation.inference.contrasts import contrast_reference
from confoundreg.estimation.inference.reference import Reference
from confoundreg.estimation.sets import select
from confoundreg.exceptions import ReliabilityWarning, quote_names
from confoundreg.formulas.constraints import Constraints
from confoundreg.multitest import DEFAULT_FDR
from confoundreg.results.contents import Contents
from confoundreg.results.lookup import Hypothesis, find_terms, read_hypothesis

_NOT_REJECTED = 0.05  # by custom, a larger p-value is reported as no effect


class Contrasts(ContrastResults):
    """Tests of single contrasts, whose p-values and intervals come from a `Reference`."""

    def __init__(self, effect: Floats, values: Floats, sd: Floats, reference: Reference) -> None:
        statistic = (effect - values) / sd
        df = reference.df
        if df is None:
            super().__init__(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        else:
            shared = float(df[0]) if np.all(df == df[0]) else df
            super().__init__(effect=effect, t=statistic, sd=sd, df_denom=shared)
        self._reference = reference
        self.pvalue = np.squeeze(reference.pvalues(statistic))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the lower and the upper limit of each contrast."""
        half = self._reference.critical_values(check_fraction("alpha", alpha)) * self.sd
        return np.column_stack([self.effect - half, self.effect + half])


def _effects(contents: Contents, found: Constraints) -> Floats:
    return found.weights @ contents.record.estimates.params[found.terms]


def _errors(contents: Contents, found: Constraints, use_t: bool) -> tuple[Floats, Reference]:
    """Return the standard errors of some contrasts, and their statistics' null distribution."""
    estimates = contents.record.estimates
    if np.all(np.count_nonzero(found.weights, axis=1) == 1):
        terms = found.terms[np.nonzero(found.weights)[1]]
        sd = np.abs(found.weights.sum(axis=1)) * estimates.bse[terms]
        df = estimates.df[terms]
        reference = estimates.reference(terms)
    else:
        fit = contents.fit_for("t_test")
        sd, df = joint.contrast_errors(fit, found.terms, found.weights)
        reference = contrast_reference(fit, found.terms, found.weights, sd)
    return sd, replace(reference, df=df if use_t else None)


def _warn_of_twins(contents: Contents, found: Constraints, test: ContrastResults) -> None:
    """Warn where a test that did not reject involves several members of one discovery set."""
    candidates = contents.record.candidates
    if candidates is None or len(found.terms) < 2 or np.min(test.pvalue) <= _NOT_REJECTED:
        return
    for one in select(candidates, DEFAULT_FDR):
        shared = found.terms[np.isin(contents.record.terms[found.terms], one.members)]
        if len(shared) > 1:
            warn(
                f"{quote_names(contents.terms[shared])} are too correlated for this test to have "
                "power, since each is estimated apart from the others. They are in one "
                "discovery set, which does have an effect: see discovery_sets().",
                ReliabilityWarning,
            )
            return


def intervals(contents: Contents, alpha: float, wanted: Names | None) -> Any:
    """Return the confidence limits of some terms, or of all."""
    estimates = contents.record.estimates
    half = estimates.half_widths(alpha)
    limits = np.column_stack([estimates.params - half, estimates.params + half])
    terms = find_terms(contents, "cols", wanted)
    return contents.label(limits[terms], contents.terms[terms])


def term_covariance(contents: Contents, wanted: Names | None) -> Any:
    """Return the covariance matrix of some terms or of all, or the variance of one."""
    terms = find_terms(contents, "column", wanted)
    if wanted is not None and np.asarray(wanted).ndim == 0 and len(terms) == 1:
        return float(contents.record.estimates.bse[terms[0]] ** 2)
    block = joint.covariance(contents.fit_for("cov_params"), terms)
    return contents.label(block, contents.terms[terms], contents.terms[terms])


def contrast_covariance(contents: Contents, hypothesis: Hypothesis) -> Floats:
    """Return the covariance matrix of some contrasts."""
    found = read_hypothesis(contents, hypothesis)
    vectors = joint.contrast_vectors(contents.fit_for("cov_params"), found.terms, found.weights)
    return vectors @ vectors.T


def t_test(contents: Contents, hypothesis: Hypothesis, use_t: bool) -> Contrasts:
    """Test each contrast on its own."""
    found = read_hypothesis(contents, hypothesis)
    test = Contrasts(_effects(contents, found), found.values, *_errors(contents, found, use_t))
    _warn_of_twins(contents, found, test)
    return test


def wald_test(
    contents: Contents, hypothesis: Hypothesis, use_f: bool, scalar: bool = True
) -> ContrastResults:
    """Test the constraints jointly."""
    found = read_hypothesis(contents, hypothesis)
    departures = _effects(contents, found) - found.values
    count = len(departures)
    chi2, f, df = joint.wald(contents.fit_for("wald_test"), found.terms, found.weights, departures)
    unit = 1.0 if scalar else np.ones((1, 1))
    if use_f:
        test = ContrastResults(F=f * unit, df_denom=df, df_num=count)
    else:
        test = ContrastResults(
            statistic=chi2 * unit, df_denom=count, distribution="chi2", dist_args=(count,)
        )
    if contents.record.estimates.departs_from_plain:
        # The statistic is discounted as the constraints' own are, so one alone is a t test.
        sd, reference = _errors(contents, found, use_f)
        singly = departures / sd
        if singly.any() and not reference.plain:
            share = np.sum(reference.plain_equivalents(singly) ** 2) / np.sum(singly**2)
            tail = stats.f.sf(share * f, count, df) if use_f else stats.chi2.sf(share * chi2, count)
            test.pvalue = np.asarray(tail)
    _warn_of_twins(contents, found, test)
    return test
