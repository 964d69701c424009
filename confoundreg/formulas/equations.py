"""Read linear equations such as ``"a + 2 * b = 1, c = d"``, as patsy spells them.

patsy's own reader recurses once for each term of a sum. This one loops.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import NoReturn

from confoundreg.formulas.parser import error_at

# The weight of each term, by its position. The constant has the key CONSTANT.
Combination = defaultdict[int, float]
CONSTANT = -1

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_equations(text: str, spellings: Mapping[str, int]) -> list[Combination]:
    """Give the combinations that a text sets to 0, given each term's position by its spellings."""
    reader = _Reader(text, spellings)
    try:
        return reader.equations()
    except RecursionError:
        reader.fail("The parentheses nest too deeply.")


def _scaled(combination: Combination, factor: float) -> Combination:
    return defaultdict(float, {key: weight * factor for key, weight in combination.items()})


def _add(total: Combination, other: Combination, sign: float) -> Combination:
    for key, weight in other.items():
        total[key] += sign * weight
    return total


def _is_constant(combination: Combination) -> bool:
    return not any(weight for key, weight in combination.items() if key != CONSTANT)


class _Reader:
    def __init__(self, text: str, spellings: Mapping[str, int]) -> None:
        self._text = text
        self._spellings = spellings
        names = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True))) or "(?!)"
        pattern = rf"(?P<operator>[-+*/=,()])|(?P<name>{names})|(?P<number>{_NUMBER})|\S"
        self._tokens = list(re.finditer(pattern, text))[::-1]

    def fail(self, reason: str) -> NoReturn:
        position = self._tokens[-1].start() if self._tokens else len(self._text)
        message = f"Could not read the hypothesis. It may use only the terms in params. {reason}"
        raise error_at(message, self._text, position) from None

    def _take(self, *operators: str) -> str | None:
        if self._tokens and self._tokens[-1]["operator"] in operators:
            return self._tokens.pop()[0]
        return None

    def equations(self) -> list[Combination]:
        equations = self._list()
        if self._tokens:
            self.fail("An operator is missing here, or the name is not a term.")
        return equations

    def _list(self) -> list[Combination]:
        equations = self._equation()
        while self._take(","):
            equations += self._equation()
        return equations

    def _equation(self) -> list[Combination]:
        if self._opens_equations():
            self._take("(")
            equations = self._list()
            self._close()
            return equations
        sides = [self._sum()]
        while self._take("="):
            sides.append(self._sum())
        if len(sides) == 1:
            return sides
        return [_add(left.copy(), right, -1) for left, right in pairwise(sides)]

    def _opens_equations(self) -> bool:
        """Tell whether a parenthesis holds whole equations, as in ``"(a = 0), (b = 0)"``."""
        depth = 0
        for token in reversed(self._tokens):
            depth += {"(": 1, ")": -1}.get(token["operator"], 0)
            if depth <= 0:
                return False
            if token["operator"] in ("=", ","):
                return True
        return False

    def _close(self) -> None:
        if not self._take(")"):
            self.fail("The parentheses do not match.")

    def _sum(self) -> Combination:
        total = self._product()
        while operator := self._take("+", "-"):
            _add(total, self._product(), 1 if operator == "+" else -1)
        return total

    def _product(self) -> Combination:
        product = self._factor()
        while operator := self._take("*", "/"):
            factor = self._factor()
            if operator == "*" and _is_constant(product):
                product, factor = factor, product
            if not _is_constant(factor):
                self.fail(
                    "It must be linear: a term can be multiplied or divided by a number only."
                )
            if operator == "/" and factor[CONSTANT] == 0:
                self.fail("It divides by 0.")
            number = factor[CONSTANT]
            product = _scaled(product, number if operator == "*" else 1 / number)
        return product

    def _factor(self) -> Combination:
        operator = self._take("+", "-", "(")
        if operator == "(":
            inner = self._sum()
            self._close()
            return inner
        if operator:
            return _scaled(self._factor(), 1 if operator == "+" else -1)
        kind = self._tokens[-1].lastgroup if self._tokens else None
        if kind == "name":
            return defaultdict(float, {self._spellings[self._tokens.pop()[0]]: 1.0})
        if kind == "number":
            return defaultdict(float, {CONSTANT: float(self._tokens.pop()[0])})
        self.fail("A term or a number is expected here.")
