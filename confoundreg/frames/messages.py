"""Pieces shared by the errors and warnings of this layer."""

import difflib
import inspect
import re
import warnings
from collections.abc import Hashable, Sequence

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def spell(label: Hashable) -> str:
    """Write a column name as a formula needs it."""
    return label if isinstance(label, str) and label.isidentifier() else f"`{label}`"


def not_found(name: object, labels: Sequence[Hashable]) -> str:
    """Say that a column is absent, and give the likeliest reason."""
    wanted, names = str(name), [str(label) for label in labels]
    message = f"There is no column {name!r} in the data."
    for found in names:
        if found != wanted and found.strip().strip("\ufeffï»¿\"' ") == wanted.strip():
            return f"{message} There is {found!r}: remove the stray characters from the header."
    for separator in ";\t|, ":
        if 0 < len(names) <= 2 and wanted in re.split(rf'[{separator}"]', names[0]):
            return (
                f"{message} The header was read as the one name {names[0][:60]!r}: "
                f"read the file with sep={separator!r}."
            )
    folded = {found.casefold(): found for found in names}
    for match in difflib.get_close_matches(wanted.casefold(), folded, n=1):
        return f"{message} Did you mean {folded[match]!r}?" + (
            "" if folded[match].isidentifier() else " In a formula, put it in backticks."
        )
    shown = ", ".join(repr(found[:40]) for found in names[:5]) + ", ..." * (len(names) > 5)
    if sum(found.startswith("Unnamed: ") for found in names) > len(names) / 2:
        shown += ". If the file has lines above its header, read it with skiprows="
    return f"{message} Its columns are {shown or 'none'}."
