"""Genotype files as one design: opened, filtered, and matched to the markers of a fit."""

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._messages import warn
from confoundreg._util.typing import Bools, Ints
from confoundreg.data.inputs.people import People
from confoundreg.data.inputs.plink import Fileset, names_genotypes, read_fileset
from confoundreg.exceptions import DataError, MissingDataWarning, OptionError, quote_names
from confoundreg.linalg.calls import Calls
from confoundreg.linalg.compact import CompactMatrix
from confoundreg.linalg.operations import count_calls

Source = str | os.PathLike[str]
_OTHER_STRAND = {"A": "T", "C": "G", "G": "C", "T": "A"}


class Genotypes:
    """PLINK's .bed files as one design of people by markers. No call is copied.

    The filters apply in the order of PLINK's: people, markers, missing calls, frequency.

    Parameters
    ----------
    files : path or list of paths
        A .bed file, or its prefix, with its .bim and .fam files beside it. A list, such as one
        file for each chromosome, gives all their markers for the people who are in every file.
    people : list or Index, optional
        The people to keep: individual ids, or (FID, IID) pairs.
    markers : list of str, optional
        The names of the markers to keep.
    max_missing : float, optional
        The largest share of missing calls that a marker may have, as PLINK's ``--geno``.
    min_maf : float, optional
        The least minor allele frequency, as PLINK's ``--maf``, but among all the people kept.

    Attributes
    ----------
    removed : Series
        How many people or markers each filter removed.

    Raises
    ------
    DataError
        If a file is damaged or of another format, or the filters leave nothing.
    OptionError
        If a filter is out of range.

    Examples
    --------
    >>> import confoundreg as cr
    >>> files = [f"chr{number}" for number in range(1, 23)]
    >>> genotypes = cr.Genotypes(files, min_maf=0.01, max_missing=0.05)  # doctest: +SKIP
    >>> model = cr.ConfoundedOLS(trait, genotypes, missing="mean")  # doctest: +SKIP
    """

    def __init__(
        self,
        files: Source | Iterable[Source],
        *,
        people: Iterable[Any] | None = None,
        markers: Iterable[str] | None = None,
        max_missing: float | None = None,
        min_maf: float | None = None,
    ) -> None:
        for name, value, most in (("max_missing", max_missing, 1), ("min_maf", min_maf, 0.5)):
            if value is not None and not (isinstance(value, int | float) and 0 <= value <= most):
                raise OptionError(f"{name} must be a number from 0 to {most}, not {value!r}.")
        is_list = isinstance(files, Iterable) and not isinstance(files, str)
        sets = [read_fileset(one) for one in (files if is_list else [files])]  # type: ignore[union-attr]
        paths = pd.Index([str(one.file.path) for one in sets])
        if not sets or paths.has_duplicates:
            raise DataError(f"Give each genotype file once, not {quote_names(paths) or 'none'}.")
        self._people, self._calls, n_absent = _side_by_side(sets)
        self._markers = _named(pd.concat([one.markers for one in sets], ignore_index=True))
        self.removed = pd.Series(dtype=np.int64, name="removed")
        if n_absent:
            self.removed["people not in every file"] = n_absent
        if people is not None:
            rows = np.flatnonzero(self._people.find(_labels(people).unique(), "people") >= 0)
            self.removed["people"] = self.shape[0] - len(rows)
            self._people, self._calls = self._people.take(rows), self._calls.take_rows(rows)
        if markers is not None:
            self._filter("markers", self._markers.index.isin(_labels(markers)))
        if max_missing is not None:
            self._filter("max_missing", self.markers["missing_rate"].to_numpy() <= max_missing)
        if min_maf is not None:
            frequency = self.markers["frequency"].to_numpy()
            self._filter("min_maf", np.minimum(frequency, 1 - frequency).round(12) >= min_maf)

    def _filter(self, name: str, keep: Bools) -> None:
        if not keep.any():
            raise DataError(f"The filter {name} leaves none of the {len(keep):,} markers.")
        self.removed[name] = np.sum(~keep)
        self._markers = self._markers[keep]
        self._calls = self._calls.take_columns(np.flatnonzero(keep))

    def __repr__(self) -> str:
        counts = ", ".join(f"{name} {count:,}" for name, count in self.removed.items())
        removed = f". Removed by {counts}" if counts else ""
        return f"<Genotypes: {self.shape[0]:,} people, {self.shape[1]:,} markers{removed}>"

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of people and markers."""
        return self._calls.shape

    @property
    def people(self) -> pd.Index:
        """The individual ids, or (FID, IID) where those repeat."""
        return self._people.index

    @property
    def markers(self) -> pd.DataFrame:
        """Each marker's chromosome, position, alleles, frequency and rate of missing calls.

        ``allele`` is the one that is counted: the first of the .bim file. A name that repeats,
        as "." does, has its position added.
        """
        if "frequency" not in self._markers:
            self._markers = describe_markers(self)
        return self._markers.copy()


def as_genotypes(data: object) -> Genotypes | None:
    """Open data that name genotype files."""
    if isinstance(data, Genotypes):
        return data
    is_list = isinstance(data, list | tuple) and len(data) > 0
    return Genotypes(data) if names_genotypes(data[0] if is_list else data) else None  # type: ignore[arg-type,index]


def contents(genotypes: Genotypes) -> tuple[CompactMatrix, People, list[Any]]:
    """Give the calls, the people of their rows and the names of their columns."""
    return genotypes._calls, genotypes._people, genotypes._markers.index.tolist()


def describe_markers(genotypes: Genotypes, rows: Ints | None = None) -> pd.DataFrame:
    """Give `Genotypes.markers` among some of the people."""
    calls = genotypes._calls if rows is None else genotypes._calls.take_rows(rows)
    _, ones, twos, n_missing = count_calls(calls)
    with np.errstate(invalid="ignore"):
        frequency = (ones / 2 + twos) / (len(calls) - n_missing)
    return genotypes._markers.assign(frequency=frequency, missing_rate=n_missing / len(calls))


def _labels(given: Iterable[Any]) -> pd.Index:
    if isinstance(given, pd.DataFrame):
        return given.set_index(list(given)).index
    return (
        given
        if isinstance(given, pd.Index)
        else pd.Index([given] if isinstance(given, str) else list(given))
    )


def _side_by_side(sets: Sequence[Fileset]) -> tuple[People, CompactMatrix, int]:
    """Join files on the people whom they all have. Count the others."""
    matrices = []
    ids = []
    for _, run in groupby(sets, lambda one: (one.people.to_numpy().tolist(), one.counts_first)):
        first, *others = run
        files = tuple(one.file for one in (first, *others))
        matrices.append(CompactMatrix.of(Calls(files, len(first.people), first.counts_first)))
        ids.append(pd.MultiIndex.from_frame(first.people))
    people = People(*sets[0].people.to_numpy().T.tolist())
    if len(matrices) == 1:
        return people, matrices[0], 0
    if any(own.has_duplicates for own in ids):
        raise DataError(
            "The .fam files differ, and one repeats a person, so they cannot be joined."
        )
    places = np.array([own.get_indexer(ids[0]) for own in ids])
    rows = np.flatnonzero((places >= 0).all(axis=0))
    if not len(rows):
        raise DataError(
            "No person is in every .fam file. The files must hold other markers of the same people."
        )
    matrices = [one.take_rows(own[rows]) for one, own in zip(matrices, places, strict=True)]
    calls = CompactMatrix.hstack(matrices)
    return people.take(rows), calls, len(ids[0].append(ids[1:]).unique()) - len(rows)


def _named(markers: pd.DataFrame) -> pd.DataFrame:
    """Index the markers by name, with the position added to any name that repeats."""
    names = markers["name"].copy()
    repeated = markers[names.duplicated(keep=False)]
    if len(repeated):
        names[repeated.index] += "@" + repeated["chromosome"] + ":" + repeated["position"].map(str)
        earlier = names.groupby(names).cumcount()
        names[earlier > 0] += "#" + (earlier[earlier > 0] + 1).map(str)
    columns = ["chromosome", "position", "allele", "other_allele"]
    return markers[columns].set_axis(pd.Index(names.tolist()))


def as_in_fit(genotypes: Genotypes, fitted: pd.DataFrame) -> Genotypes:
    """Give new people's genotypes the `fitted` markers, each counting the allele that it did.

    A marker that cannot be matched gets its mean in the fit.
    """
    places = genotypes._markers.index.get_indexer(fitted.index)
    new = genotypes._markers[["allele", "other_allele"]].reindex(fitted.index)
    old = fitted[["allele", "other_allele"]]
    old, new = (one.fillna("").map(str.upper) for one in (old, new))
    turned = old.map(_OTHER_STRAND.get).to_numpy()
    old, new = old.to_numpy(), new.to_numpy()

    def agrees(alleles: np.ndarray) -> Bools:
        # PLINK writes 0 or . for an allele that nobody has.
        unseen = np.isin(new, ["0", "."]) | np.isin(alleles, ["0", "."])
        equal = new == alleles
        return (equal | unseen).all(axis=1) & equal.any(axis=1)

    by_letter = agrees(old) | agrees(old[:, ::-1])
    same = agrees(old) | (~by_letter & agrees(turned))
    swapped = ~same & (by_letter | agrees(turned[:, ::-1]))
    # The other strand turns A/T into T/A, and C/G into G/C, just as a swap does.
    doubtful = by_letter & (turned[:, 0] == old[:, 1]) & (swapped | (same & ~by_letter)).any()
    strands_differ = ((same | swapped) & ~by_letter).any()
    lost = ~(same | swapped) | (doubtful & strands_differ)
    if lost.all():
        raise DataError(
            f"None of the fit's markers, such as {fitted.index[0]!r}, is in the new files with the "
            "same alleles."
        )
    kinds = {
        "are not in the new files, and are taken at their means": places < 0,
        "have other alleles, and are taken at their means": (places >= 0) & ~(same | swapped),
        "are A/T or C/G, whose strand cannot be told, and are taken "
        + ("at their means" if strands_differ else "to be on the same one"): doubtful,
    }
    for what, marks in kinds.items():
        if marks.any():
            count = f"{marks.sum():,} of the fit's {len(marks):,} markers"
            warn(f"{count} {what}: {quote_names(fitted.index[marks])}.", MissingDataWarning)

    calls = genotypes._calls
    other = [replace(part, values=part.values.other_allele()) for part in calls.parts]  # type: ignore[union-attr]
    means = np.nan_to_num(2 * fitted["frequency"].to_numpy()[lost])
    columns = [np.flatnonzero(marks) for marks in (same & ~lost, swapped & ~lost, lost)]
    matrices = [
        calls.take_columns(places[columns[0]]),
        replace(calls, parts=tuple(other)).take_columns(places[columns[1]]),
        CompactMatrix.of(np.broadcast_to(means, (len(calls), len(means)))),
    ]
    matched = copy.copy(genotypes)
    matched._calls, matched._markers = CompactMatrix.join(matrices, columns), fitted
    return matched
