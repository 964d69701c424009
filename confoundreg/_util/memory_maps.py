"""Sending memory maps to other processes by value.

joblib sends an array that lies in a map as the name of its file. The worker then reads a
transposed view in the wrong order, and never sees the edits to a map of mode "c".
"""

import io
import pickle
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray


def hide_map(array: NDArray[Any]) -> NDArray[Any]:
    """Return a plain array on the same memory, whose chain of bases leads to no memory map."""
    base: object = array
    while not isinstance(base, np.memmap):
        base = getattr(base, "base", None)
        if base is None:
            return np.asarray(array)
    return np.asarray(SimpleNamespace(__array_interface__=array.__array_interface__, owner=array))


class _Packer(cloudpickle.Pickler):
    """Sets the arrays aside, so that joblib can still share the large ones through its files."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.arrays: dict[int, NDArray[Any]] = {}

    def persistent_id(self, item: Any) -> int | None:
        if type(item) not in (np.ndarray, np.memmap):
            return None
        # The result keeps `item` alive, so no other array can take its id.
        self.arrays[id(item)] = hide_map(item)
        return id(item)


class _Unpacker(pickle.Unpickler):
    arrays: dict[int, NDArray[Any]]

    def persistent_load(self, key: int) -> NDArray[Any]:
        return self.arrays[key]


def _unpack(pickled: bytes, arrays: dict[int, NDArray[Any]]) -> object:
    unpacker = _Unpacker(io.BytesIO(pickled))
    unpacker.arrays = arrays
    return unpacker.load()


class Packed:
    """A value that is pickled once for many jobs, with its maps hidden, and arrives as itself."""

    def __init__(self, value: object) -> None:
        stream = io.BytesIO()
        packer = _Packer(stream)
        packer.dump(value)
        self._contents = (stream.getvalue(), packer.arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self._contents
