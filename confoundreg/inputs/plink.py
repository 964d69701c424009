"""PLINK's .bed, .bim and .fam files as a table of people by markers."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from confoundreg.exceptions import DataError
from confoundreg.matrix.calls import HEADER, BedFile, Calls, bytes_per_marker

_PROBED = 1000  # markers; a person who is there has a nonzero call in nearly any few
_REWRITE = "PLINK's --make-bed writes a matching set of files."


class Genotypes(NamedTuple):
    """The calls, with the labels of their rows and columns."""

    calls: Calls
    people: pd.Index
    markers: list[Hashable]


def is_bed(data: object) -> bool:
    """Tell whether data are the path of a .bed file, or bed-reader's ``open_bed``."""
    if isinstance(data, str | os.PathLike):
        return Path(data).suffix.lower() == ".bed"
    return any(kind.__name__ == "open_bed" for kind in type(data).__mro__)


def _opened(data: Any) -> Any:
    if not isinstance(data, str | os.PathLike):
        return data
    try:
        from bed_reader import open_bed
    except ImportError:
        raise ImportError(
            "Reading a .bed file needs bed-reader: pip install 'confoundreg[genetics]'."
        ) from None
    return open_bed(Path(data), skip_format_check=True)


def _check_header(path: Path) -> None:
    with open(path, "rb") as file:
        header = file.read(len(HEADER))
    if header == HEADER[:2] + b"\0":
        raise DataError(f"{path} is in PLINK's old order, person by person. {_REWRITE}")
    if header != HEADER:
        raise DataError(f"{path} is not a PLINK .bed file: it does not start as those do.")


def _check_size(path: Path, n_people: int, n_markers: int) -> None:
    size = path.stat().st_size
    expected = len(HEADER) + n_markers * bytes_per_marker(n_people)
    if size != expected:
        fault = "cut short, or belongs" if size < expected else "too long, and so belongs"
        raise DataError(
            f"{path} has {size:,} bytes, but the {n_people:,} people of its .fam file and the "
            f"{n_markers:,} markers of its .bim file take {expected:,}. It is {fault} with other "
            f"files. {_REWRITE}"
        )


def _check_padding(path: Path, calls: Calls) -> None:
    """Notice a .fam file that lacks up to three people, which the size cannot show."""
    used = calls.n_people % 4
    # Writers fill the rest of a marker's last byte with zeros.
    if used and (calls.as_bytes()[:_PROBED, -1] >> 2 * used).any():
        raise DataError(
            f"{path} has calls for more people than the {calls.n_people:,} of its .fam file. "
            f"{_REWRITE}"
        )


def _marker_names(bed: Any) -> list[Hashable]:
    """Give the names, with the position added to any that repeats, as "." does."""
    names = pd.Series(bed.sid.tolist(), dtype=object)
    repeated = names.duplicated(keep=False).to_numpy()
    if repeated.any():
        places = zip(bed.chromosome[repeated], bed.bp_position[repeated], strict=True)
        names[repeated] += [f"@{chromosome}:{position}" for chromosome, position in places]
        earlier = names.groupby(names).cumcount()
        names[earlier > 0] += [f"#{count + 1}" for count in earlier[earlier > 0]]
    return names.tolist()


def _people(bed: Any) -> pd.Index:
    """Give the individual ids, as integers if that is how pandas would read them."""
    ids = pd.Index(bed.iid.tolist())
    return ids.astype("int64") if ids.str.fullmatch(r"0|[1-9]\d{0,17}").all() else ids


def read_genotypes(data: Any) -> Genotypes:
    """Check a set of files, and read all but the calls."""
    bed = _opened(data)
    path = getattr(bed, "location", None) or bed.filepath
    if not isinstance(path, Path):
        raise DataError("A .bed file must be on a disk, since it is read many times. Download it.")
    _check_header(path)
    try:
        people = _people(bed)
        markers = _marker_names(bed)
    except (ValueError, IndexError, TypeError) as error:
        raise DataError(f"The .fam or .bim file of {path} cannot be read: {error}") from None
    _check_size(path, len(people), len(markers))
    file = BedFile.at(path, (len(markers), bytes_per_marker(len(people))))
    calls = Calls(file, len(people), bool(bed.count_A1))
    _check_padding(path, calls)
    return Genotypes(calls, people, markers)
