"""Row and column labels: in messages, and in a form that outlives a release of pandas."""

import datetime
import difflib
import re
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._messages import list_briefly

# A kind, then what that kind needs to be restored.
Saved = tuple[Any, ...]

_PLAIN = {str, int, float, bool, bytes, type(None)}
# How pandas 2.1 and pandas 3 spell the unit of a period, and of a step between instants.
_PERIOD_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_STEP_UNITS = _PERIOD_UNITS | {"A": "YE", "AS": "YS", "Q": "QE", "M": "ME", "BM": "BME"}


def portable(label: Any) -> Any:
    """Give a builtin that stands for a level or a column name: dates and intervals as text."""
    if isinstance(label, tuple):
        return tuple(map(portable, label))
    return label if isinstance(label, str | Number) else str(label)


def all_portable(labels: list[Hashable]) -> list[Hashable]:
    """Apply `portable` to a list, which is given back as it is if nothing would change."""
    return labels if set(map(type, labels)) <= {str, int} else list(map(portable, labels))


def save_label(label: Any) -> Any:
    """Describe one label. A list, which no label can be, marks one that needs rebuilding."""
    if isinstance(label, tuple):
        return ["tuple", [save_label(part) for part in label]]
    if label is pd.NA or label is pd.NaT:
        return ["NA" if label is pd.NA else "NaT"]
    if isinstance(label, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return ["scalar", _save_values(pd.Index([label]))]
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        return save_label(pd.Timestamp(label))
    return label


def restore_label(saved: Any) -> Any:
    """Rebuild a label from `save_label`."""
    if not isinstance(saved, list):
        return saved
    if saved[0] == "tuple":
        return tuple(map(restore_label, saved[1]))
    if saved[0] == "scalar":
        return _restore_values(saved[1])[0]
    return pd.NA if saved[0] == "NA" else pd.NaT


def save_labels(labels: Sequence[Hashable]) -> list[Any]:
    """Describe a list of labels."""
    return list(labels) if set(map(type, labels)) <= _PLAIN else list(map(save_label, labels))


def restore_labels(saved: Sequence[Any]) -> list[Any]:
    """Rebuild labels from `save_labels`."""
    return list(map(restore_label, saved))


def save_index(index: pd.Index) -> Saved:
    """Describe row labels."""
    return _save_values(index), save_labels(index.names)


def restore_index(saved: Saved) -> pd.Index:
    """Rebuild row labels."""
    index = _restore_values(saved[0])
    index.names = restore_labels(saved[1])
    return index


def _save_values(index: pd.Index) -> Saved:
    if isinstance(index, pd.RangeIndex):
        return ("range", index.start, index.stop, index.step)
    if isinstance(index, pd.MultiIndex):
        return ("levels", [save_index(index.get_level_values(i)) for i in range(index.nlevels)])
    if isinstance(index, pd.CategoricalIndex):
        return ("categories", index.codes, save_index(index.categories), bool(index.ordered))
    if isinstance(index, pd.PeriodIndex):
        return ("ordinals", np.array(index.asi8), index.freqstr)
    if isinstance(index, pd.IntervalIndex):
        return ("intervals", _save_values(index.left), _save_values(index.right), index.closed)
    if isinstance(index, pd.DatetimeIndex):
        instants = index if index.tz is None else index.tz_convert(None)
        return ("instants", instants.to_numpy(), _zone_name(index), index.freqstr)
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return ("labels", index.to_numpy())
    return ("objects", save_labels(index.tolist()), str(index.dtype))


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    from_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(index.tz))
    if from_file:
        return f"dateutil/{from_file[1]}"
    offset = index.tz.utcoffset(None)
    return str(index.tz if offset is None else datetime.timezone(offset))


def _restore_values(saved: Saved) -> pd.Index:
    match saved:
        case ("range", start, stop, step):
            return pd.RangeIndex(start, stop, step)
        case ("levels", levels):
            return pd.MultiIndex.from_arrays([restore_index(level) for level in levels])
        case ("categories", codes, levels, ordered):
            return pd.Index(pd.Categorical.from_codes(codes, restore_index(levels), ordered))
        case ("ordinals", ordinals, frequency):
            return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=_period_type(frequency)))
        case ("periods", starts, frequency):  # The first format held the start of each period.
            return pd.DatetimeIndex(starts).to_period(_period_type(frequency).freq)
        case ("intervals", left, right, closed):
            return pd.IntervalIndex.from_arrays(*map(_restore_values, (left, right)), closed=closed)
        case ("instants", instants, zone, frequency):
            return _restore_instants(instants, zone, frequency)
        case ("objects", labels, dtype):
            index = pd.Index(restore_labels(labels), dtype=object, tupleize_cols=False)
            # The labels are right even where this pandas lacks the type.
            with suppress(TypeError, ValueError, ImportError, NotImplementedError):
                return index if dtype == "str" and index.hasnans else index.astype(dtype)
            return index
    return pd.Index(saved[1])


def _spellings(frequency: str, units: dict[str, str]) -> list[str]:
    """List the ways in which releases of pandas write a frequency such as ``"2A-DEC"``."""
    swapped = units | {new: old for old, new in units.items()}
    other = re.sub(r"[A-Za-z]+", lambda unit: swapped.get(unit[0], unit[0]), frequency, count=1)
    return [frequency, other]


def _period_type(frequency: str) -> pd.PeriodDtype:
    first, second = _spellings(frequency, _PERIOD_UNITS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The old spelling may be deprecated.
        try:
            return pd.PeriodDtype(first)
        except (TypeError, ValueError):
            return pd.PeriodDtype(second)


def _restore_instants(instants: Any, zone: str | None, frequency: str | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(instants)
    # Not every zone or frequency has a name that is known here. The instants are enough.
    if zone:
        index = index.tz_localize("UTC")
        with suppress(KeyError, ValueError, OSError):
            index = index.tz_convert(zone)
    for spelling in _spellings(frequency, _STEP_UNITS) if frequency else []:
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.DatetimeIndex(index, freq=spelling)
    return index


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
