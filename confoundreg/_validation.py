"""Checks of simple arguments."""

import difflib
from collections.abc import Collection, Iterable
from numbers import Integral, Real

import numpy as np

from confoundreg.exceptions import OptionError


def suggest(value: object, known: Iterable[object]) -> str:
    """Name the closest known value, as the end of an error message."""
    close = difflib.get_close_matches(str(value), [str(name) for name in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise OptionError(
            f"{name} must be one of {listed}, not {value!r}.{suggest(value, choices)}"
        )
    return value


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
