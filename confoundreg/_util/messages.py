"""Warnings that point at the line of the user's code."""

import inspect
import warnings
from collections.abc import Iterable

_PACKAGE = __name__.partition(".")[0]
_LISTED = 5


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_all(notes: Iterable[str], category: type[Warning]) -> None:
    """Give the first few of some notes in one warning, if there are any."""
    lines = list(dict.fromkeys(notes))
    if len(lines) > _LISTED:
        lines[_LISTED:] = [f"And {len(lines) - _LISTED} more such columns."]
    if lines:
        warn("\n".join(lines), category)
