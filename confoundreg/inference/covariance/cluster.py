"""Errors that may depend on one another within clusters, in one dimension or in two."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from confoundreg._messages import Note
from confoundreg._util.typing import Floats, Ints, State
from confoundreg._util.validation import check_flag
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.fixed_effects import KeptRows, cross, is_nested
from confoundreg.exceptions import DataError, OptionError
from confoundreg.inference.covariance import cov_kwds
from confoundreg.inference.covariance.base import Covariance
from confoundreg.inference.covariance.cov_kwds import RowReader
from confoundreg.inference.covariance.influence import Freedom
from confoundreg.linalg.arrays import fixed_direction, indicators

FEW_CLUSTERS = 30  # the usual rule of thumb; in benchmarks/panels.py, sizes hold from 20
_SAME = 1e-11  # share of a row key's spread: a little above rounding


def _coarsest(clusterings: list[Ints]) -> list[Ints]:
    """Of firms and their industries keep the industries: the two-way formula reduces to them."""
    if len(clusterings) == 2:
        for inner, outer in (clusterings, clusterings[::-1]):
            if is_nested(inner, outer):
                return [outer]
    return clusterings


@dataclass(frozen=True)
class Cluster(Covariance):
    """One-way clusters, or the two-way ones of Cameron, Gelbach and Miller (2011).

    Attributes
    ----------
    clusterings : list of ndarray
        The codes of each dimension.
    identifiers : tuple of str
        The columns that gave them and are predictors too.
    """

    name = "cluster"
    keywords = ("groups", "use_correction", "df_correction")
    required = ("groups",)

    clusterings: list[Ints]
    use_correction: bool
    identifiers: tuple[str, ...] = ()

    @classmethod
    def from_keywords(cls, kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows) -> "Cluster":
        """Read the clusters."""
        correct = check_flag("use_correction", kwds.get("use_correction", True))
        cov_kwds.check_df_correction(kwds)
        clusterings = cov_kwds.read_groups(kwds, rows, kept)
        if len(clusterings) > 2:
            raise OptionError(
                f"groups has {len(clusterings)} dimensions, and at most 2 can be clustered on."
            )
        if not all(groups.any() for groups in clusterings):
            raise DataError("groups has a single cluster, and at least 2 are needed.")
        return cls(_coarsest(clusterings), correct, cov_kwds.identifiers_tested(kwds, rows))

    @classmethod
    def from_state(cls, state: State) -> "Cluster":
        """Rebuild it from `to_state`."""
        return cls(list(state["groups"]), state["use_correction"], tuple(state["identifiers"]))

    def to_state(self) -> State:
        """Describe it with builtins and numpy arrays."""
        return {
            "kind": self.name,
            "groups": np.array(self.clusterings),
            "use_correction": self.use_correction,
            "identifiers": list(self.identifiers),
        }

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of clusters in each dimension."""
        return tuple(int(groups.max()) + 1 for groups in self.clusterings)

    @property
    def label(self) -> str:
        """Its name in the header of a summary."""
        return f"cluster ({' x '.join(map(str, self.counts))} groups)"

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        n_groups = self.counts if len(self.counts) > 1 else self.counts[0]
        return {"n_groups": n_groups, "use_correction": self.use_correction}

    @property
    def max_rank(self) -> float:
        """One less than the smaller number of clusters."""
        return min(self.counts) - 1

    def notes(self, rows: RowReader) -> list[Note]:
        """Warn of few clusters, and of labels that may not be the ones meant."""
        what = "clusters" if len(self.counts) == 1 else "clusters in one dimension"
        rough = "cluster-robust p-values are rough"
        notes = cov_kwds.about_too_few(min(self.counts), FEW_CLUSTERS, what, rough)
        if self.counts[0] == len(self.clusterings[0]):
            text = (
                "Each cluster is a single row, so the errors allow for no dependence between "
                "rows. Check groups."
            )
            notes.append(Note(text))
        return notes + cov_kwds.about_identifiers(self.identifiers)

    def count_repeats(self, design: Design) -> int:
        """Count those within the clusters. A combination of the columns tells rows apart."""
        columns = design.debiasing.columns
        keys = columns.combine(fixed_direction(columns.shape[1])) / np.sqrt(design.controls.weights)
        counts = []
        for groups in self.clusterings:
            order = np.lexsort((keys, groups))
            same = np.abs(np.diff(keys[order])) <= _SAME * keys.std()
            counts.append(np.count_nonzero(same & (np.diff(groups[order]) == 0)))
        return int(max(counts))

    def row_factors(self, freedom: Freedom) -> float:
        """Return n / m, where m gets back what was spent within single clusters.

        A cluster's own effect takes nothing from the variance of that cluster's sum.
        """
        if not self.use_correction:
            return 1.0
        design = freedom.design
        return design.nobs / (freedom.df_null + design.controls.nested_rank(self.clusterings))

    def _sums(self, terms: Floats, groups: Ints) -> Floats:
        """Sum within each of G clusters, with the factor G / (G - 1) on the variance."""
        count = int(groups.max()) + 1
        sums = (indicators(groups) @ terms.T).T
        return sums * np.sqrt(count / (count - 1)) if self.use_correction else sums

    def influence(self, z: Floats, resid: Floats, design: Design) -> Floats:
        """Sum within each cluster of each dimension."""
        terms = z * resid
        return np.hstack([self._sums(terms, groups) for groups in self.clusterings])

    @cached_property
    def _cells(self) -> Ints:
        return cross(*self.clusterings)

    def counted_twice(self, z: Floats, resid: Floats) -> Floats:
        """Sum over the rows that share a cluster in both dimensions."""
        if len(self.clusterings) == 1:
            return super().counted_twice(z, resid)
        return self._sums(z * resid, self._cells)

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Allow at most G - 1, for the smaller G."""
        return np.clip(matched, 1, self.max_rank)

    def draw_signs(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw one sign for each cluster.

        No signs can keep the dependence in two dimensions at once, so each draw picks one.
        """
        which = rng.integers(len(self.clusterings))
        return rng.choice([-1.0, 1.0], self.counts[which])[self.clusterings[which]]
