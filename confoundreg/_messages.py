"""What users are told: notes, lists and counts in messages, and warnings at their own line."""

import inspect
import warnings
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

_PACKAGE = __name__.partition(".")[0]
LISTED = 5  # about a line of names


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: 1 row, 2 rows."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def list_briefly(
    items: Iterable[str], limit: int = LISTED, separator: str = ", ", total: int | None = None
) -> str:
    """Join the first few items, and count the rest. Give `total` if `items` are only the first."""
    texts = list(items)
    left_out = (len(texts) if total is None else total) - limit
    shown = separator.join(texts[:limit])
    return f"{shown} and {left_out:,} more" if left_out > 0 else shown


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, however deep the call is."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_all(notes: Iterable[str], category: type[Warning]) -> None:
    """Give the first few of some notes in one warning, if there are any."""
    lines = list(dict.fromkeys(notes))
    if len(lines) > LISTED:
        lines[LISTED:] = [f"And {len(lines) - LISTED} more such columns."]
    if lines:
        warn("\n".join(lines), category)


class Urgency(IntEnum):
    """The order in which notes are printed."""

    THREAT = 0  # to this fit's discoveries, or to all of its numbers
    CAUTION = 1
    REMARK = 2  # says how the numbers were made, where a report of them should say so too
    DETAIL = 3  # is listed by results.checks() alone


class Note(NamedTuple):
    """A sentence or two, the class of warning to raise with it, if any, its place and its check."""

    text: str
    category: type[Warning] | None = None
    urgency: Urgency = Urgency.CAUTION
    check: str = ""
