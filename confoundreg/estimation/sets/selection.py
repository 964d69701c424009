"""Choosing disjoint sets at a false discovery rate.

This is Focused BH (Katsevich, Sabatti and Bogomolov, 2023), with the gap of ``fdr_guarded``.
"""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.sets.candidates import Candidates, Group
from confoundreg.multitest import search_limits, two_sided

DOUBT_SHARE = 0.5  # of the error rate, that a group may risk by leaving out unlikely columns


@dataclass(frozen=True, kw_only=True)
class DiscoverySet:
    """One reported set. `members` are positions among all the columns, the lead first."""

    members: Ints
    min_correlation: float
    sign: int
    pvalue: float
    pvalue_adjusted: float

    @property
    def lead(self) -> int:
        """The member that most likely has the effect."""
        return int(self.members[0])


class _Filter:
    """Drops the groups whose evidence a smaller candidate already accounts for."""

    def __init__(self, candidates: Candidates, alpha: float) -> None:
        self.groups = sorted(candidates.groups, key=lambda one: (len(one.columns), _level(one)))
        self.sizes = [1 + int(np.sum(one.doubt > DOUBT_SHARE * alpha)) for one in self.groups]
        self._wide = [set(one.columns.tolist()) for one in self.groups]
        self._narrow = [
            one.columns[:size].tolist() for one, size in zip(self.groups, self.sizes, strict=True)
        ]
        # A group stands from its own level until one of its columns is found alone.
        self.starts = np.array([_level(one) for one in self.groups])
        self.ends = np.array(
            [
                candidates.pvalues[np.isin(candidates.columns, one.columns)].min(initial=np.inf)
                for one in self.groups
            ]
        )

    def kept(self, threshold: float) -> list[int]:
        """Go through the groups that stand at a threshold, smallest first."""
        taken: set[int] = set()
        kept = []
        for index in np.flatnonzero((self.starts <= threshold) & (threshold < self.ends)):
            if taken.isdisjoint(self._wide[index]):
                taken.update(self._narrow[index])
                kept.append(int(index))
        return kept

    def counts(self, thresholds: Floats) -> Ints:
        """Count the groups kept at each threshold."""
        changes = np.unique(np.concatenate([self.starts, self.ends]))
        counts = np.array([0, *(len(self.kept(change)) for change in changes)])
        return counts[np.searchsorted(changes, thresholds, side="right")]


def _level(group: Group) -> float:
    return group.pvalue / group.weight


def _with_copies(columns: Ints, candidates: Candidates) -> Ints:
    """Put each column's exact copies right after it."""
    if not len(candidates.copies):
        return columns
    return np.concatenate([[j, *candidates.copies[candidates.originals == j]] for j in columns])


def select(candidates: Candidates, alpha: float) -> list[DiscoverySet]:
    """Return the discovery sets at a false discovery rate, strongest first."""
    groups, singles = _Filter(candidates, alpha), np.sort(candidates.pvalues)
    thresholds = np.unique(np.concatenate([singles, groups.starts]))
    found = np.searchsorted(singles, thresholds, side="right") + groups.counts(thresholds)
    searched, fallback = two_sided(np.array(search_limits(candidates.n_tests)))
    waiting = np.where((thresholds > fallback) & (thresholds < searched), searched, thresholds)
    estimated_fdp = candidates.n_tests * waiting / found
    adjusted = np.minimum.accumulate(estimated_fdp[::-1])[::-1]
    if not np.any(adjusted <= alpha):
        return []
    threshold = thresholds[adjusted <= alpha][-1]

    sets = [
        DiscoverySet(
            members=_with_copies(candidates.columns[[index]], candidates),
            min_correlation=1.0,
            sign=int(candidates.signs[index]),
            pvalue=float(candidates.pvalues[index]),
            pvalue_adjusted=float(adjusted[np.searchsorted(thresholds, candidates.pvalues[index])]),
        )
        for index in np.flatnonzero(candidates.pvalues <= threshold)
    ]
    for index in groups.kept(threshold):
        group, size = groups.groups[index], groups.sizes[index]
        sets.append(
            DiscoverySet(
                members=_with_copies(group.columns[:size], candidates),
                min_correlation=float(group.min_correlation[size - 1]),
                sign=group.sign,
                pvalue=group.pvalue,
                pvalue_adjusted=float(adjusted[np.searchsorted(thresholds, _level(group))]),
            )
        )
    return sorted(sets, key=lambda one: one.pvalue)
