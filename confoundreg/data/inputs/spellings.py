"""Levels of a categorical column that look like misspellings, codes or numbers."""

import re
import unicodedata
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

from confoundreg._util.typing import Ints
from confoundreg.data.inputs.labels import spell

_NUMBER = re.compile(r"\s*[-+]?\d+(\.\d*)?\s*")
_MISSING = re.compile(r"\.([/|]\.)*|\?+|#?n/?a|n\.a\.?|<na>|nan|null|-9+", re.IGNORECASE)
_NO_CALL = re.compile(r"([N0?-])[/| ]?\1")
_BASES = re.compile(r"[ACGTID][/| ]?[ACGTID]")
# Case tells alleles apart: Aa, A/a, AaBb.
_ALLELES = re.compile(r"(([a-z])[/|]?\2[ ;,]?)+")
# What exports and typing leave on a label: a second line or field, a final stop, colour codes,
# HTML, Markdown's bold, and characters that do not print.
_STRAY = re.compile(
    r"[\t\r\n].*|[.,;]$|\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|^\*\*(?=\w)|(?<=\w)\*\*$"
    r"|[\x00-\x1f\xad\u200b-\u200f\u2060\ufeff]",
    re.DOTALL,
)


def review_levels(label: Hashable, codes: Ints, levels: list[Any], *, declared: bool) -> list[str]:
    """Note what is doubtful in the levels that occur. `declared` means that C() asked for them."""
    tally = np.bincount(codes, minlength=len(levels)).tolist()
    counts = {level: count for level, count in zip(levels, tally, strict=True) if count}
    texts = {level: count for level, count in counts.items() if isinstance(level, str)}
    notes = _missing_code(label, texts) + _variants(label, texts) + _strays(label, texts)
    if not declared:
        notes += _blank(label, texts) + _numbers(label, list(counts))
    return notes


def are_labelled_numbers(levels: list[Any]) -> bool:
    """Tell whether levels are amounts of which a few have labels, as Stata and SPSS give them."""
    words = [level for level in levels if isinstance(level, str) and not _NUMBER.fullmatch(level)]
    n_numbers = sum(isinstance(level, Real) for level in levels)
    n_digits = sum(isinstance(level, str) for level in levels) - len(words)
    if not words or n_numbers + n_digits <= len(words):
        return False
    # As text, "1" to "22" with "X" are names. With "89 or older", they are amounts.
    # Without such a label it takes 30 numbers, which is more than we have chromosomes.
    open_ended = any(re.match(r"\W*\d+(\+|\s+\w)|[<>]", word) for word in words)
    return n_numbers >= 2 or n_digits >= (10 if open_ended else 30)


def _numbers(label: Hashable, levels: list[Any]) -> list[str]:
    if not are_labelled_numbers(levels):
        return []
    word = next(v for v in levels if isinstance(v, str) and not _NUMBER.fullmatch(v))
    return [
        f"{label!r} was read as {len(levels)} categories, but they are mostly numbers, beside "
        f"labels such as {word!r}. For a slope, replace the labels by numbers, or read a Stata or "
        f"SPSS file with convert_categoricals=False. For categories, write C({spell(label)})."
    ]


def _blank(label: Hashable, texts: dict[str, int]) -> list[str]:
    return [
        f"{label!r} has the blank category {level!r}. If it is missing, make it NaN."
        for level in texts
        if not level.strip()
    ]


def _missing_code(label: Hashable, texts: dict[str, int]) -> list[str]:
    codes = [level for level in texts if _MISSING.fullmatch(level.strip())]
    codes += [level for level in texts if _NO_CALL.fullmatch(level) and level not in codes]
    others = [level for level in texts if level not in codes]
    if not codes or not others:
        return []
    if not all(map(_BASES.fullmatch, others)):
        codes = [code for code in codes if _is_missing_among(code.strip(), others)]
    if not codes:
        return []
    return [
        f"{label!r} has the category {codes[0]!r} in {texts[codes[0]]} of the rows. If that is a "
        f"code for a missing value, replace it by NaN, or for predictors pass "
        f"missing_values={codes[0]!r}."
    ]


def _is_missing_among(code: str, others: list[str]) -> bool:
    if not _MISSING.fullmatch(code):
        return False
    if all(map(_NUMBER.fullmatch, others)):
        return False  # Such a column is refused, unless its categories were asked for.
    if code == "NA":  # Among other pairs of capitals, it is North America or Namibia.
        pairs = [level for level in others if re.fullmatch("[A-Z]{2}", level)]
        return len(pairs) < max(len(others) / 2, 3)
    return code not in ("Na", "Nan")  # Sodium, and a name.


def _variants(label: Hashable, texts: dict[str, int]) -> list[str]:
    """Note two levels that differ only in spaces, in Unicode form or in case."""
    commonest: dict[str, str] = {}
    for level in sorted(texts, key=lambda level: -texts[level]):
        twin = commonest.setdefault(_squeezed(level).casefold(), level)
        if twin == level:
            continue
        if "".join(twin.split()) == "".join(level.split()):
            fix = "Strip the spaces"
        elif _squeezed(twin) == _squeezed(level):
            fix = "Use .str.normalize('NFKC')"
        elif _is_slip_of_case(level, twin, texts):
            fix = "If they are the same, use .str.lower()"
        else:
            continue
        return [_both(label, twin, level, fix)]
    return []


def _strays(label: Hashable, texts: dict[str, int]) -> list[str]:
    """Note a level that is another with stray characters."""
    for level in texts:
        bare = _STRAY.sub("", level.strip()).strip()
        if bare and bare != level.strip() and bare in texts:
            fix = f"If they are the same, use .replace({level!a}, {bare!a})"
            return [_both(label, bare, level, fix)]
    return []


def _both(label: Hashable, twin: str, level: str, fix: str) -> str:
    first, second = sorted([twin, level])
    return f"{label!r} has both {first!a} and {second!a} as categories. {fix}."


def _squeezed(level: str) -> str:
    return "".join(unicodedata.normalize("NFKC", level).split())


def _is_slip_of_case(level: str, twin: str, texts: dict[str, int]) -> bool:
    folded = level.strip().casefold()
    if _ALLELES.fullmatch(folded):
        return False
    is_word = sum(map(str.isalpha, folded)) > 2 and all(
        text in (text.lower(), text.upper(), text.title(), text.capitalize())
        for text in (level, twin)
    )
    if is_word and len(folded) > 3:
        return True
    # Case is often the point of a short code. Then no level differs by more than case.
    if all(text.strip().casefold() == folded for text in texts):
        return False
    return is_word or texts[level] <= texts[twin] / 10
