"""The formula language: patsy's operators, plus ``.`` and backticks.

patsy's own evaluator recurses once for each term, and takes quadratic time. This one loops.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from confoundreg.data.formulas import idioms
from confoundreg.data.formulas.recipe import require_room
from confoundreg.exceptions import FormulaError, TooLargeError

# A term is a product of variables, each known by its number.
Term = tuple[int, ...]

_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(rf"[^\W\d]\w*|{_QUOTED}|{_NUMBER}|\*\*|//|\S")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}
_SYNTAX = {*_PRECEDENCE, "~", "(", ")"}
# Terms are listed one by one in Python. These limits admit all the pairs of 999 columns, whose
# products are each met twice, and stop a mistaken ".**3" before it fills the memory.
_MAX_TERMS = 500_000
_MAX_PRODUCTS = 4 * _MAX_TERMS


class _Token(NamedTuple):
    text: str
    start: int


@dataclass
class _Sum:
    terms: dict[frozenset[int], Term] = field(default_factory=dict)
    # True if added, False if removed, None if not mentioned.
    intercept: bool | None = None
    # The text of a bare number.
    literal: str | None = None
    # The text of a lone variable.
    name: str | None = None

    def add(self, terms: Iterable[Term]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
        return self


def error_at(message: str, text: str, position: int, length: int = 1) -> FormulaError:
    """Make an error that underlines a place in a text, of which it shows about a line."""
    before = text[:position][-40:]
    after = text[position:][:60]
    shown = re.sub(r"\s", " ", before + after)
    underline = "^" * (len(after[:length]) or 1)
    return FormulaError(f"{message}\n    {shown}\n    {' ' * len(before)}{underline}")


def replace_backticks(code: str, replace: Callable[[str], str]) -> str:
    """Replace each backticked name that is not inside a string."""
    return re.sub(_QUOTED, lambda m: replace(m[0][1:-1]) if m[0][0] == "`" else m[0], code)


class Parser:
    """Read the sides of a formula, from left to right.

    Parameters
    ----------
    text : str
        The formula.
    variable : callable
        Gives the number of the variable for a name or a Python expression.
    notes : list of str
        Collects what the user should be warned of.
    n_rows : int
        The number of rows that each term will have.
    """

    def __init__(
        self, text: str, variable: Callable[[str], int], notes: list[str], n_rows: int
    ) -> None:
        self._notes = notes
        self._n_rows = n_rows
        self._text = text
        self._variable = variable
        self._dot: Callable[[], list[int]] | None = None
        self._tokens = [_Token("", len(text)), *reversed(self._tokenize())]

    def left(self) -> list[Term]:
        """Read up to and including the tilde."""
        if self._tokens[-1].text == "~" or all(token.text != "~" for token in self._tokens):
            self._fail("The formula needs a response, as in 'y ~ x1 + x2'.", self._tokens[-1])
        # Strings and backticks aside, a tilde after a name is not Python's "not".
        unquoted = re.sub(_QUOTED, lambda match: "_" * len(match[0]), self._text)
        instruments = re.match(r"[^~]*~[^|[]*[|[].*?[\w)\]]\s*~", unquoted, re.DOTALL)
        if instruments:
            self._fail(idioms.INSTRUMENTS, _Token("~", instruments.end() - 1))
        side = self._side("~")
        terms = list(side.terms.values())
        return [(), *terms] if side.intercept else terms

    @property
    def has_dot(self) -> bool:
        """Whether what is left to read has a ``.``."""
        return any(token.text == "." for token in self._tokens)

    def right(self, dot: Callable[[], list[int]] | None = None) -> tuple[list[Term], bool]:
        """Read the rest, as its terms and whether it keeps the intercept. It can be read again."""
        self._dot = dot
        unread = list(self._tokens)
        side = self._side("")
        self._tokens = unread
        return list(side.terms.values()), side.intercept is not False

    def _fail(self, message: str, token: _Token) -> NoReturn:
        raise error_at(message, self._text, token.start, len(token.text)) from None

    def _tokenize(self) -> list[_Token]:
        """Split into operators, grouping parentheses and whole Python expressions."""
        spans: list[list[int]] = []
        depth = 0
        in_code = False
        for match in _TOKEN.finditer(self._text):
            text = match[0]
            if text in ("`", "'", '"'):
                self._fail(f"This {text} is never closed.", _Token(text, match.start()))
            if text == "#":
                self._fail(
                    "A formula cannot hold comments. If '#' is part of a name, use backticks. "
                    "For Stata's a#b, write C(a):C(b).",
                    _Token(text, match.start()),
                )
            continues = in_code and (depth > 0 or text == "(" or text not in _SYNTAX)
            in_code = continues or text not in _SYNTAX
            if continues:
                spans[-1][1] = match.end()
            else:
                spans.append(list(match.span()))
            if in_code:
                depth += (text in "([{") - (text in ")]}")
        return [_Token(self._text[start:end], start) for start, end in spans]

    def _side(self, end: str) -> _Sum:
        first = self._tokens[-1]
        try:
            side = self._until(end)
        except RecursionError:
            self._fail("The formula nests too deeply. Compute long expressions beforehand.", first)
        self._refuse_number(side, first)
        return side

    def _until(self, end: str) -> _Sum:
        value = self._expression(0)
        token = self._tokens.pop()
        if token.text == end:
            return value
        if token.text == "~":
            self._fail("'~' belongs only between the response and the predictors.", token)
        if token.text in ("", ")"):
            self._fail("The parentheses do not match.", token)
        if token.text.startswith("^"):
            self._fail(idioms.POWER, token)
        if token.text.startswith("|"):
            self._fail(idioms.RANDOM_EFFECTS, token)
        self._fail("An operator such as '+' is missing here.", token)

    def _expression(self, above: int) -> _Sum:
        value = self._operand()
        while _PRECEDENCE.get(self._tokens[-1].text, 0) > above:
            operator = self._tokens.pop()
            value = self._apply(operator, value, self._expression(_PRECEDENCE[operator.text]))
            value.literal = value.name = None
        return value

    def _operand(self) -> _Sum:
        token = self._tokens.pop()
        if token.text == "(":
            return self._until(")")
        if token.text in ("+", "-"):
            value = self._expression(_PRECEDENCE[token.text])
            self._refuse_number(value, token)
            if token.text == "+":
                return _Sum(value.terms, value.intercept)
            if value.literal is None:
                self._fail("There is nothing to remove this from. Write '. - name'.", token)
            return _Sum(intercept=not value.intercept)
        if token.text in _SYNTAX or not token.text:
            self._fail("A term is missing here.", token)
        if token.text == ".":
            if self._dot is None:
                self._fail("'.' can be used only among the predictors.", token)
            return _Sum().add((variable,) for variable in self._dot())
        if re.fullmatch(_NUMBER, token.text):
            return _Sum(intercept={"0": False, "1": True}.get(token.text), literal=token.text)
        try:
            return _Sum(name=token.text).add([(self._variable(token.text),)])
        except FormulaError as error:
            self._fail(str(error), token)

    def _refuse_number(self, value: _Sum, token: _Token) -> None:
        if value.literal not in (None, "0", "1"):
            self._fail(
                f"The number {value.literal} is not a term. Put arithmetic inside I(), "
                f"or write `{value.literal}` for a column of that name.",
                token,
            )

    def _apply(self, operator: _Token, left: _Sum, right: _Sum) -> _Sum:
        self._refuse_number(left, operator)
        if operator.text == "**":
            return self._power(operator, left, right.literal or "")
        self._refuse_number(right, operator)
        if operator.text in ("+", "-"):
            adding = operator.text == "+"
            if right.intercept or right.literal:
                left.intercept = right.intercept == adding
            if adding:
                return left.add(right.terms.values())
            for key in right.terms:
                left.terms.pop(key, None)
            return left
        if len(left.terms) == 1 and left.name and left.name == right.name:
            self._note_lost_power(f"{left.name}{operator.text}{left.name}", left.name, "2")
        result = _Sum()
        if operator.text != ":":
            result.add(left.terms.values())
        if operator.text == "*":
            result.add(right.terms.values())
        if operator.text == "/":
            nest = tuple(variable for term in left.terms.values() for variable in term)
            left = _Sum(intercept=left.intercept).add([nest])
        return result.add(self._interact(operator, left, right).terms.values())

    def _power(self, operator: _Token, base: _Sum, exponent: str) -> _Sum:
        if not exponent.isdecimal() or int(exponent) < 1:
            self._fail("'**' needs a positive whole number. For a power, write I(x**p).", operator)
        if base.intercept:
            self._fail("The intercept cannot be part of an interaction.", operator)
        power = int(exponent)
        n_terms = len(base.terms)
        if n_terms == 1 and power > 1:
            self._note_lost_power(
                f"{base.name or '(...)'}**{power}", base.name or "(...)", exponent
            )
        variables = [variable for term in base.terms.values() for variable in term]
        if len(set(variables)) == len(variables) and power > 1:
            # The orders up to 20 of as many terms already pass the limit.
            orders = range(1, min(power, n_terms, 20) + 1)
            self._refuse_many(sum(math.comb(n_terms, order) for order in orders))
        result = _Sum().add(base.terms.values())
        product = base
        for _ in range(1, min(n_terms, power)):
            product = self._interact(operator, base, product)
            result.add(product.terms.values())
        return result

    def _note_lost_power(self, written: str, name: str, exponent: str) -> None:
        self._notes.append(
            f"In a formula, {written} crosses a term with itself, which gives just that term. "
            f"For a power, write I({name}**{exponent})."
        )

    def _refuse_many(self, n_terms: int) -> None:
        """Refuse interactions from their number, before they are listed."""
        if n_terms > _MAX_TERMS:
            raise TooLargeError(
                f"The formula's interactions make about {n_terms:,} terms, and at most "
                f"{_MAX_TERMS:,} are allowed. Interact fewer columns."
            )
        require_room(self._n_rows, n_terms)

    def _interact(self, operator: _Token, left: _Sum, right: _Sum) -> _Sum:
        if left.intercept or right.intercept:
            self._fail("The intercept cannot be part of an interaction.", operator)
        if len(left.terms) * len(right.terms) > _MAX_PRODUCTS:
            raise TooLargeError(
                f"The formula crosses {len(left.terms):,} terms with {len(right.terms):,}, which "
                f"is more than {_MAX_PRODUCTS:,} products. Interact fewer columns."
            )
        if left.terms and right.terms:
            # Where the sides share variables, a term comes about once for each way to split it.
            orders = [max(map(len, side.terms)) for side in (left, right)]
            shared = not frozenset().union(*left.terms).isdisjoint(frozenset().union(*right.terms))
            repeats = math.comb(sum(orders), orders[0]) if shared else 1
            self._refuse_many(len(left.terms) * len(right.terms) // repeats)
        return _Sum().add(
            tuple(dict.fromkeys(a + b)) for a in left.terms.values() for b in right.terms.values()
        )
