"""Column names in errors and warnings."""

import difflib
import re
from collections.abc import Hashable, Sequence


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
    close = difflib.get_close_matches(wanted.casefold(), folded, n=1)
    if close:
        match = folded[close[0]]
        hint = "" if match.isidentifier() else " In a formula, put it in backticks."
        return f"{message} Did you mean {match!r}?{hint}"
    shown = ", ".join(repr(found[:40]) for found in names[:5])
    if len(names) > 5:
        shown += ", ..."
    if sum(found.startswith("Unnamed: ") for found in names) > len(names) / 2:
        shown += ". If the file has lines above its header, read it with skiprows="
    return f"{message} Its columns are {shown or 'none'}."
