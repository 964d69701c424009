"""Linear hypotheses such as ``"a + 2 * b = 1"``, cut down to the terms that they involve.

patsy's own reader recurses once for each term of a sum, and so fails on long ones. This one loops.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats, Ints
from confoundreg.data.formulas.parser import error_at
from confoundreg.exceptions import FormulaError, OptionError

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


@dataclass(frozen=True)
class Constraints:
    """The hypothesis ``weights @ params[terms] == values``."""

    terms: Ints
    weights: Floats
    values: Floats


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()


def _parse(text: str, where: dict[str, int]) -> list[Combination]:
    if text in where:
        return [defaultdict(float, {where[text]: 1.0})]
    if not text.strip():
        raise FormulaError("The hypothesis is empty. Write one such as 'x1 = 0' or 'x1 = x2'.")
    # Only the names that occur are looked for, and the number 1 is not a column named 1.
    present = [name for name in where if name in text]
    spellings = {f"`{name}`": where[name] for name in present}
    spellings |= {name: where[name] for name in present if name and not _is_number(name)}
    return read_equations(text, spellings)


def _from_text(texts: list[str], names: list[Hashable]) -> Constraints:
    where = {str(name): i for i, name in enumerate(names)}
    equations = [equation for text in texts for equation in _parse(text, where)]
    values = np.array([0.0 - equation.pop(CONSTANT, 0.0) for equation in equations])
    terms = np.unique([term for equation in equations for term in equation]).astype(np.intp)
    weights = np.zeros((len(equations), len(terms)))
    for row, equation in zip(weights, equations, strict=True):
        row[np.searchsorted(terms, list(equation))] = list(equation.values())
    return Constraints(terms, weights, values)


def _from_numbers(matrix: Any, values: Any, count: int) -> Constraints:
    try:
        weights = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(weights))
    except (TypeError, ValueError) as error:
        raise OptionError(f"r_matrix must be text, a matrix R, or a pair (R, q): {error}") from None
    if weights.shape[1:] != (count,) or not len(weights):
        raise OptionError(
            f"r_matrix must have a column for each of the {count} terms in params, but its shape "
            f"is {weights.shape}."
        )
    return Constraints(np.arange(count), weights, values)


def read_constraints(r_matrix: Any, names: list[Hashable]) -> Constraints:
    """Read text, a list of texts or names, a dict of values, a matrix R, or a pair (R, q)."""
    if isinstance(r_matrix, str):
        found = _from_text([r_matrix], names)
    elif isinstance(r_matrix, Mapping) and r_matrix:
        found = _from_text([f"`{name}` = {float(v)!r}" for name, v in r_matrix.items()], names)
    elif _all_text(r_matrix):
        found = _from_text(list(r_matrix), names)
    elif isinstance(r_matrix, tuple) and len(r_matrix) == 2:
        found = _from_numbers(*r_matrix, len(names))
    else:
        found = _from_numbers(_in_order(r_matrix, names), 0.0, len(names))
    if not (np.isfinite(found.weights).all() and np.isfinite(found.values).all()):
        raise OptionError("The hypothesis has a weight or a value that is not finite.")
    if not found.weights.any(axis=1).all():
        raise OptionError("Each constraint must involve at least one term.")
    used = found.weights.any(axis=0)
    return Constraints(found.terms[used], found.weights[:, used], found.values)


def _all_text(values: Any) -> bool:
    listed = isinstance(values, Collection) and not isinstance(values, pd.DataFrame)
    return listed and len(values) > 0 and all(isinstance(value, str) for value in values)


def _in_order(matrix: Any, names: list[Hashable]) -> Any:
    """Match a labelled row or table of weights to the terms by name."""
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.RangeIndex):
        return matrix
    unknown = table.columns.difference(pd.Index(names, tupleize_cols=False), sort=False)
    if len(unknown):
        raise OptionError(
            f"r_matrix has a weight for {unknown[0]!r}, which is not a term in params."
        )
    return table.reindex(columns=names, fill_value=0.0)
