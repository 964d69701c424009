"""Genotypes as PLINK's .bed files hold them: marker by marker, four calls to a byte.

bed-reader takes eight times as long as a table to decode them, and keeps other threads waiting.
"""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from confoundreg._util.arrays import chunks
from confoundreg._util.memory_maps import hide_map
from confoundreg._util.typing import Ints
from confoundreg.exceptions import DataError

Bytes = NDArray[np.uint8]

MISSING = -127  # as in bed-reader
HEADER = bytes([0x6C, 0x1B, 0x01])
_OPENING = 4096  # bytes by which a worker knows that it has the same file
_SKIPPED = 4  # markers; a shorter jump is read through, which is faster than seeking
_DECODED = 2**15  # bytes at a time
_PAIRS = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
# The four calls of each byte as one word, when the first allele is counted and when the second is.
_WORDS = {
    first: np.array(counts, np.int8)[_PAIRS].view(np.uint32).ravel()
    for first, counts in ((True, [2, MISSING, 1, 0]), (False, [0, MISSING, 1, 2]))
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

    def _check(self) -> None:
        try:
            size = self.path.stat().st_size
            opening = BedFile.at(self.path, self.shape).opening
        except OSError as error:
            raise DataError(
                f"{self.path} can no longer be read: {error.strerror}. The model reads it as it "
                "goes, and so do a cluster's workers, which must find it at that path."
            ) from None
        if size != len(HEADER) + self.shape[0] * self.shape[1] or opening != self.opening:
            raise self._changed()

    def _changed(self) -> DataError:
        return DataError(f"{self.path} has changed since the model was built. Build it again.")

    def __getitem__(self, markers: Ints) -> Bytes:
        self._check()
        width = self.shape[1]
        packed = np.empty((len(markers), width), np.uint8)
        steps = np.diff(markers)
        breaks = np.flatnonzero((steps < 0) | (steps > _SKIPPED)) + 1
        with open(self.path, "rb") as file:
            for run in np.split(np.arange(len(markers)), breaks) if len(markers) else []:
                places = markers[run] - markers[run[0]]
                stretch = np.empty((places[-1] + 1, width), np.uint8)
                file.seek(len(HEADER) + int(markers[run[0]]) * width)
                if file.readinto(stretch.data) != stretch.size:
                    raise self._changed()
                packed[run] = stretch[places]
        return packed

    def mapped(self) -> Bytes:
        """Return all the bytes, without reading them."""
        self._check()
        return hide_map(np.memmap(self.path, np.uint8, "r", len(HEADER), self.shape))


@dataclass(frozen=True, eq=False)
class Calls:
    """A matrix of people by markers, which reads as int8 counts of an allele, or `MISSING`."""

    packed: BedFile | Bytes
    n_people: int
    counts_first: bool

    ndim = 2
    dtype = np.dtype(np.int8)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of people and markers."""
        return self.n_people, self.packed.shape[0]

    def read(self, markers: Ints, people: Ints | None = None) -> NDArray[np.int8]:
        """Decode some markers, for everyone or for a few people."""
        packed = self.packed[markers]
        words = _WORDS[self.counts_first]
        if people is not None:
            return words.view(np.int8).reshape(-1, 4)[packed[:, people // 4], people % 4].T
        calls = np.empty(packed.shape, np.uint32)
        # `take` widens its positions, and this keeps those in the cache.
        for block in chunks(len(packed), packed.shape[1], _DECODED):
            words.take(packed[block], out=calls[block], mode="wrap")
        return calls.view(np.int8)[:, : self.n_people].T

    def as_bytes(self) -> Bytes:
        """Return the packed calls, with a row for each marker."""
        return self.packed.mapped() if isinstance(self.packed, BedFile) else self.packed

    def copy(self) -> "Calls":
        """Return these same calls, which cannot be written to."""
        return self

    def to_state(self) -> dict[str, Any]:
        """Describe the calls with builtins and an array, so that they outlive their file."""
        return vars(self) | {"packed": self.as_bytes()}
