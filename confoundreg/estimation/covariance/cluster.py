"""Errors that may depend on one another within clusters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from confoundreg._typing import Floats, Ints, State
from confoundreg._validation import check_flag
from confoundreg.estimation.arrays import indicators
from confoundreg.estimation.covariance.base import Covariance, RowReader
from confoundreg.estimation.design import Design
from confoundreg.estimation.levels import renumber
from confoundreg.exceptions import DataError, ReliabilityWarning
from confoundreg.note import Note

FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Cluster(Covariance):
    """One-way clusters."""

    name = "cluster"
    keywords = ("groups", "use_correction")
    required = ("groups",)

    groups: Ints
    use_correction: bool

    @classmethod
    def from_keywords(cls, kwds: Mapping[str, Any], rows: RowReader, nobs: int) -> "Cluster":
        """Read the clusters."""
        correct = check_flag("use_correction", kwds.get("use_correction", True))
        groups = rows.labels(kwds["groups"], "groups")
        if not groups.any():
            raise DataError("groups has a single cluster, and at least 2 are needed.")
        return cls(groups, correct)

    @classmethod
    def from_state(cls, state: State) -> "Cluster":
        """Rebuild it from `to_state`."""
        return cls(state["groups"], state["use_correction"])

    def to_state(self) -> State:
        """Describe it with builtins and numpy arrays."""
        return {"kind": self.name, "groups": self.groups, "use_correction": self.use_correction}

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.groups.max()) + 1

    @property
    def label(self) -> str:
        """Its name in the header of a summary."""
        return f"cluster ({self.count} groups)"

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        return {"n_groups": self.count, "use_correction": self.use_correction}

    @property
    def max_rank(self) -> float:
        """One less than the number of clusters."""
        return self.count - 1

    def notes(self, rows: RowReader) -> list[Note]:
        """Warn of few clusters."""
        if self.count >= FEW_CLUSTERS:
            return []
        text = (
            f"Only {self.count} clusters: with fewer than {FEW_CLUSTERS}, cluster-robust "
            "p-values are rough."
        )
        return [Note(text, ReliabilityWarning)]

    def row_factors(self, design: Design) -> float:
        """Return n / m times G / (G - 1), where m gets back the levels nested in clusters."""
        if not self.use_correction:
            return 1.0
        groups = self._fitted(design)
        count, nested = groups.max() + 1, design.controls.nested_rank([groups])
        return design.nobs / (design.free_rows + nested) * count / (count - 1)

    def _fitted(self, design: Design) -> Ints:
        return renumber(self.groups[design.controls.rows])

    def influence(self, scores: Floats, resid: Floats, design: Design) -> Floats:
        """Sum within each cluster."""
        return (indicators(self._fitted(design)) @ (scores * resid).T).T

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Allow at most G - 1."""
        return np.minimum(matched, self._fitted(design).max())

    def draw_signs(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw one sign for each cluster."""
        return rng.choice([-1.0, 1.0], self.count)[self._fitted(design)]
