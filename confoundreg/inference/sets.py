"""Discovery sets: groups of correlated columns, of which at least one has an effect.

The single discoveries come first. The groups then go through a step-up rule that counts only the
sets that would be reported, as in Focused BH (Katsevich, Sabatti and Bogomolov, 2023).
"""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.inference.multitest import apply_threshold, two_sided


@dataclass(frozen=True, kw_only=True)
class Group:
    """Correlated columns that were tested together.

    Attributes
    ----------
    columns : ndarray
        Positions among all the columns, the likeliest source of the effect first.
    uncovered : ndarray
        For each column, the chance of missing an effect by stopping just before it.
    min_correlation : ndarray
        For each column, the least absolute correlation among the columns up to it.
    sign : int
        Of the first column's effect.
    pvalue : float
        For the hypothesis that no column of the group has an effect.
    weight : float
        How many of the family's tests this one stands for.
    n_effects : int
        The number of effects that it pools.
    estimate, error : float
        The effect of a unit of the first column, with the others free to move along with it.
    """

    columns: Ints
    uncovered: Floats
    min_correlation: Floats
    sign: int
    pvalue: float
    weight: float
    n_effects: int
    estimate: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """All that choosing the sets needs. Nothing here grows with the number of rows.

    Attributes
    ----------
    n_tests : int
        The size of the testing family.
    columns, pvalues, signs : ndarray
        The single terms that have an estimate, by position among all the columns.
    copies, originals : ndarray
        The exact copies of any candidate column, and the column that each one copies.
    """

    n_tests: int
    columns: Ints
    pvalues: Floats
    signs: Ints
    groups: tuple[Group, ...]
    copies: Ints
    originals: Ints


# Both were chosen in benchmarks/sets.py.
DOUBT_SHARE = 0.4  # of the error rate, that a set may risk by leaving out unlikely columns
# Taken off the number of sets. Where nothing has an effect, the single terms have already spent
# the error rate, so a first finding among the groups must be that much stronger.
RESERVE = 0.95


@dataclass(frozen=True, kw_only=True)
class DiscoverySet:
    """One reported set.

    Attributes
    ----------
    members : ndarray
        Positions among all the columns, the index variable first.
    single : bool
        Whether it is one term's own discovery, with nothing but exact copies added.
    threshold : float
        The largest p-value with which it would still be found.
    estimate, error : float
        Those of a `Group`. A single term has its own instead.
    """

    members: Ints
    single: bool
    min_correlation: float
    sign: int
    pvalue: float
    pvalue_adjusted: float
    threshold: float
    estimate: float = np.nan
    error: float = np.nan

    @property
    def index_variable(self) -> int:
        """The member that most likely has the effect."""
        return int(self.members[0])


def _with_copies(columns: Ints, candidates: Candidates) -> Ints:
    """Put each column's exact copies right after it."""
    if not len(candidates.copies):
        return columns
    return np.concatenate([[j, *candidates.copies[candidates.originals == j]] for j in columns])


def _single_sets(candidates: Candidates, alpha: float) -> list[DiscoverySet]:
    pvalues = np.ones(candidates.n_tests)
    pvalues[: len(candidates.pvalues)] = candidates.pvalues
    decision = apply_threshold(pvalues, alpha, "fdr_guarded")
    return [
        DiscoverySet(
            members=_with_copies(candidates.columns[[index]], candidates),
            single=True,
            min_correlation=1.0,
            sign=int(candidates.signs[index]),
            pvalue=float(pvalues[index]),
            pvalue_adjusted=float(decision.adjusted[index]),
            threshold=float(two_sided(decision.threshold)),
        )
        for index in np.flatnonzero(decision.reject)
    ]


def _narrow(group: Group, alpha: float) -> Ints:
    """Keep the columns that cannot be ruled out. Only its own test may name a column alone."""
    return group.columns[: max(2, int(np.sum(group.uncovered > DOUBT_SHARE * alpha)))]


def _disjoint(members: list[set[int]], wanted: Ints, taken: set[int]) -> list[int]:
    """Go through the `wanted` sets, and keep each that shares no column with those before."""
    kept = []
    taken = set(taken)
    for index in wanted:
        if taken.isdisjoint(members[index]):
            taken |= members[index]
            kept.append(int(index))
    return kept


def _group_sets(candidates: Candidates, alpha: float, singles: set[int]) -> list[DiscoverySet]:
    """Run the step-up rule of equation 18."""
    groups = sorted(candidates.groups, key=lambda one: (one.n_effects, one.pvalue / one.weight))
    narrowed = [_narrow(group, alpha) for group in groups]
    members = [set(columns.tolist()) for columns in narrowed]
    levels = np.array([group.pvalue / group.weight for group in groups])
    thresholds = np.unique(levels)
    kept = [_disjoint(members, np.flatnonzero(levels <= t), singles) for t in thresholds]
    found = np.array([len(singles) + len(indices) for indices in kept])
    estimated_fdp = candidates.n_tests * thresholds / (found - RESERVE)
    adjusted = np.minimum.accumulate(estimated_fdp[::-1])[::-1]
    passed = np.flatnonzero(adjusted <= alpha)
    if not len(passed):
        return []
    level = alpha * (found[passed[-1]] - RESERVE) / candidates.n_tests
    return [
        DiscoverySet(
            members=_with_copies(narrowed[index], candidates),
            single=False,
            min_correlation=float(groups[index].min_correlation[len(narrowed[index]) - 1]),
            sign=groups[index].sign,
            pvalue=groups[index].pvalue,
            pvalue_adjusted=float(adjusted[np.searchsorted(thresholds, levels[index])]),
            threshold=float(level * groups[index].weight),
            estimate=groups[index].estimate,
            error=groups[index].error,
        )
        for index in kept[passed[-1]]
    ]


def select(candidates: Candidates, alpha: float) -> list[DiscoverySet]:
    """Return the discovery sets at a false discovery rate, strongest first."""
    sets = _single_sets(candidates, alpha)
    sets += _group_sets(candidates, alpha, {one.index_variable for one in sets})
    return sorted(sets, key=lambda one: one.pvalue)
