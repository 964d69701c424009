"""Checks of simple arguments."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real

import numpy as np

from confoundreg.exceptions import OptionError

_NEGATIONS = ("non", "not", "no_", "no-", "un", "anti", "dis", "de", "in")
_OPPOSITES = (("min", "max"), ("homo", "hetero"), ("lower", "upper"), ("fdr", "fwe"))


def _similarity(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()


def _reverses(word: str, other: str) -> bool:
    """Whether `word` looks like `other` with its meaning reversed: nonrobust and robust."""
    for prefix in _NEGATIONS:
        # The prefix may begin any part of a name, as in fdr_unguarded.
        stem = re.sub(f"(?<![a-z]){prefix}", "", word, count=1)
        if _similarity(stem, other) > _similarity(word, other):
            return True
    return any(one in word and two in other and two not in word for one, two in _OPPOSITES)


def suggest(value: object, known: Iterable[object]) -> str:
    """Name the closest known value that is not an opposite, as the end of an error message."""
    typed = str(value).lower()
    spellings = {str(name).lower(): str(name) for name in known}
    for close in difflib.get_close_matches(typed, spellings):
        if not _reverses(close, typed) and not _reverses(typed, close):
            return f" Did you mean {spellings[close]!r}?"
    return ""


def check_choice(
    name: str, value: object, choices: Collection[str], hints: Mapping[str, str] | None = None
) -> str:
    """Require one of a few strings.

    `hints` maps known wrong values, in any case, to a sentence of advice. That ends the message,
    in place of a guess from the spelling.
    """
    if isinstance(value, str) and value in choices:
        return value
    advice = {wrong.lower(): f" {hint}" for wrong, hint in (hints or {}).items()}
    ending = advice.get(str(value).lower()) or suggest(value, choices)
    listed = ", ".join(map(repr, choices))
    raise OptionError(f"{name} must be one of {listed}, not {value!r}.{ending}")


def check_count(name: str, value: object, minimum: int) -> int:
    """Require a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise OptionError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_fraction(name: str, value: object) -> float:
    """Require a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_positive(name: str, value: object) -> float:
    """Require a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise OptionError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
