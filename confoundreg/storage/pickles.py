"""Reading and writing the pickles that hold saved results."""

import os
import pickle
from typing import IO

from confoundreg._util.files import replacing
from confoundreg._util.typing import File
from confoundreg.exceptions import DataError

_PICKLE_START = b"\x80"  # since protocol 2


def write(results: object, target: File) -> None:
    """Pickle to an open file, or atomically to a path."""
    if not isinstance(target, str | os.PathLike):
        pickle.dump(results, target, protocol=4)
        return
    with replacing(target) as scratch, scratch.open("wb") as file:
        write(results, file)


def _is_other_kind(file: IO[bytes], start: int | None) -> bool:
    """Tell a table or a document, which was never a pickle, from a pickle that is damaged."""
    if start is None:
        return False
    file.seek(start)
    return file.read(1) not in (_PICKLE_START, b"")


def read(source: File) -> object:
    """Unpickle from an open file or a path."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read(file)
    name = getattr(source, "name", "The file")
    start = source.tell() if source.seekable() else None
    try:
        return pickle.load(source)
    except (DataError, MemoryError):
        raise
    # Text can read as any pickle instruction, so it fails in any number of ways.
    except Exception as error:
        if _is_other_kind(source, start):
            raise DataError(
                f"{name} is not a saved result: load reads only what results.save wrote. Read a "
                "table with pandas (read_csv, read_stata), and pass it to ConfoundedOLS."
            ) from error
        if isinstance(error, ImportError | AttributeError | OSError):
            raise
        raise DataError(f"{name} is not a saved result, or is damaged ({error}).") from error
