"""Decisions on all the terms at once."""

from dataclasses import replace

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats, Seed
from confoundreg._util.validation import check_count
from confoundreg.debias.methods import METHODS
from confoundreg.discovery import joint
from confoundreg.exceptions import DataError, OptionError
from confoundreg.inference import multitest
from confoundreg.inference.multitest import MultipleTests
from confoundreg.inference.sets import DiscoverySet, select
from confoundreg.reporting.sets import AddedSets, sets_frame
from confoundreg.results.contents import Contents

# With the data's own as one more, they give p-values in steps of 0.0002.
BOOTSTRAP_REPS = 4999


def smallest_p(contents: Contents, reps: int, rng: Seed) -> joint.SmallestP:
    """Bootstrap the smallest p-value, for when every null holds."""
    fit = contents.fit_for("The bootstrap")
    return joint.bootstrap_smallest_p(fit, check_count("reps", reps, 1), np.random.default_rng(rng))


def decide_terms(
    contents: Contents, alpha: float, method: str, reps: int, rng: Seed
) -> MultipleTests:
    """Apply a rule to the terms that have a p-value."""
    estimates = contents.record.estimates
    pvalues = estimates.pvalues
    tested = ~np.isnan(pvalues)
    if method == "maxT":
        smallest = smallest_p(contents, reps, rng)
        adjusted = smallest.adjust(pvalues[tested])
        threshold = float(multitest.normal_score(smallest.level(alpha)))
        decision = multitest.Decision(adjusted <= alpha, adjusted, threshold)
    else:
        decision = multitest.decide(pvalues[tested], alpha, method)
    return multitest.report(
        decision, tested, alpha, method, contents.terms, estimates.tvalues, contents.label
    )


def _frame(contents: Contents, sets: list[DiscoverySet]) -> pd.DataFrame:
    record = contents.record
    data = contents.data
    return sets_frame(
        sets, data.exog_names, record.estimates, record.terms, data.ratio, data.encoder.markers
    )


def discovery_sets(contents: Contents, alpha: float) -> pd.DataFrame:
    """Tabulate the sets at a false discovery rate."""
    record = contents.record
    if record.candidates is not None:
        return _frame(contents, select(record.candidates, alpha))
    if not METHODS[record.method].has_sets:
        raise OptionError(
            f"discovery_sets needs method='adjusted', and this fit used {record.method!r}."
        )
    raise DataError(
        "These results were saved without their data, by a release that had no discovery "
        "sets. Fit the model again."
    )


def _under_rule(
    groups: list[DiscoverySet], pvalues: Floats, tests: MultipleTests
) -> list[DiscoverySet]:
    """Keep the groups that another rule rejects too, when they join its family of terms."""
    # The bootstrap knows nothing of groups. Holm's rule holds under any correlation.
    rule = "holm" if tests.method == "maxT" else tests.method
    family = np.append([one.pvalue for one in groups], pvalues[~np.isnan(pvalues)])
    decision = multitest.decide(family, tests.alpha, rule)
    return [
        replace(one, pvalue_adjusted=max(one.pvalue_adjusted, decision.adjusted[k]))
        for k, one in enumerate(groups)
        if decision.reject[k]
    ]


def added_sets(contents: Contents, tests: MultipleTests) -> AddedSets | None:
    """Find the sets that add to these discoveries, under the same rule. None if there are none."""
    record = contents.record
    if record.candidates is None:
        return None
    reject = np.asarray(tests.reject)
    found = dict(zip(record.terms[reject], np.asarray(tests.pvals_corrected)[reject], strict=True))
    sets = select(record.candidates, tests.alpha)
    groups = [one for one in sets if not one.single and found.keys().isdisjoint(one.members)]
    if groups and tests.method != multitest.DEFAULT_RULE:
        groups = _under_rule(groups, record.estimates.pvalues, tests)
    with_copies = [
        replace(one, pvalue_adjusted=found[one.index_variable])
        for one in sets
        if one.single and one.index_variable in found and len(one.members) > 1
    ]
    shown = sorted(with_copies + groups, key=lambda one: one.pvalue)
    if not shown:
        return None
    return AddedSets(_frame(contents, shown), len(found) + len(groups))
