"""A fit's discoveries, which the notes are about."""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np

from confoundreg._messages import LISTED, list_briefly
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.debias.initial import SMALLEST_PENALTY
from confoundreg.debias.neighbours import value_ranks
from confoundreg.deconfound.design import Design
from confoundreg.discovery.groups import list_candidates
from confoundreg.exceptions import quote_names
from confoundreg.inference.multitest import DEFAULT_FDR
from confoundreg.inference.sets import select
from confoundreg.linalg.arrays import spaced

_MOST_EXAMINED = 100  # bounds the cost of the notes, however many discoveries there are


@dataclass(frozen=True)
class Findings:
    """A fit, and its discoveries from the strongest down. An index variable stands for its set.

    Attributes
    ----------
    terms : ndarray
        The discoveries' positions among the requested terms.
    single : ndarray of bool
        The ones that are discoveries by themselves.
    pvalues, thresholds : ndarray
        Each one's p-value, and about the largest with which it would still be found.
    sets : list of ndarray
        The positions of each one's members among all the columns.
    """

    fit: Fit
    names: list[Hashable]
    terms: Ints
    single: Bools
    signs: Ints
    pvalues: Floats
    thresholds: Floats
    sets: list[Ints]

    @classmethod
    def of(cls, fit: Fit, names: list[Hashable]) -> "Findings":
        """Apply the summary's default rule. The paper's methods have single terms alone."""
        sets = select(fit.candidates or list_candidates(fit, []), DEFAULT_FDR)
        return cls(
            fit,
            names,
            terms=np.searchsorted(fit.settings.terms, [one.index_variable for one in sets]),
            single=np.array([one.single for one in sets], bool),
            signs=np.array([one.sign for one in sets], np.intp),
            pvalues=np.array([one.pvalue for one in sets]),
            thresholds=np.array([one.threshold for one in sets]),
            sets=[one.members for one in sets],
        )

    @property
    def design(self) -> Design:
        """The fit's design."""
        return self.fit.design

    @cached_property
    def members(self) -> Ints:
        """The columns that are in any set."""
        return np.concatenate([np.empty(0, np.intp), *self.sets])

    def apart_from(self, other: "Findings") -> Ints:
        """Return the index variables of the sets that share no column with any of another fit's."""
        return self.columns[[not np.isin(one, other.members).any() for one in self.sets]]

    @cached_property
    def columns(self) -> Ints:
        """The discoveries' positions among all the columns."""
        return self.fit.settings.terms[self.terms]

    @cached_property
    def nodes(self) -> Ints:
        """Their positions among the usable columns."""
        return np.searchsorted(self.design.usable, self.columns)

    @cached_property
    def vectors(self) -> Floats:
        """The weakest discoveries, which are the first to be lost, as rows of unit length.

        Each is the z_j that its test rests on. For a set, the index variable stands for that.
        """
        weakest = slice(-_MOST_EXAMINED, None)
        single = self.single[weakest]
        rows = np.empty((len(single), self.design.nobs))
        rows[~single] = self.design.debiasing.columns.take(self.nodes[weakest][~single])
        if single.any():
            slots = np.searchsorted(self.fit.prepared.tested, self.columns[weakest][single])
            z = self.fit.nodewise.vectors(slots)
            rows[single] = z / np.linalg.norm(z, axis=1, keepdims=True)
        return rows

    @cached_property
    def noiseless(self) -> bool:
        """Whether the initial fit leaves only what its smallest penalty must."""
        left = np.linalg.norm(self.fit.resid) / self.fit.response.size
        return bool(left < SMALLEST_PENALTY * np.sqrt(self.design.df_null))

    def quote(self, columns: Ints) -> str:
        """Name the first few of some columns, and count the rest."""
        names = (quote_names([self.names[j]]) for j in columns[:LISTED])
        return list_briefly(names, total=len(columns))

    def mention(self, columns: Ints) -> str:
        """Name some of the discoveries, as part of a sentence."""
        return f"the {'discovery' if len(columns) == 1 else 'discoveries'} {self.quote(columns)}"


Owner = TypeVar("Owner")
Value = TypeVar("Value")

_SAMPLED = 256  # columns: an average over them is good to about 6%
_MOST_NUMBERS = 2**20  # 8 MiB


def remembered(function: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """Keep a function's value for as long as its argument lives. It must not refer to that."""
    # A dataclass of arrays has no hash, so a WeakKeyDictionary cannot hold it.
    values: dict[int, Value] = {}

    @wraps(function)
    def recall(owner: Owner) -> Value:
        if id(owner) not in values:
            values[id(owner)] = function(owner)
            weakref.finalize(owner, values.pop, id(owner), None)
        return values[id(owner)]

    return recall


@remembered
def sampled_columns(design: Design) -> Floats:
    """Return some columns, as rows: enough to tell what the rows are like."""
    columns = design.debiasing.columns
    n, p = columns.shape
    count = min(_SAMPLED, max(8, _MOST_NUMBERS // n))
    # Their values choose them. Without X'X, their lengths do so with no pass over the data.
    keys = design.debiasing.lengths if columns.gram is None else value_ranks(columns, np.arange(p))
    return columns.take(np.argsort(keys)[spaced(p, count)])
