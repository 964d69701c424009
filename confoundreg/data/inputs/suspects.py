"""Columns that are unlikely to mean what they would be read as."""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats, Ints
from confoundreg.data.inputs.kinds import NO_VALUE, factorize, is_categorical, offender, remedy_for
from confoundreg.data.inputs.labels import UNNAMED, about_empty_column, spell
from confoundreg.data.inputs.spellings import are_labelled_numbers
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError
from confoundreg.linalg.compact import Exog
from confoundreg.linalg.operations import one_column

# Numbers as people and spreadsheets write them: 1,5  1 234.5  12%  $3  (4.2)  '7  5-
_DRESSING = r"""[-+\u2212\u2013\s$€£¥₹%()'"=]*"""
_NUMBER_LIKE = re.compile(rf"{_DRESSING}[.,]?\d[\d.,'\u2019_\s]*([eEdD][-+]?\d+)?{_DRESSING}")
_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,]*\s*[^\d\s]{1,6}\s*")
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DATE = re.compile(
    r"\s*(\d{1,4}([-/.])\d\d?\2\d{1,4}([ T].*)?"
    r"|(1[89]|20)\d\d([-/:mM]\d\d?|[-: ]?[qQ][1-4])|\d\d?/(19|20)\d\d"
    rf"|(\d\d?[-. ]*)?{_MONTH}[-, ]*(\d\d?[-, ]+)?\d{{2,4}})\s*",
    re.IGNORECASE,
)
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
_SAVED_INDEX = re.compile(rf"{UNNAMED.pattern}|__index_level_\d+__|\s*")
_ROW_LABEL = re.compile(rf"{_SAVED_INDEX.pattern}|(?i:index|level_0|id|row|rownames|X|\.\.\.1)")
_MANY_LEVELS = 100  # states and chromosomes stay below it, so that they pass in silence


def is_date(level: object) -> bool:
    """Tell whether a value is a date or a time, or text that spells one."""
    return isinstance(level, _DATE_TYPES) or bool(_DATE.fullmatch(str(level)))


def _as_categories(label: Hashable) -> str:
    return f"to use its values as categories, write C({spell(label)}) in a formula"


def refuse_misread_numbers(column: pd.Series, label: Hashable) -> None:
    """Refuse text that is mostly numbers, which would otherwise become dummies."""
    if column.dtype.kind not in ("O", "U") or is_categorical(column):
        return
    codes, levels = factorize(column, label)
    if sum(map(is_date, levels)) > len(levels) / 2:
        return
    texts = [str(level) for level in levels]
    # A few doses such as "10mg" are categories; dozens are a measurement.
    patterns = [_NUMBER_LIKE, _WITH_UNIT] if len(levels) > 20 else [_NUMBER_LIKE]
    numeric = np.array([any(p.fullmatch(text) for p in patterns) for text in texts], dtype=bool)
    other = ~numeric & np.array([not NO_VALUE.fullmatch(text) for text in texts], dtype=bool)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    if numeric.sum() > other.sum() or counts[numeric].sum() > counts[other].sum():
        example = offender(texts)
        found = f"Column {label!r} is text, but mostly numbers: it holds {example!r}."
        remedy = remedy_for(example, label)
        # Values that seldom repeat are no categories.
        if len(levels) <= len(column) / 2:
            remedy += f". Or, {_as_categories(label)} or give it the category dtype"
        raise DataError(f"{found} {remedy}.")


def predictor(label: Hashable, codes: Ints, levels: list[Any], *, named: bool) -> list[str]:
    """Refuse dates and identifiers that were not asked for by name, and note many dummies."""
    n_rows = int((codes >= 0).sum())
    n_levels = len(levels)
    unique = n_levels > max(n_rows / 2, 10) or n_levels == n_rows >= 5
    dates = list(filter(is_date, levels))
    remedy = f"Leave it out ('. - {spell(label)}'); or, {_as_categories(label)}."
    if not named and len(dates) > n_levels / 2:
        stray = [level for level in levels if not is_date(level)]
        if stray:
            remedy += f" It also holds {stray[0]!r}: if that row is not an observation, drop it."
        raise DataError(f"Column {label!r} holds dates or times, as {str(dates[0])!r}. {remedy}")
    if (not unique and n_levels < _MANY_LEVELS) or are_labelled_numbers(levels):
        return []
    found = f"Column {label!r} has {n_levels} different values in {n_rows} rows, as {levels[0]!r}"
    if unique and not named:
        raise DataError(f"{found}, so it looks like an identifier. {remedy}")
    return [f"{found}, and each became a dummy. If that is meant, write C({spell(label)})."]


def row_numbers(labels: list[Hashable], numbers: Exog, skip: set[Hashable]) -> list[str]:
    """Note numeric columns that look like an index saved with the table."""
    return [
        f"Column {label!r} was used as a predictor, but looks like leftover row labels. "
        f"Drop it ('. - {spell(label)}'), or read the file with index_col=."
        for position, label in enumerate(labels)
        if isinstance(label, str)
        and _ROW_LABEL.fullmatch(label)
        and label not in skip
        and (_SAVED_INDEX.fullmatch(label) or _counts_rows(one_column(numbers, position)))
    ]


def shifted_columns(table: InputTable) -> list[str]:
    """Note a file whose rows have one more separator than its header.

    pandas then makes an index of the first column, and leaves the last one empty.
    """
    index = table.frame.index
    if index.names != [None] or index.dtype.kind not in ("i", "f", "O") or not table.labels:
        return []
    if not len(index):
        return []
    if index.dtype.kind == "i" and index.min() == 0 and index.max() == len(index) - 1:
        return []  # pandas' own row numbers
    last = table.labels[-1]
    is_empty = table.frame.iloc[:, -1].isna().all() and not UNNAMED.fullmatch(str(last))
    return [about_empty_column(last)] if is_empty else []


def _counts_rows(values: Floats) -> bool:
    steps = np.diff(np.sort(values[np.isfinite(values)]))
    return bool(len(steps) and steps.min() >= 1 and np.median(steps) == 1)
