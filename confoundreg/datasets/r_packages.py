"""The mouse, wheat and growth data, as the R packages BGLR and hdm publish them."""

import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from confoundreg.datasets.download import cache_directory, download
from confoundreg.exceptions import DataError, DownloadError

Location = str | os.PathLike[str] | None


@dataclass(frozen=True)
class RFile:
    """A file in the ``data`` folder of an R package, and addresses that serve it alone."""

    name: str
    package: str
    sha256: str
    urls: tuple[str, ...]

    def check(self, path: Path) -> None:
        """Raise ValueError unless `path` holds exactly the published bytes."""
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise ValueError("its checksum is not that of the published file")


# CRAN serves only whole packages. Its mirror on GitHub serves their files, version by version.
_GITHUB = "https://raw.githubusercontent.com"
_BGLR = (f"{_GITHUB}/cran/BGLR/1.1.4/data", f"{_GITHUB}/gdlc/BGLR-R/0b9951a/data")
MICE = RFile(
    "mice.RData",
    "BGLR",
    "5aec95f7736460cbc98f90fbf02dc12693786d24353bea054768c0da8ae9e3a5",
    tuple(f"{folder}/mice.RData" for folder in _BGLR),
)
WHEAT = RFile(
    "wheat.RData",
    "BGLR",
    "8710523389007dd8b7c88a5deb74ee16aea0bae158496bc11f0626fb43b5ea21",
    (
        f"{_GITHUB}/cran/BGLR/02038ee598bfea4e86fa9186cbc64fc4edf31e6a/data/wheat.RData",
        *(f"{folder}/wheat.RData" for folder in _BGLR),
    ),
)
GROWTH = RFile(
    "GrowthData.rda",
    "hdm",
    "f6bba708918c5a12f70920411b06e8b7491524729d6161f7a6d38b251b002fa8",
    (f"{_GITHUB}/cran/hdm/82e5d709a5887ee593f720c27076fdc571940b13/data/GrowthData.rda",),
)
_MOUSE_LABELS = {"GENDER": "sex", "cage": "cage"}
_MOUSE_TRAITS = {
    "Biochem.HDL": "hdl",
    "Biochem.Tot.Cholesterol": "cholesterol",
    "Biochem.ALP": "alp",
    "Biochem.LDL": "ldl",
    "Biochem.Urea": "urea",
    "Obesity.BMI": "bmi",
}


@dataclass(frozen=True)
class MiceData:
    """1,814 heterogeneous-stock mice. Every table with a row for each mouse has the same index.

    Attributes
    ----------
    genotypes : DataFrame
        The count of one allele, 0, 1 or 2, at each of 10,346 markers. None is missing.
    traits : DataFrame
        ``sex``, ``cage``, and six traits: ``hdl``, ``cholesterol``, ``alp``, ``ldl``, ``urea``
        and ``bmi``. The first five have missing values.
    markers : DataFrame
        Each marker's ``chromosome``, "1" to "19" or "X", and its ``position``. BGLR calls that
        ``mbp``, but it seems to be in centimorgans: it is about half the megabases that some
        markers have in their names.
    pedigree : DataFrame
        The additive relationship of each pair of mice.

    Examples
    --------
    >>> import confoundreg as cr
    >>> mice = cr.datasets.load_mice()  # doctest: +SKIP
    >>> on_x = mice.genotypes.loc[:, mice.markers["chromosome"] == "X"]  # doctest: +SKIP
    """

    genotypes: pd.DataFrame
    traits: pd.DataFrame
    markers: pd.DataFrame
    pedigree: pd.DataFrame


@dataclass(frozen=True)
class WheatData:
    """599 lines of wheat. The tables have the same index.

    Attributes
    ----------
    genotypes : DataFrame
        1,279 markers, each 0 or 1.
    traits : DataFrame
        The standardised grain yield in four environments, ``yield_env1``, 2, 4 and 5.
    pedigree : DataFrame
        The additive relationship of each pair of lines.

    Examples
    --------
    >>> import confoundreg as cr
    >>> wheat = cr.datasets.load_wheat()  # doctest: +SKIP
    >>> model = cr.ConfoundedOLS(wheat.traits["yield_env1"], wheat.genotypes)  # doctest: +SKIP
    """

    genotypes: pd.DataFrame
    traits: pd.DataFrame
    pedigree: pd.DataFrame


def _table(matrix: Any) -> pd.DataFrame:
    """Turn an R matrix, which rdata gives as a DataArray, into a table."""
    return matrix.to_pandas().rename_axis(index=None, columns=None)


def _mice(objects: dict[str, Any]) -> MiceData:
    genotypes = _table(objects["mice.X"]).astype(np.int8)
    # The mice are in the same order in both. rdata before 1.0 misreads this table's names for them.
    records = objects["mice.pheno"]
    labels = records[list(_MOUSE_LABELS)].astype(str).rename(columns=_MOUSE_LABELS)
    traits = records[list(_MOUSE_TRAITS)].astype(float).rename(columns=_MOUSE_TRAITS)
    places = objects["mice.map"].set_index("snp_id").loc[genotypes.columns]
    markers = pd.DataFrame({"chromosome": places["chr"].astype(str), "position": places["mbp"]})
    return MiceData(
        genotypes,
        pd.concat([labels, traits], axis=1).set_axis(genotypes.index),
        markers.set_axis(genotypes.columns),
        _table(objects["mice.A"]),
    )


def _wheat(objects: dict[str, Any]) -> WheatData:
    traits = _table(objects["wheat.Y"]).add_prefix("yield_env")
    genotypes = _table(objects["wheat.X"]).astype(np.int8).set_axis(traits.index)
    return WheatData(genotypes, traits, _table(objects["wheat.A"]))


def _growth(objects: dict[str, Any]) -> pd.DataFrame:
    table = objects["GrowthData"].drop(columns="intercept").astype(float)
    return table.rename(columns=str).reset_index(drop=True)


def load_mice(data_home: Location = None, *, timeout: float = 30.0) -> MiceData:
    """Load the genotypes and traits of 1,814 related mice, from R's BGLR package.

    Parameters
    ----------
    data_home : path, optional
        The file ``mice.RData``, or a folder that holds it. If it is not there, its 2 MB are
        downloaded, checked against their SHA-256 sum, and kept in ``$CONFOUNDREG_DATA``, or else
        in ``confoundreg`` in the user's cache folder.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    MiceData

    Raises
    ------
    ImportError
        If the rdata package is not installed.
    DataError
        If the file is not the expected one.
    DownloadError
        If a missing file cannot be downloaded. The message says what to fetch by hand.

    References
    ----------
    Valdar et al. (2006), Nature Genetics 38.

    Examples
    --------
    >>> import confoundreg as cr
    >>> cr.datasets.load_mice().genotypes.shape  # doctest: +SKIP
    (1814, 10346)
    """
    return load(MICE, _mice, data_home, timeout)


def load_wheat(data_home: Location = None, *, timeout: float = 30.0) -> WheatData:
    """Load the markers and yields of CIMMYT's 599 lines of wheat, from R's BGLR package.

    Parameters
    ----------
    data_home : path, optional
        The file ``wheat.RData``, or a folder that holds it. If it is not there, it is downloaded
        as in `load_mice`.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    WheatData

    Raises
    ------
    ImportError, DataError, DownloadError
        As in `load_mice`.

    Examples
    --------
    >>> import confoundreg as cr
    >>> cr.datasets.load_wheat().genotypes.shape  # doctest: +SKIP
    (599, 1279)
    """
    return load(WHEAT, _wheat, data_home, timeout)


def load_growth(data_home: Location = None, *, timeout: float = 30.0) -> pd.DataFrame:
    """Load Barro and Lee's (1994) data on the growth of 90 countries, from R's hdm package.

    Parameters
    ----------
    data_home : path, optional
        The file ``GrowthData.rda``, or a folder that holds it. If it is not there, it is
        downloaded as in `load_mice`.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    DataFrame
        ``Outcome``, the growth of GDP per head, then 61 covariates, of which ``gdpsh465`` is the
        initial log GDP per head. The package's constant column is left out.

    Raises
    ------
    ImportError, DataError, DownloadError
        As in `load_mice`.

    Examples
    --------
    >>> import confoundreg as cr
    >>> cr.datasets.load_growth().shape  # doctest: +SKIP
    (90, 62)
    """
    return load(GROWTH, _growth, data_home, timeout)


Loaded = TypeVar("Loaded")


def _locate(file: RFile, data_home: Location, timeout: float) -> Path:
    """Return the user's own file, which may be another version, or else a checked one."""
    cached = cache_directory() / file.name
    own = cached if data_home is None else Path(data_home).expanduser()
    if not own.is_file() and own.suffix.lower() not in (".rdata", ".rda"):
        own = own / file.name
    if own.exists() and own.resolve() != cached.resolve():
        return own
    if own.name != file.name:
        raise FileNotFoundError(f"There is no file {own}. Leave out data_home to download one.")
    try:
        if cached.exists():
            file.check(cached)
        else:
            # A folder of the user's may be read-only or shared, so downloads go to the cache.
            download(list(file.urls), cached, file.check, timeout)
    except ValueError as error:
        raise DataError(
            f"{cached} cannot be used: {error}. Delete it to have it downloaded again, or move it "
            "to another folder and give that as data_home."
        ) from error
    except DownloadError as error:
        raise DownloadError(
            f"{error}\nTo work offline, save {file.urls[0]} as {own}. The same file is "
            f"data/{file.name} in the source of https://cran.r-project.org/package={file.package}"
        ) from error
    return cached


def load(
    file: RFile, convert: Callable[[dict[str, Any]], Loaded], data_home: Location, timeout: float
) -> Loaded:
    """Read a file's R objects, and give them by name to `convert`."""
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            f"Reading {file.name} needs the rdata package: pip install rdata"
        ) from error

    path = _locate(file, data_home, timeout)
    blame = f"{path} is not the {file.name} of R's {file.package} package"
    try:
        with warnings.catch_warnings():
            # Old files state no encoding, and the package warns of that for every string.
            warnings.simplefilter("ignore")
            objects = rdata.read_rda(path)
    except PermissionError:
        raise
    except Exception as error:  # each of R's compressions has errors of its own
        raise DataError(f"{blame}: it cannot be read as R data ({error}).") from error
    try:
        return convert(objects)
    except KeyError as error:
        raise DataError(f"{blame}, or is from an old version: it lacks {error}.") from error
