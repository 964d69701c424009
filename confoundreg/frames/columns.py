"""What one column holds: numbers, categories, or something that was misread."""

import datetime
import re
import unicodedata
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from confoundreg._typing import Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.frames.messages import spell

# Not a string, since the kind of an interval dtype is None.
NUMERIC_KINDS = ("b", "i", "u", "f")

_WHOLE = re.compile(r"\s*[-+]?\d+\s*", re.ASCII)
_DECIMAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
# Numbers as people and spreadsheets write them: 1,5  1 234.5  12%  $3  (4.2)  '7  5-
_DRESSING = r"""[-+\u2212\u2013\s$€£¥₹%()'"=]*"""
_NUMBER_LIKE = re.compile(rf"{_DRESSING}[.,]?\d[\d.,'\u2019_\s]*([eEdD][-+]?\d+)?{_DRESSING}")
_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,]*\s*[^\d\s]{1,6}\s*")
_NO_VALUE = re.compile(r"[\W_]*(n\W?[ad]|nan|null|none|missing)?[\W_]*", re.IGNORECASE)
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
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|\s*")
_COUNTER = re.compile(r"index|level_0|id|row|rownames|X|\.\.\.1", re.IGNORECASE)
_MANY_LEVELS = 100


def is_categorical(column: pd.Series) -> bool:
    """Tell whether the dtype itself declares categories, in pandas or in Arrow."""
    return str(column.dtype).startswith(("category", "dictionary"))


def as_numbers(column: pd.Series, *, text: bool = True) -> Floats | None:
    """Convert a column to float64, or return None if it holds anything but numbers.

    With `text`, decimals stored as text count as numbers. Whole numbers stored as text do not,
    since they are as often codes as amounts, and nor do codes such as "1.1" beside "1.10".
    """
    if column.dtype.kind in NUMERIC_KINDS:
        return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if column.dtype.kind in ("m", "M", "c") or is_categorical(column):
        return None
    values = column.to_numpy(dtype=object)
    present = ~pd.isna(values)
    held = values[present]
    types = set(map(type, held))
    if not all(issubclass(kind, Real | Decimal | np.bool_ | str) for kind in types):
        return None
    if any(issubclass(kind, str) for kind in types):
        if not text or not all(_DECIMAL.fullmatch(v) for v in held if isinstance(v, str)):
            return None
        if all(isinstance(v, str) and _WHOLE.fullmatch(v) for v in held):
            return None
        texts = {v.strip() for v in held if isinstance(v, str)}
        if len(set(map(float, texts))) < len(texts):
            return None
    numbers = np.full(len(values), np.nan)
    numbers[present] = held.astype(np.float64)
    return numbers


def factorize(column: pd.Series, name: Hashable) -> tuple[Ints, list[Any]]:
    """Give codes, with -1 for missing, and the levels that occur, in patsy's order."""
    if column.dtype.kind == "f":
        # Arrow and nullable floats tell NaN from null, and would make it a level.
        column = pd.Series(as_numbers(column))
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or other containers. Give each value a column of its own."
        ) from None
    levels = [v.item() if isinstance(v, np.number | np.bool_ | np.str_) else v for v in uniques]
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = np.argsort(uniques.codes).tolist()
    else:
        try:
            order = sorted(range(len(levels)), key=levels.__getitem__)
        except TypeError:
            order = sorted(range(len(levels)), key=lambda i: SortAnythingKey(levels[i]))
    return np.append(np.argsort(order), -1).astype(np.intp)[codes], [levels[i] for i in order]


def not_numeric(column: pd.Series, subject: str) -> DataError:
    """Make the error for a column that had to hold numbers."""
    example = _offender(column.dropna().tolist())
    return DataError(
        f"{subject} must be numeric, but has dtype {column.dtype} and holds {example!r}. "
        f"{_remedy(example)}."
    )


def _offender(values: list[Any]) -> Any:
    """Pick the value that best shows why a column is not numeric."""
    return next((v for v in values if not _DECIMAL.fullmatch(str(v))), next(iter(values), None))


def _remedy(example: object) -> str:
    if isinstance(example, str) and _NO_VALUE.fullmatch(example):
        return f"If that marks a missing value, read the file with na_values=[{example!r}]"
    if isinstance(example, str) and "," in example:
        return "Read the file with decimal=',' or thousands=',', whichever the comma means"
    return "Convert the column to numbers, for example with pandas.to_numeric"


def _is_date(level: object) -> bool:
    return isinstance(level, _DATE_TYPES) or bool(_DATE.fullmatch(str(level)))


def _as_categories(label: Hashable) -> str:
    return f"to use its values as categories, write C({spell(label)}) in a formula"


def refuse_misread_numbers(column: pd.Series, label: Hashable) -> None:
    """Refuse text that is mostly numbers, which would otherwise become dummies."""
    if column.dtype.kind not in ("O", "U") or is_categorical(column):
        return
    codes, levels = factorize(column, label)
    if sum(map(_is_date, levels)) > len(levels) / 2:
        return
    texts = [str(level) for level in levels]
    # A few doses such as "10mg" are categories; dozens are a measurement.
    patterns = [_NUMBER_LIKE, _WITH_UNIT] if len(levels) > 20 else [_NUMBER_LIKE]
    numeric = np.array([any(p.fullmatch(text) for p in patterns) for text in texts], dtype=bool)
    other = ~numeric & np.array([not _NO_VALUE.fullmatch(text) for text in texts], dtype=bool)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    if numeric.sum() > other.sum() or counts[numeric].sum() > counts[other].sum():
        example = _offender(texts)
        raise DataError(
            f"Column {label!r} is text, but mostly numbers: it holds {example!r}. "
            f"{_remedy(example)}; or, {_as_categories(label)} or give it the category dtype."
        )


def review_predictor(label: Hashable, codes: Ints, levels: list[Any], *, named: bool) -> list[str]:
    """Refuse dates and identifiers that were not asked for by name, and note many dummies."""
    n_rows, n_levels = int((codes >= 0).sum()), len(levels)
    unique = n_levels > max(n_rows / 2, 10) or n_levels == n_rows >= 5
    dates = list(filter(_is_date, levels))
    remedy = f"Leave it out ('. - {spell(label)}'); or, {_as_categories(label)}."
    if not named and len(dates) > n_levels / 2:
        if stray := [level for level in levels if not _is_date(level)]:
            remedy += f" It also holds {stray[0]!r}: if that row is not an observation, drop it."
        raise DataError(f"Column {label!r} holds dates or times, as {str(dates[0])!r}. {remedy}")
    if not unique and n_levels < _MANY_LEVELS:
        return []
    found = f"Column {label!r} has {n_levels} different values in {n_rows} rows, as {levels[0]!r}"
    if unique and not named:
        raise DataError(f"{found}, so it looks like an identifier. {remedy}")
    return [f"{found}, and each became a dummy. If that is meant, write C({spell(label)})."]


def review_spelling(label: Hashable, levels: list[Any]) -> list[str]:
    """Note levels that are blank or look the same. Case counts, as in the genotypes AA and Aa."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        if not level.strip():
            return [f"{label!r} has the blank category {level!r}. If it is missing, make it NaN."]
        if (twin := seen.setdefault(unicodedata.normalize("NFKC", level).strip(), level)) != level:
            fix = (
                "Strip the spaces"
                if twin.strip() == level.strip()
                else "Use .str.normalize('NFKC')"
            )
            return [f"{label!r} has both {twin!a} and {level!a} as categories. {fix}."]
    return []


def review_row_numbers(labels: list[Hashable], numbers: Floats, skip: set[Hashable]) -> list[str]:
    """Note numeric columns that look like an index saved with the table."""
    return [
        f"Column {label!r} was used as a predictor, but looks like leftover row labels. "
        f"Drop it ('. - {spell(label)}'), or read the file with index_col=."
        for label, values in zip(labels, numbers.T, strict=True)
        if isinstance(label, str)
        and label not in skip
        and (_SAVED_INDEX.fullmatch(label) or (_COUNTER.fullmatch(label) and _counts_rows(values)))
    ]


def _counts_rows(values: Floats) -> bool:
    steps = np.diff(np.sort(values[np.isfinite(values)]))
    return bool(len(steps) and steps.min() >= 1 and np.median(steps) == 1)
