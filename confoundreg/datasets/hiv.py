"""The HIV-1 drug resistance data of Rhee et al. (2006)."""

import os
import string
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from confoundreg._validation import check_choice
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
    """

    data: pd.DataFrame
    tsm_positions: list[int]
    drug: str
    drug_class: str

    def count_positions(self, mutations: list[str] | pd.Index) -> tuple[int, int]:
        """Count the distinct positions of some mutations that are, and are not, in the TSM list."""
        positions = {int(name[1:].partition(".")[0]) for name in mutations}
        listed = len(positions.intersection(self.tsm_positions))
        return listed, len(positions) - listed


def _read_genotypes(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, sep="\t", dtype=str)
    if "P1" not in table:
        raise ValueError("it has no column 'P1'")
    return table


def _read_positions(path: Path) -> list[int]:
    lines = path.read_text(encoding="utf-8-sig").splitlines()
    positions = {int(line.split()[0]) for line in lines if line.strip()}
    if not positions:
        raise ValueError("it is empty")
    return sorted(positions)


def _locate(drug_class: str, folder: Path, timeout: float) -> list[Path]:
    """Return the two files of a drug class, after downloading any that are missing."""
    files = [
        (f"{drug_class}_DATA.txt", f"DATA/{drug_class}_DATA.txt", _read_genotypes),
        (f"{drug_class}_TSM.txt", f"MUTATIONLISTS/NP_TSM/{drug_class}", _read_positions),
    ]
    paths = []
    for name, address, reader in files:
        # A folder of the user's may be read-only or shared, so downloads go to the cache.
        path = folder / name if (folder / name).exists() else cache_directory() / name
        if not path.exists():
            try:
                download([base + address for base in BASE_URLS], path, reader, timeout)
            except DownloadError as error:
                steps = "".join(
                    f"\n  {BASE_URLS[0]}{remote} as {folder / local}"
                    for local, remote, _ in files
                    if not (folder / local).exists()
                )
                raise DownloadError(f"{error}\nTo work offline, save:{steps}") from error
        paths.append(path)
    return paths


def _distinct_columns(design: pd.DataFrame) -> pd.DataFrame:
    """Drop all-zero columns and later duplicates."""
    values = design.to_numpy()
    patterns = pd.Index([bits.tobytes() for bits in np.packbits(values.T, axis=1)])
    return design.loc[:, values.any(axis=0) & ~patterns.duplicated()]


def _mutations(table: pd.DataFrame) -> pd.DataFrame:
    """Code the readable rows as one indicator per letter and position."""
    cells = table.filter(regex=r"^P\d+$")
    codes, values = pd.factorize(cells.fillna("").to_numpy(dtype=object).ravel())
    codes, values = codes.reshape(cells.shape), pd.Series(values, dtype=object)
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

    References
    ----------
    Rhee et al. (2006), PNAS 103(46), and Rhee et al. (2005), J. Infect. Dis. 192(3). The data
    belong to the Stanford HIV Drug Resistance Database.
    """
    drug = check_choice("drug", drug.upper() if isinstance(drug, str) else drug, HIV_DRUGS)
    folder = cache_directory() if data_home is None else Path(data_home).expanduser()
    genotypes, tsm = _locate(HIV_DRUGS[drug], folder, timeout)
    path = tsm
    try:
        positions = _read_positions(path)
        path = genotypes
        table = _read_genotypes(path)
        resistance = table[drug].astype(float)
    except (ValueError, KeyError) as error:
        raise DataError(f"{path} is not the expected HIV file ({error}). Replace it.") from error
    design = _mutations(table)
    y = np.log(resistance[design.index].dropna()).rename("y")
    data = pd.concat([y, _distinct_columns(design.loc[y.index]).astype(np.int64)], axis=1)
    return HIVData(data.reset_index(drop=True), positions, drug, HIV_DRUGS[drug])
