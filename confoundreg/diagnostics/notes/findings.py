"""A fit's discoveries, which the notes are about."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from confoundreg._util.messages import LISTED, list_briefly
from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.design.transformed import Design
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.linear.initial import SMALLEST_PENALTY
from confoundreg.exceptions import quote_names
from confoundreg.multitest import DEFAULT_FDR, DEFAULT_RULE, discover

_MOST_EXAMINED = 100  # bounds the cost of the notes, however many discoveries there are


@dataclass(frozen=True)
class Findings:
    """A fit, and its discoveries from the strongest down.

    Attributes
    ----------
    terms : ndarray
        The discoveries' positions among the requested terms.
    """

    fit: Fit
    names: list[Hashable]
    terms: Ints

    @classmethod
    def of(cls, fit: Fit, names: list[Hashable]) -> "Findings":
        """Apply the summary's default rule."""
        terms = np.flatnonzero(discover(fit.estimates.pvalues, DEFAULT_FDR, DEFAULT_RULE))
        return cls(fit, names, terms[np.argsort(-np.abs(fit.estimates.tvalues[terms]))])

    @property
    def design(self) -> Design:
        """The fit's design."""
        return self.fit.design

    @property
    def level(self) -> float:
        """About the largest p-value that makes a discovery."""
        return DEFAULT_FDR * max(len(self.terms), 1) / np.count_nonzero(self.fit.prepared.family)

    @cached_property
    def columns(self) -> Ints:
        """The discoveries' positions among all the columns."""
        return self.fit.settings.terms[self.terms]

    @cached_property
    def slots(self) -> Ints:
        """Their positions among the scores."""
        return np.searchsorted(self.fit.prepared.tested, self.columns)

    @cached_property
    def nodes(self) -> Ints:
        """Their positions among the usable columns."""
        return self.fit.scores.nodes[self.slots]

    @cached_property
    def vectors(self) -> Floats:
        """The columns of the weakest discoveries, which are the first to be lost, as rows."""
        return self.design.debiasing.columns.take(self.nodes[-_MOST_EXAMINED:])

    @cached_property
    def noiseless(self) -> bool:
        """Whether the initial fit leaves only what its smallest penalty must."""
        left = np.linalg.norm(self.fit.resid) / self.fit.response.size
        return bool(left < SMALLEST_PENALTY * np.sqrt(self.design.free_rows))

    def quote(self, columns: Ints) -> str:
        """Name the first few of some columns, and count the rest."""
        names = (quote_names([self.names[j]]) for j in columns[:LISTED])
        return list_briefly(names, total=len(columns))

    def mention(self, columns: Ints) -> str:
        """Name some of the discoveries, as part of a sentence."""
        return f"the {'discovery' if len(columns) == 1 else 'discoveries'} {self.quote(columns)}"
