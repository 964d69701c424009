"""Fetching data files into a cache."""

import http.client
import os
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path

from confoundreg._util.files import replacing
from confoundreg.exceptions import DownloadError

_MAX_BYTES = 100 * 2**20
_TIMEOUTS_PER_FILE = 10  # a server that trickles bytes never trips the socket's timeout


def cache_directory() -> Path:
    """Return the folder for downloads."""
    chosen = os.environ.get("CONFOUNDREG_DATA")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "confoundreg"


def _fetch(url: str, path: Path, timeout: float) -> None:
    deadline = time.monotonic() + _TIMEOUTS_PER_FILE * timeout
    with urllib.request.urlopen(url, timeout=timeout) as response, path.open("wb") as file:
        while True:
            chunk = response.read1(2**16)
            if not chunk:
                break
            file.write(chunk)
            if file.tell() > _MAX_BYTES or time.monotonic() > deadline:
                raise OSError("the download is too large or too slow")
        if response.length:
            raise OSError("the connection closed before the end of the file")


def download(urls: list[str], path: Path, check: Callable[[Path], object], timeout: float) -> None:
    """Save the first of `urls` that arrives whole, and in which `check` finds no ValueError."""
    failures = []
    for url in urls:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch:
                _fetch(url, scratch, timeout)
                check(scratch)
            return
        except (OSError, ValueError, http.client.HTTPException) as error:
            failures.append(f"{url}: {error}")
    raise DownloadError(f"Could not download {path.name} ({'; '.join(failures)}).")
