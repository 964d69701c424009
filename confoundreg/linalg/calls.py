"""Genotypes as PLINK's .bed files hold them: marker by marker, four calls to a byte."""

import math
import mmap
import os
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from confoundreg._util.typing import Bytes, Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.linalg.arrays import chunks

MISSING = -127  # as in bed-reader
HEADER = bytes([0x6C, 0x1B, 0x01])
_OPENING = 4096  # bytes by which a worker knows that it has the same file
_DECODED = 2**19  # bytes at a time, since `take` widens each to eight
_PAIRS = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
# What each 2-bit code counts, when the first allele is counted and when the second is.
_COUNTS = {True: [2, MISSING, 1, 0], False: [0, MISSING, 1, 2]}
# The four calls of each byte as one word.
_WORDS = {
    first: np.array(counts, np.int8)[_PAIRS].view(np.uint32).ravel()
    for first, counts in _COUNTS.items()
}


def bytes_per_marker(n_people: int) -> int:
    """Return the room that one marker takes."""
    return -(-n_people // 4)


@dataclass(frozen=True)
class BedFile:
    """A file that any process can read, and check to be the one that was meant."""

    path: Path
    shape: tuple[int, int]  # markers, and bytes for each
    opening: int

    @classmethod
    def at(cls, path: Path, shape: tuple[int, int]) -> "BedFile":
        """Refer to the file as it is now."""
        with open(path, "rb") as file:
            return cls(path.resolve(), shape, zlib.crc32(file.read(_OPENING)))

    def mapped(self) -> Bytes:
        """Return all the bytes, without reading them. They take room only while in use."""
        try:
            with open(self.path, "rb") as file:
                size = os.fstat(file.fileno()).st_size - len(HEADER)
                if (
                    size == math.prod(self.shape)
                    and zlib.crc32(file.read(_OPENING)) == self.opening
                ):
                    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                    return np.frombuffer(memory, np.uint8, offset=len(HEADER)).reshape(self.shape)
        except OSError as error:
            raise DataError(
                f"{self.path} can no longer be read: {error.strerror}. The model reads it as it "
                "goes, and so do a cluster's workers, which must find it at that path."
            ) from None
        raise DataError(f"{self.path} has changed since the model was built. Build it again.")


@dataclass(frozen=True, eq=False)
class Calls:
    """A matrix of people by markers, which reads as int8 counts of an allele, or `MISSING`.

    `files` hold one run of markers each, for the same people. A saved fit has their bytes.
    """

    files: tuple[BedFile | Bytes, ...]
    n_people: int
    counts_first: bool

    ndim = 2
    dtype = np.dtype(np.int8)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of people and markers."""
        return self.n_people, sum(file.shape[0] for file in self.files)

    @property
    def counts(self) -> Floats:
        """What each of the four codes counts; NaN for that of a missing call."""
        counts = np.array(_COUNTS[self.counts_first])
        return np.where(counts == MISSING, np.nan, counts)

    def other_allele(self) -> "Calls":
        """Count the other allele of every marker."""
        return replace(self, counts_first=not self.counts_first)

    @property
    def written(self) -> list[int]:
        """When each file was last written to. Reading them whole would take far longer."""
        files = [file for file in self.files if isinstance(file, BedFile)]
        return [file.path.stat().st_mtime_ns for file in files if file.mapped().size]

    def locate(self, markers: Ints) -> tuple[Bytes, Ints]:
        """Return bytes with markers as rows, and the rows of these. One file is not copied."""
        starts = np.cumsum([0, *(file.shape[0] for file in self.files)])
        owners = np.searchsorted(starts, markers, "right") - 1
        rows = markers - starts[owners]
        used = np.flatnonzero(np.bincount(owners))
        if len(used) == 1:
            return _bytes_of(self.files[used[0]]), rows
        joined = np.empty((len(markers), bytes_per_marker(self.n_people)), np.uint8)
        for owner in used:
            joined[owners == owner] = _bytes_of(self.files[owner])[rows[owners == owner]]
        return _bytes_of(joined), np.arange(len(markers))

    def read(self, markers: Ints, people: Ints | None = None) -> NDArray[np.int8]:
        """Decode some markers, for everyone or for a few people."""
        words = _WORDS[self.counts_first]
        width = bytes_per_marker(self.n_people)
        calls = np.empty((len(markers), 4 * width if people is None else len(people)), np.int8)
        for block in chunks(len(markers), width, _DECODED):
            packed, rows = self.locate(markers[block])
            if people is None:
                words.take(packed[rows], out=calls[block].view(np.uint32), mode="wrap")
            else:
                own = packed[np.ix_(rows, people // 4)]
                calls[block] = words.view(np.int8).reshape(-1, 4)[own, people % 4]
        return (calls[:, : self.n_people] if people is None else calls).T

    def to_state(self) -> dict[str, Any]:
        """Describe the calls with builtins and arrays, so that they outlive their files."""
        return vars(self) | {"files": tuple(map(_bytes_of, self.files))}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Calls":
        """Rebuild the calls from `to_state`. Up to format 4, they came from one file."""
        files = state["files"] if "files" in state else (state["packed"],)
        return cls(files, state["n_people"], state["counts_first"])


def _bytes_of(file: BedFile | Bytes) -> Bytes:
    """Return read-only bytes in C order, for which the kernels are compiled."""
    if isinstance(file, BedFile):
        return file.mapped()
    view = np.ascontiguousarray(file).view()
    view.flags.writeable = False
    return view
