"""The HIV-1 drug resistance data of Rhee et al. (2006).

A server may send an error page as a success, or stop early without having stated a length. So
a file is judged by its checksum, both on arrival and whenever it is read from the cache.
"""

import hashlib
import os
import re
import string
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from confoundreg._util.validation import check_choice
from confoundreg.datasets.download import cache_directory, download
from confoundreg.exceptions import DataError, DownloadError

HIV_DRUGS = {
    **dict.fromkeys(["3TC", "ABC", "AZT", "D4T", "DDI", "TDF"], "NRTI"),
    **dict.fromkeys(["DLV", "EFV", "NVP"], "NNRTI"),
    **dict.fromkeys(["APV", "ATV", "IDV", "LPV", "NFV", "RTV", "SQV"], "PI"),
}
BASE_URLS = (
    "https://hivdb.stanford.edu/_wrapper/pages/published_analysis/genophenoPNAS2006/",
    "https://hivdb.stanford.edu/pages/published_analysis/genophenoPNAS2006/",
)
_LETTERS = string.ascii_uppercase + "id"  # amino acids, insertion, deletion


@dataclass(frozen=True)
class HIVData:
    """One drug's prepared data.

    Attributes
    ----------
    data : DataFrame
        ``y``, the log fold resistance, then one 0/1 column per mutation, named like ``P184.V``.
    tsm_positions : list of int
        Positions of the treatment-selected mutations of Rhee et al. (2005).
    drug, drug_class : str

    Examples
    --------
    >>> import confoundreg as cr
    >>> hiv = cr.datasets.load_hiv("3TC")  # doctest: +SKIP
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", hiv.data).fit()  # doctest: +SKIP
    """

    data: pd.DataFrame
    tsm_positions: list[int]
    drug: str
    drug_class: str

    def count_positions(self, mutations: list[str] | pd.Index) -> tuple[int, int]:
        """Count the distinct positions of some mutations that are, and are not, in the TSM list.

        Raises
        ------
        ValueError
            If a name is not of the form ``P184.V``.

        Examples
        --------
        >>> import pandas as pd
        >>> import confoundreg as cr
        >>> hiv = cr.datasets.HIVData(pd.DataFrame(), [41, 184], "3TC", "NRTI")
        >>> hiv.count_positions(["P184.V", "P184.I", "P35.T"])
        (1, 1)
        """
        positions = {int(name[1:].partition(".")[0]) for name in mutations}
        listed = len(positions.intersection(self.tsm_positions))
        return listed, len(positions) - listed


def _distinct_columns(design: pd.DataFrame) -> pd.DataFrame:
    """Drop all-zero columns and later duplicates."""
    values = design.to_numpy(bool)
    patterns = pd.Index([bits.tobytes() for bits in np.packbits(values.T, axis=1)])
    return design.loc[:, values.any(axis=0) & ~patterns.duplicated()]


def _mutations(table: pd.DataFrame) -> pd.DataFrame:
    """Code the readable rows as one indicator per letter and position."""
    cells = table.filter(regex=r"^P\d+$")
    codes, values = pd.factorize(cells.fillna("").to_numpy(dtype=object).ravel())
    # Few cells differ, so each distinct one is read once.
    codes = codes.reshape(cells.shape)
    values = pd.Series(values, dtype=object)
    readable = values.str.fullmatch(r"\.|-|[A-Zid]+").to_numpy(bool)[codes].all(axis=1)
    blocks = [values.str.contains(letter).to_numpy(bool)[codes[readable]] for letter in _LETTERS]
    names = [f"{position}.{letter}" for letter in _LETTERS for position in cells.columns]
    return _distinct_columns(pd.DataFrame(np.hstack(blocks), table.index[readable], names))


def load_hiv(
    drug: str, data_home: str | os.PathLike[str] | None = None, *, timeout: float = 30.0
) -> HIVData:
    """Load one drug's resistance data, prepared as in Sun, Ma and Xia (2024).

    Parameters
    ----------
    drug : str
        One of the paper's nine (3TC, ABC, AZT, D4T, DDI, TDF, DLV, EFV, NVP), or a protease
        inhibitor (APV, ATV, IDV, LPV, NFV, RTV, SQV).
    data_home : path, optional
        A folder with ``<class>_DATA.txt`` and ``<class>_TSM.txt``, where the class is NRTI, NNRTI
        or PI. Missing files are downloaded to ``$CONFOUNDREG_DATA``, or else to ``confoundreg``
        in the user's cache folder.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    HIVData

    Raises
    ------
    OptionError
        If `drug` is unknown.
    DataError
        If a file is malformed.
    DownloadError
        If a missing file cannot be downloaded.

    References
    ----------
    Rhee et al. (2006), PNAS 103(46), and Rhee et al. (2005), J. Infect. Dis. 192(3). The data
    belong to the Stanford HIV Drug Resistance Database.

    Examples
    --------
    >>> import confoundreg as cr
    >>> cr.datasets.load_hiv("3TC").drug_class  # doctest: +SKIP
    'NRTI'
    """
    drug = check_choice("drug", drug.upper() if isinstance(drug, str) else drug, HIV_DRUGS)
    table, positions = read_files(drug, HIV_DRUGS[drug], data_home, BASE_URLS, timeout)
    design = _mutations(table)
    y = np.log(table.loc[design.index, drug].dropna()).rename("y")
    data = pd.concat([y, _distinct_columns(design.loc[y.index]).astype(np.int64)], axis=1)
    return HIVData(data.reset_index(drop=True), positions, drug, HIV_DRUGS[drug])


_POSITION_AND_RESIDUES = re.compile(r"(\d+)((?:[\s,]+(?:[A-Zid]|ins|del))*)")
# SHA-256 of each file's words, joined by spaces, so that line endings make no difference.
CHECKSUMS = {
    "NNRTI_DATA.txt": "51807758b4862b9555ab04ba499af20d206634e61eb41b04c2b180d66da0edf9",
    "NNRTI_TSM.txt": "e531c95c60764f1c22a43347d5b8f9f6a54c1056410ec8e20e77959334a1ef67",
    "NRTI_DATA.txt": "401cabf9f582f68148e2b84349c9e50ca4ae1ededcb8c3bc43de9c46be204967",
    "NRTI_TSM.txt": "78bc29cb89fa27da7db0d610923f912a13a79bb54e5261660ba9ea81798750d3",
    "PI_DATA.txt": "a0c30ebc1bb8d5ad188f9c8711829cd2aeec6ae71b68dbb09d780ada0331d932",
    "PI_TSM.txt": "2a12e56ca2543dbc9793b0ccfe0d396508c2e9a2a25e6a60247dda772ca36df7",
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


def _check(name: str, path: Path) -> None:
    if hashlib.sha256(b" ".join(path.read_bytes().split())).hexdigest() != CHECKSUMS[name]:
        raise ValueError("its checksum is not that of the published file")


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


def _locate(name: str, folder: Path, urls: list[str], timeout: float) -> Path:
    """Return the user's own file, which may be a subset, or else a whole one in the cache."""
    cached = cache_directory() / name
    if (folder / name).exists() and (folder / name).resolve() != cached.resolve():
        return folder / name
    if cached.exists():
        with _blaming(cached):
            _check(name, cached)
    else:
        # A folder of the user's may be read-only or shared, so downloads go to the cache.
        download(urls, cached, partial(_check, name), timeout)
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
        (f"{drug_class}_DATA.txt", f"DATA/{drug_class}_DATA.txt"),
        (f"{drug_class}_TSM.txt", f"MUTATIONLISTS/NP_TSM/{drug_class}"),
    ]
    paths = []
    try:
        for name, address in files:
            urls = [base + address for base in base_urls]
            paths.append(_locate(name, folder, urls, timeout))
    except DownloadError as error:
        steps = "".join(
            f"\n  {base_urls[0]}{address} as {folder / name}"
            for name, address in files
            if not (folder / name).exists()
        )
        raise DownloadError(f"{error}\nTo work offline, save:{steps}") from error

    genotypes, mutation_list = paths
    with _blaming(genotypes):
        table = _read_genotypes(genotypes).astype({drug: float})
    with _blaming(mutation_list):
        positions = sorted(_read_mutation_list(mutation_list))
    return table, positions
