"""Finding, reading and checking one set of PLINK's .bed, .bim and .fam files."""

import csv
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from confoundreg.exceptions import DataError
from confoundreg.linalg.calls import HEADER, BedFile, bytes_per_marker

_PROBED = 1000  # markers; a person who is there has a nonzero call in nearly any few
_REWRITE = "PLINK's --make-bed writes a matching set of files."
# The option with which PLINK 2 reads each other format.
_CONVERTED = {
    ".pgen": "--pfile {stem}",
    ".vcf": "--vcf {path}",
    ".vcf.gz": "--vcf {path}",
    ".bcf": "--bcf {path}",
    ".bgen": "--bgen {path} ref-first --sample {stem}.sample",
    ".ped": "--pedmap {stem}",
}


class Fileset(NamedTuple):
    """A .bed file, with its people's FID and IID, and what the .bim file says of its markers."""

    file: BedFile
    people: pd.DataFrame
    markers: pd.DataFrame
    counts_first: bool


def _is_opened(source: object) -> bool:
    return any(kind.__name__ == "open_bed" for kind in type(source).__mro__)


def names_genotypes(source: object) -> bool:
    """Tell whether this is bed-reader's ``open_bed``, or the path or prefix of a genotype file."""
    if not isinstance(source, str | os.PathLike):
        return _is_opened(source)
    text = str(source)
    return any(
        text.lower().endswith(end) or os.path.isfile(text + end) for end in (".bed", *_CONVERTED)
    )


def _bed_path(source: str | os.PathLike[str]) -> Path:
    text = os.path.expanduser(source)
    if text.lower().endswith(".bed"):
        return Path(text)
    for end, option in _CONVERTED.items():
        is_prefix = os.path.isfile(text + end) and not os.path.isfile(text + ".bed")
        if is_prefix or text.lower().endswith(end):
            stem = text if is_prefix else text[: -len(end)]
            raise DataError(
                f"{stem + end} is not a .bed file. Convert it with: plink2 "
                f"{option.format(stem=stem, path=stem + end)} --make-bed --out {stem}"
            )
    return Path(text + ".bed")


def _check_header(path: Path) -> None:
    with open(path, "rb") as file:
        header = file.read(len(HEADER))
    if header == HEADER[:2] + b"\0":
        raise DataError(f"{path} is in PLINK's old order, person by person. {_REWRITE}")
    if header != HEADER:
        raise DataError(f"{path} is not a PLINK .bed file: it does not start as those do.")


def _checked_file(path: Path, n_people: int, n_markers: int) -> BedFile:
    size = path.stat().st_size
    expected = len(HEADER) + n_markers * bytes_per_marker(n_people)
    if size != expected:
        fault = "cut short, or belongs" if size < expected else "too long, and so belongs"
        raise DataError(
            f"{path} has {size:,} bytes, but the {n_people:,} people of its .fam file and the "
            f"{n_markers:,} markers of its .bim file take {expected:,}. It is {fault} with other "
            f"files. {_REWRITE}"
        )
    file = BedFile.at(path, (n_markers, bytes_per_marker(n_people)))
    # The size cannot show that a .fam file lacks up to three people. But writers fill the rest of
    # a marker's last byte with zeros.
    used = n_people % 4
    if used and (file.mapped()[:_PROBED, -1] >> 2 * used).any():
        raise DataError(
            f"{path} has calls for more people than the {n_people:,} of its .fam file. {_REWRITE}"
        )
    return file


def _read_fields(path: Path, counts: range, wanted: str) -> pd.DataFrame:
    """Read lines of text fields, which any white space separates."""
    problem = f"{path} cannot be read: every line must have {wanted}."
    try:
        fields = pd.read_csv(
            path,
            sep=r"\s+",
            header=None,
            dtype=object,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            encoding_errors="replace",
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        raise DataError(problem) from None
    short = np.flatnonzero(fields.iloc[:, -1].fillna("") == "")
    if fields.shape[1] not in counts or len(short):
        raise DataError(f"{problem} See line {short[0] + 1 if len(short) else 1}.")
    return fields


def _read_bim(path: Path) -> list[Any]:
    wanted = "a chromosome, a name, centimorgans if any, a position and two alleles"
    fields = _read_fields(path, range(5, 7), wanted)
    positions = pd.to_numeric(fields.iloc[:, -3], errors="coerce")
    if positions.isna().any():
        line = positions.isna().to_numpy().argmax() + 1
        raise DataError(f"{path} cannot be read: the position in line {line} is no number.")
    return [fields[1], fields[0], positions, fields.iloc[:, -2], fields.iloc[:, -1]]


def read_fileset(source: Any) -> Fileset:
    """Check a set of files, and read all but the calls."""
    if _is_opened(source):
        path = getattr(source, "location", None) or source.filepath
        if not isinstance(path, Path):
            raise DataError("A .bed file must be on a disk, since it is read many times.")
        _check_header(path)
        ids = [source.fid, source.iid]
        fields = [source.sid, source.chromosome, source.bp_position]
        fields += [source.allele_1, source.allele_2]
    elif isinstance(source, str | os.PathLike):
        path = _bed_path(source)
        _check_header(path)
        fam = _read_fields(path.with_suffix(".fam"), range(5, 2**31), "ids, parents and sex")
        ids = [fam[0], fam[1]]
        fields = _read_bim(path.with_suffix(".bim"))
    else:
        raise TypeError(f"A genotype file is given by its path, not a {type(source).__name__}.")
    counts_first = bool(getattr(source, "count_A1", True))
    alleles = ["allele", "other_allele"] if counts_first else ["other_allele", "allele"]
    columns = zip(["name", "chromosome", "position", *alleles], fields, strict=True)
    markers = pd.DataFrame(dict(columns), dtype=object).astype({"position": np.int64})
    people = pd.DataFrame({"FID": ids[0], "IID": ids[1]}, dtype=object)
    return Fileset(_checked_file(path, len(people), len(markers)), people, markers, counts_first)
