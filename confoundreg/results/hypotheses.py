"""Intervals, covariances and tests of linear hypotheses."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from confoundreg._messages import warn
from confoundreg._util.typing import Floats, Ints, Names
from confoundreg._util.validation import check_fraction
from confoundreg.analysis.options import positions
from confoundreg.analysis.record import Record
from confoundreg.data.formulas.constraints import Constraints, read_constraints
from confoundreg.discovery import joint
from confoundreg.discovery.joint import contrast_reference
from confoundreg.exceptions import (
    DroppedColumnsWarning,
    OptionError,
    ReliabilityWarning,
    quote_names,
)
from confoundreg.inference.multitest import DEFAULT_FDR
from confoundreg.inference.reference import Reference
from confoundreg.inference.sets import select
from confoundreg.results.contents import Contents

_NOT_REJECTED = 0.05  # by custom, a larger p-value is reported as no effect


Hypothesis = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]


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


def _whole_term(contents: Contents, name: str) -> Ints | None:
    """Find the columns of a term such as a categorical among the requested ones."""
    columns = contents.data.find_term(name)
    if columns is None:
        return None
    if not np.isin(columns, contents.record.terms).all():
        raise OptionError(f"Not every column of {name!r} was tested. Put {name!r} in terms=.")
    return np.searchsorted(contents.record.terms, columns)


def find_terms(contents: Contents, argument: str, wanted: Names | None) -> Ints:
    """Read names, whole numbers as positions, or None as every term."""
    if wanted is None:
        return np.arange(len(contents.terms))
    numbers = np.atleast_1d(np.asarray(wanted))
    if numbers.dtype.kind not in "iu":
        return positions(argument, wanted, list(contents.terms), partial(_whole_term, contents))
    count = len(contents.terms)
    if np.any((numbers >= count) | (numbers < -count)):
        raise OptionError(f"{argument} must hold names, or positions below {count}.")
    return numbers % count


def undropped(record: Record, columns: Ints) -> Ints:
    """Turn requested columns into positions in ``params``, leaving out those in ``dropped``."""
    kept = [column for column in columns if column not in record.dropped]
    return np.searchsorted(record.terms, kept)


def _spell_out(contents: Contents, text: str) -> list[str]:
    """Replace the name of a whole term by the names of its columns."""
    terms = None if text in contents.terms else _whole_term(contents, text.strip())
    if terms is None:
        return [text]
    kept = undropped(contents.record, contents.record.terms[terms])
    # If all were dropped, naming them gets the error that says so.
    return [str(name) for name in contents.terms[kept if len(kept) else terms]]


def read_hypothesis(contents: Contents, hypothesis: Hypothesis) -> Constraints:
    """Read linear constraints, and refuse those on a term that has no standard error."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        hypothesis = [part for text in texts for part in _spell_out(contents, str(text))]
    found = read_constraints(hypothesis, list(contents.terms))
    estimates = contents.record.estimates
    skipped = found.terms[estimates.screened_out[found.terms]]
    if len(skipped):
        raise OptionError(
            f"The hypothesis involves {quote_names(contents.terms[skipped])}, which screen=True "
            "gave no estimate. Fit again without it, and name the terms wanted in terms=."
        )
    faulty = found.terms[~np.isfinite(estimates.bse[found.terms])]
    if len(faulty):
        raise OptionError(
            f"The hypothesis involves {quote_names(contents.terms[faulty])}, with no finite "
            "standard error. See results.dropped and results.notes."
        )
    return found


Row = tuple[float, float, int, float]  # the statistic, its p-value, and its degrees of freedom


def _joint_row(contents: Contents, hypothesis: Hypothesis) -> Row:
    use_f = contents.record.estimates.use_t
    test = wald_test(contents, hypothesis, use_f)
    if use_f:
        return float(test.statistic), float(test.pvalue), int(test.df_num), float(test.df_denom)
    return float(test.statistic), float(test.pvalue), int(test.df_denom), np.nan


def _term_row(contents: Contents, name: str, columns: Ints, refused: dict[str, str]) -> Row:
    estimates = contents.record.estimates
    terms = undropped(contents.record, columns)
    if len(terms) == 1:
        (j,) = terms
        return estimates.tvalues[j] ** 2, estimates.pvalues[j], 1, estimates.df[j]
    if len(terms):
        try:
            return _joint_row(contents, [str(column) for column in contents.terms[terms]])
        except OptionError as error:
            refused[name] = str(error)
    return np.nan, np.nan, len(terms), np.nan


def _groups(contents: Contents, skip_single: bool, texts: Iterable[str]) -> list[tuple[str, Ints]]:
    """List the columns of each term that was requested whole, then those of each combination."""
    requested = np.zeros(len(contents.data.exog_names), bool)
    requested[contents.record.terms] = True
    whole = [term for term in contents.data.term_columns.items() if requested[term[1]].all()]
    groups = [(name, columns) for name, columns in whole if len(columns) > 1 or not skip_single]
    for text in texts:
        parts = [columns for name, columns in whole if text in name]
        if not parts:
            raise OptionError(f"combine_terms: no term's name contains {text!r}.")
        groups.append((text, np.concatenate(parts)))
    return groups


def wald_test_terms(
    contents: Contents,
    skip_single: bool,
    extra: Sequence[tuple[str, Hypothesis]],
    combined: Iterable[str],
) -> WaldTestResults:
    """Tabulate a test of each term, of each `combined` group, and of each `extra` hypothesis."""
    groups = _groups(contents, skip_single, combined)
    refused: dict[str, str] = {}
    rows = [_term_row(contents, name, columns, refused) for name, columns in groups]
    rows += [_joint_row(contents, hypothesis) for _, hypothesis in extra]
    if refused:
        reason = next(iter(refused.values()))
        warn(f"No joint test of {quote_names(refused)}. {reason}", DroppedColumnsWarning)
    names = [name for name, _ in [*groups, *extra]]
    table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
    if contents.record.estimates.use_t:
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
