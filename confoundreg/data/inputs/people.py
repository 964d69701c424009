"""Matching labelled values to the people of genotype files, by their ids."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._messages import warn
from confoundreg._util.typing import Ints
from confoundreg.exceptions import DataError, MissingDataWarning

_HOW = "Index it by IID, or by (FID, IID). An array is matched by position instead."


@dataclass(frozen=True, eq=False)
class People:
    """The family id and the individual id of each row, as the .fam file spells them."""

    families: list[str]
    individuals: list[str]

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels: the individual ids, or both ids where those repeat."""
        individuals = _as_pandas_reads(self.individuals)
        if individuals.is_unique:
            return individuals
        levels = [_as_pandas_reads(self.families), individuals]
        return pd.MultiIndex.from_arrays(levels, names=["FID", "IID"])

    def take(self, rows: Ints) -> "People":
        """Keep some."""
        return People([self.families[i] for i in rows], [self.individuals[i] for i in rows])

    def find(self, labels: pd.Index, argument: str) -> Ints:
        """Give each person's place among some labels, or -1."""
        if labels.nlevels > 2:
            raise DataError(f"The index of {argument} has {labels.nlevels} levels. {_HOW}")
        if labels.nlevels == 2 and str(labels.names[0]).upper().lstrip("#") == "IID":
            labels = labels.swaplevel()
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        own = [self.families, self.individuals][-len(levels) :]
        # Leading zeros count, unless they were lost from numbers, or nobody is found with them.
        for loose in (False, True):
            is_number = [loose or pd.api.types.is_numeric_dtype(level) for level in levels]
            places = _places(_keys(own, is_number), _keys(levels, is_number), argument)
            if (places >= 0).any():
                return places
        if len(levels) == 2 and self.index.nlevels == 1:
            return self.find(levels[1], argument)  # many tools write 0 for every family
        raise DataError(
            f"No label of {argument}, such as {labels[:1].tolist()}, is the id of a person in the "
            f"genotype files, such as {self.index[:1].tolist()}. {_HOW}"
        )

    def align(self, values: Any, argument: str, *, report: bool = False) -> Any:
        """Give a Series or DataFrame a row for each person, missing if it has none.

        Other values come back as they are. With `report`, people on one side alone are counted.
        """
        if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(self.index):
            return values
        labels = values.index
        # Row numbers from 0 would match ids from 1, each to the wrong person.
        is_numbered = labels.names == [None] and labels.dtype.kind in "iu" and 0 in labels
        if is_numbered and "0" not in _keys([self.individuals], [True]):
            raise DataError(f"The index of {argument} holds row numbers, not ids. {_HOW}")
        places = self.find(labels, argument)
        count = int(np.sum(places >= 0))
        if report and count < max(len(labels), len(places)):
            warn(
                f"{count:,} people are in both {argument} and the genotype files. Left out are "
                f"{len(labels) - count:,} who are only in {argument}, and {len(places) - count:,} "
                "who are only in the files.",
                MissingDataWarning,
            )
        return values.reset_index(drop=True).reindex(places).set_axis(self.index)


def _as_pandas_reads(ids: list[str]) -> pd.Index:
    index = pd.Index(ids)
    return index.astype("int64") if index.str.fullmatch(r"0|[1-9]\d{0,17}").all() else index


def _keys(levels: list[Any], is_number: list[bool]) -> pd.Index:
    """Spell each row's ids as one text. An id cannot hold a space."""
    texts = [
        pd.Series(level, dtype=object).map(str).str.replace(r"^0*(\d+)(\.0)?$", r"\1", regex=True)
        if number
        else pd.Series(level, dtype=object).map(str)
        for level, number in zip(levels, is_number, strict=True)
    ]
    return pd.Index(texts[0] if len(texts) == 1 else texts[0] + " " + texts[1])


def _places(own: pd.Index, given: pd.Index, argument: str) -> Ints:
    shared = own.duplicated() & own.isin(given)
    if shared.any():
        raise DataError(
            f"The id {own[shared][0]!r} of {argument} fits more than one person in the genotype "
            "files. Index it by (FID, IID), and read ids with leading zeros as text: dtype=str."
        )
    known = np.flatnonzero(given.isin(own))
    if given[known].has_duplicates:
        repeated = given[known][given[known].duplicated()][0]
        raise DataError(f"{argument} has more than one row for the person {repeated!r}.")
    return np.append(known, -1)[given[known].get_indexer(own)]
