"""Column names in errors and warnings."""

import difflib
import re
from collections.abc import Hashable, Sequence

from confoundreg._util.messages import list_briefly

# pandas' name for a column with an empty header.
UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?")


def spell(label: Hashable) -> str:
    """Write a column name as a formula needs it."""
    return label if isinstance(label, str) and label.isidentifier() else f"`{label}`"


def not_found(name: object, labels: Sequence[Hashable]) -> str:
    """Say that a column is absent, and give the likeliest reason."""
    names = [str(label) for label in labels]
    reason = _misread_header(str(name), names) or _nearest(str(name), names)
    return f"There is no column {name!r} in the data. {reason}"


def _misread_header(wanted: str, names: list[str]) -> str | None:
    for found in names:
        if found != wanted and found.strip().strip("\ufeffï»¿\"' ") == wanted.strip():
            return f"There is {found!r}: remove the stray characters from the header."
    # A line of text above the header, or a header in the wrong separator, is one or two columns.
    first = names[0] if 0 < len(names) <= 2 else ""
    declared = re.fullmatch(r'\W*sep=(.?)"?', first)
    if declared:
        separator = f" and sep={declared[1]!r}" if declared[1] else ""
        return f"The file begins with Excel's 'sep=' line: read it with skiprows=1{separator}."
    for separator in ";\t|, ":
        if wanted in re.split(rf'[{separator}"]', first):
            return (
                f"The header was read as the one name {first[:60]!r}: read the file with "
                f"sep={separator!r}."
            )
    return None


def _nearest(wanted: str, names: list[str]) -> str:
    folded = {found.casefold(): found for found in names}
    close = difflib.get_close_matches(wanted.casefold(), folded, n=1)
    if close:
        match = folded[close[0]]
        hint = "" if match.isidentifier() else " In a formula, put it in backticks."
        return f"Did you mean {match!r}?{hint}"
    shown = list_briefly(repr(found[:40]) for found in names)
    if sum(bool(UNNAMED.fullmatch(found)) for found in names) > len(names) / 2:
        shown += ". If the file has lines above its header, read it with skiprows="
    return f"Its columns are {shown or 'none'}."


def about_empty_column(label: Hashable) -> str:
    """Give the likeliest reason why a column has no value at all, and the remedy."""
    if UNNAMED.fullmatch(str(label)):
        return (
            f"{label!r} has no name and no values, as when a file's lines end with a separator. "
            "Drop it: data.dropna(axis=1, how='all')."
        )
    return (
        f"{label!r} has no values. If it is the last column of a file whose rows end with a "
        "separator, each column has the values of the next: read the file with index_col=False."
    )
