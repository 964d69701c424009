"""Finding, fetching and reading the data files of R packages."""

import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from confoundreg.datasets.download import cache_directory, download
from confoundreg.exceptions import DataError, DownloadError

Location = str | os.PathLike[str] | None
Loaded = TypeVar("Loaded")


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
