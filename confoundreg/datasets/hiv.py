"""The HIV-1 drug resistance data of Rhee et al. (2006)."""

import os
import string
from dataclasses import dataclass

import numpy as np
import pandas as pd

from confoundreg._util.validation import check_choice
from confoundreg.datasets.hiv_files import read_files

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
