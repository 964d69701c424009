"""Finding, fetching and checking the Stanford HIV files.

A server may send an error page as a success, or stop early without having stated a length. So
a file is judged by its content, both on arrival and whenever it is read from the cache.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from confoundreg.datasets.download import cache_directory, download
from confoundreg.exceptions import DataError, DownloadError

_POSITION_AND_RESIDUES = re.compile(r"(\d+)((?:[\s,]+(?:[A-Zid]|ins|del))*)")


@dataclass(frozen=True)
class _Published:
    """The extent of a drug class's two files, which have not changed since 2006."""

    columns: int
    isolates: int
    first_position: int
    last_position: int


_PUBLISHED = {
    "NRTI": _Published(columns=249, isolates=639, first_position=41, last_position=228),
    "NNRTI": _Published(columns=246, isolates=747, first_position=100, last_position=238),
    "PI": _Published(columns=109, isolates=848, first_position=10, last_position=95),
}


def _lines(path: Path) -> list[str]:
    text = path.read_text(encoding="utf-8-sig")
    lines = [line for line in text.splitlines() if line.strip()]
    if not lines:
        raise ValueError("it is empty")
    return lines


def _read_genotypes(path: Path) -> pd.DataFrame:
    lines = _lines(path)
    table = pd.read_csv(path, sep="\t", dtype=str)
    if "P1" not in table:
        raise ValueError("it has no column 'P1'")
    # pandas would fill a short row with gaps.
    if table.empty or lines[-1].count("\t") < lines[0].count("\t"):
        raise ValueError("it is cut short")
    return table


def _read_mutation_list(path: Path) -> dict[int, str]:
    """Return the residues at each position."""
    residues = {}
    for line in _lines(path):
        match = _POSITION_AND_RESIDUES.fullmatch(line.strip())
        if match is None:
            raise ValueError(f"{line[:40]!r} is not a position and its residues")
        residues[int(match[1])] = match[2]
    return residues


def _check_genotypes(path: Path, published: _Published) -> None:
    table = _read_genotypes(path)
    lacks_rows = table.shape[1] == published.columns and len(table) < published.isolates
    if lacks_rows or pd.isna(table.iloc[-1, -1]):
        raise ValueError(f"it is cut short, at isolate {len(table)} of {published.isolates}")


def _check_mutation_list(path: Path, published: _Published) -> None:
    residues = _read_mutation_list(path)
    lacks_rows = published.first_position in residues and published.last_position not in residues
    if lacks_rows or not all(residues.values()):
        raise ValueError("it is cut short")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Report a failure to read a file as that file's fault."""
    try:
        yield
    except (ValueError, KeyError) as error:
        raise DataError(
            f"{path} is not the expected HIV file ({error}). Replace it, or delete it to have it "
            "downloaded again."
        ) from error


def _locate(
    name: str, folder: Path, urls: list[str], check: Callable[[Path], None], timeout: float
) -> Path:
    """Return the user's own file, which may be a subset, or else a whole one in the cache."""
    cached = cache_directory() / name
    if (folder / name).exists() and (folder / name).resolve() != cached.resolve():
        return folder / name
    if cached.exists():
        with _blaming(cached):
            check(cached)
    else:
        # A folder of the user's may be read-only or shared, so downloads go to the cache.
        download(urls, cached, check, timeout)
    return cached


def read_files(
    drug: str,
    drug_class: str,
    data_home: str | os.PathLike[str] | None,
    base_urls: Sequence[str],
    timeout: float,
) -> tuple[pd.DataFrame, list[int]]:
    """Return the isolates, with `drug` as numbers, and the treatment-selected positions."""
    folder = cache_directory() if data_home is None else Path(data_home).expanduser()
    files = [
        (f"{drug_class}_DATA.txt", f"DATA/{drug_class}_DATA.txt", _check_genotypes),
        (f"{drug_class}_TSM.txt", f"MUTATIONLISTS/NP_TSM/{drug_class}", _check_mutation_list),
    ]
    paths = []
    try:
        for name, address, check in files:
            urls = [base + address for base in base_urls]
            check_whole = partial(check, published=_PUBLISHED[drug_class])
            paths.append(_locate(name, folder, urls, check_whole, timeout))
    except DownloadError as error:
        steps = "".join(
            f"\n  {base_urls[0]}{address} as {folder / name}"
            for name, address, _ in files
            if not (folder / name).exists()
        )
        raise DownloadError(f"{error}\nTo work offline, save:{steps}") from error

    genotypes, mutation_list = paths
    with _blaming(genotypes):
        table = _read_genotypes(genotypes).astype({drug: float})
    with _blaming(mutation_list):
        positions = sorted(_read_mutation_list(mutation_list))
    return table, positions
