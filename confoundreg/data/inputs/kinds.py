"""What one column holds: numbers, categories, or something that was misread."""

import re
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from confoundreg._util.typing import Floats, Ints
from confoundreg.data.inputs.labels import spell
from confoundreg.exceptions import DataError

# Not a string, since the kind of an interval dtype is None.
NUMERIC_KINDS = ("b", "i", "u", "f")
# From here on, float64 cannot tell neighbouring integers apart.
EXACT_INTEGERS = 2**53

# A value that stands for a missing one.
Code = float | str

_DIGITS = frozenset("0123456789")
_WHOLE = re.compile(r"\s*[-+]?\d+\s*", re.ASCII)
_DECIMAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
NO_VALUE = re.compile(r"[\W_]*(n\W?[ad]|nan|null|none|missing)?[\W_]*", re.IGNORECASE)
_EVENT = re.compile(r"cases?|yes|y|true|affected|dead|died|positive|treated", re.IGNORECASE)
_NO_EVENT = re.compile(
    r"(healthy[ _-]?)?controls?|ctrl|ctl|healthy|normal|no|n|false|negative|absent|alive|survived"
    r"|benign|unaffected|untreated|(no|non|not)[ _-].+|non(responders?|smokers?|cases?)",
    re.IGNORECASE,
)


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


def _are_digits(values: pd.Series) -> bool:
    return all(isinstance(one, str) and one in _DIGITS for one in values)


def blank_out(values: Any, codes: Sequence[Code]) -> Any:
    """Make gaps of the values that are codes, in a column or a matrix."""
    if not isinstance(values, pd.Series):
        numbers = [code for code in codes if not isinstance(code, str)]
        gaps = np.isin(values, numbers)
        return values * np.where(gaps, np.nan, 1.0) if gaps.any() else values
    if values.dtype.kind in NUMERIC_KINDS:
        gaps = np.zeros(len(values), dtype=bool)
        for code in codes:
            if not isinstance(code, str):
                gaps |= (values == code).to_numpy(dtype=bool, na_value=False)
    else:
        # In a column of text, the code 9 is written "9".
        gaps = values.astype(object).isin([*codes, *map(str, codes)]).to_numpy()
        has_text_code = any(isinstance(code, str) for code in codes)
        if has_text_code and not is_categorical(values) and _are_digits(values[~gaps].dropna()):
            # A code such as "./." is all that makes a table of genotypes 0, 1 and 2 text.
            return values.astype(object).mask(gaps).astype(float)
    if not gaps.any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(values[gaps].unique().tolist())
    # As floats, whole numbers would give levels other names.
    return (values.convert_dtypes() if values.dtype.kind in "iu" else values).mask(gaps)


class StatedLevels(list[Any]):
    """Labels whose order the user gave, with the reference first."""


def event_among(labels: Sequence[str]) -> int:
    """Say which of two labels is the event: one such as "case", not "control", else the second."""
    first, second = (
        bool(_EVENT.fullmatch(label.strip())) - bool(_NO_EVENT.fullmatch(label.strip()))
        for label in labels
    )
    return int(second >= first)


def in_stated_order(column: pd.Series, levels: list[Any]) -> list[Any]:
    """Mark a Categorical's levels as stated, unless pandas merely sorted them."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return levels
    stated = column.dtype.ordered or not column.dtype.categories.is_monotonic_increasing
    return StatedLevels(levels) if stated else levels


def not_a_response(column: pd.Series, name: str) -> DataError:
    """Make the error for a response that is not numeric."""
    levels = factorize(column, name)[1]
    words = [v for v in levels if isinstance(v, str) and not NO_VALUE.fullmatch(v)]
    if len(levels) != 2 or len(words) != 2 or any(_DECIMAL.fullmatch(word) for word in words):
        return not_numeric(column, f"The response {name!r}")
    event = words[event_among(words)]
    return DataError(
        f"The response {name!r} must be numeric, but holds {words[0]!r} and {words[1]!r}. "
        "ConfoundedLogit takes it as it is. For a linear probability model, make it 0 or 1: write "
        f"I({spell(name)} == {event!r}) in a formula, or pass "
        f"(data[{name!r}] == {event!r}).where(data[{name!r}].notna())."
    )


def not_numeric(column: pd.Series, subject: str) -> DataError:
    """Make the error for a column that had to hold numbers."""
    example = offender(column.dropna().tolist())
    return DataError(
        f"{subject} must be numeric, but has dtype {column.dtype} and holds {example!r}. "
        f"{remedy_for(example, column.name)}."
    )


def offender(values: list[Any]) -> Any:
    """Pick the value that best shows why a column is not numeric."""
    return next((v for v in values if not _DECIMAL.fullmatch(str(v))), next(iter(values), None))


def remedy_for(example: object, label: Hashable) -> str:
    """Say how to make numbers of a column that holds this value."""
    if isinstance(example, str) and NO_VALUE.fullmatch(example):
        return f"If that marks a missing value, read the file with na_values=[{example!r}]"
    if isinstance(example, str) and "," in example:
        return "Read the file with decimal=',' or thousands=',', whichever the comma means"
    column = "values" if label is None else f"data[{label!r}]"
    if isinstance(example, str) and not _DECIMAL.fullmatch(example):
        return (
            f"Correct it, or use pandas.to_numeric({column}, errors='coerce'), which makes every "
            "such value missing"
        )
    return f"Convert it to numbers, for example with pandas.to_numeric({column})"
