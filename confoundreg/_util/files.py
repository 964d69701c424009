"""Atomic writes."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _create_scratch(target: Path) -> Path:
    """Create an empty file beside `target`. An error names `target`, which the user knows."""
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Add a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            errno.ENOENT,
            f"Cannot write {target.name}: there is no folder {target.parent}. Create it first.",
        )
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        scratch.touch()
    except OSError as error:
        reason = f"Cannot write {target.name} in {target.parent} ({error.strerror})."
        raise OSError(error.errno, f"{reason} Choose another folder.") from None
    return scratch


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch path that takes the place of `path` only if the block succeeds."""
    target = Path(path).resolve()  # write through a link, not over it
    scratch = _create_scratch(target)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
