"""What to write instead, for the idioms of R, fixest and Stata."""

import ast
import math
import re
from typing import Protocol

import numpy as np

from confoundreg.exceptions import FormulaError

POWER = "'^' is not a power. Write I(x**2), or (a + b)**2 for pairs."
RANDOM_EFFECTS = "'|' is not a formula operator. Pass fixed effects as controls=."
INSTRUMENTS = (
    "A second '~' asks for instrumental variables, which this model does not use: it corrects for "
    "confounders that affect many predictors. Make the endogenous variable a predictor, as in "
    "'y ~ x + d', with any fixed effects in controls=. For two-stage least squares, use "
    "linearmodels or pyfixest."
)

_CATEGORIES = "For categories, write C({x})."
_SPLINE = "For a spline, write cr({x}, df=4, constraints='center') or bs({x}, df=4)."
# The functions of R and fixest that move in time, as Stata's operators.
_TIME_FUNCTIONS = {"l": "L", "shift": "L", "f": "F", "lead": "F", "d": "S", "diff": "S"}
_TIME_OPERATOR = r"([LFDS])(\d{0,2})"
_FUNCTIONS = {
    "poly": "Write {x} + I({x}**2), and so on, or bs({x}, df=4) for a spline.",
    "factor": _CATEGORIES,
    "as_factor": _CATEGORIES,
    "ordered": _CATEGORIES,
    "c": _CATEGORIES,
    "i": _CATEGORIES,
    "fe": "For a fixed effect, pass controls='C({x})'.",
    "strata": "For a fixed effect, pass controls='C({x})'.",
    "relevel": "Write C({x}, Treatment('level')).",
    "interaction": "Write C(a):C(b).",
    "ns": _SPLINE,
    "s": _SPLINE,
    "rcs": _SPLINE,
    "ifelse": "Write np.where(condition, a, b).",
    "cbind": "In a logit, write successes + failures. For several responses, use fit_many.",
    "cluster": "Pass cov_type='cluster' and cov_kwds={{'groups': '{x}'}} to the fit.",
    "cut": "Write C(pd.cut({x}, [0, 10, 20])), with your own edges and pandas imported as pd.",
    "rank": "Write {x}.rank().",
    "sd": "Write {x}.std(), or standardize({x}).",
    "ln": "Write np.log.",
    "pmin": "Write np.minimum.",
    "pmax": "Write np.maximum.",
}
_NUMPY_FUNCTIONS = ("where", "clip", "mean", "median", "std", "var", "digitize", "nan_to_num")
_SPELLINGS = {
    r"as\.(factor|character)\(": "For categories, write C(x).",
    r"as\.(numeric|integer|double)\(": "For numbers, write x.astype(float).",
    r"is\.na\(": "Write x.isna().",
    r"%in%": "For b nested in a, write a/b. For membership, write x.isin([...]).",
    r"^\.?\s*\^": POWER,
    r"\w\$\w": "Write the column's name alone, without the table and '$'.",
    r"&&|\|\||!(?!=)": "Write conditions with &, | and ~, as in I((a > 0) & ~(b > 0)).",
    r"^(l|f|d|lag)\(.*, ?-?\d+:": "Write a term for each lag, as in lag(x, 2, time=year, by=firm).",
    r"^C\([^,()]*:": "For an interaction of categories, write C(a):C(b).",
}
_BITWISE = {ast.BitXor: "^", ast.BitAnd: "&", ast.BitOr: "|"}


class OperandReader(Protocol):
    """What knows the meaning of the names in an expression."""

    def spell(self, node: ast.expr) -> str:
        """Give an operand as it was written."""

    def is_constant(self, node: ast.expr) -> bool:
        """Tell whether an operand is the same in every row."""

    def is_flag(self, node: ast.expr) -> bool:
        """Tell whether an operand could be true or false."""


def for_function(name: str, call: ast.Call) -> str:
    """Say that there is no such function, and what to write."""
    message = f"There is no function {name!r}."
    first, second, *_ = [*map(ast.unparse, call.args), "", ""]
    argument = first if re.fullmatch(r"[^\W_\d]\w*", first) else "x"
    if name in _FUNCTIONS:
        return f"{message} {_FUNCTIONS[name].format(x=argument)}"
    if name.lower() in _TIME_FUNCTIONS:
        k = int(second) if re.fullmatch(r"-?\d+", second) else 1
        return f"{message} {_for_time_operators([(_TIME_FUNCTIONS[name.lower()], k)], argument)}"
    if isinstance(vars(np).get(name), np.ufunc) or name in _NUMPY_FUNCTIONS:
        return f"{message} Write np.{name}."
    return message


def refuse_time_operators(prefix: str, column: str) -> None:
    """Refuse Stata's ``L.x``, ``F2.x``, ``LD.x`` and the like, and say what to write."""
    if re.fullmatch(f"({_TIME_OPERATOR})+", prefix.upper()):
        found = re.findall(_TIME_OPERATOR, prefix.upper())
        advice = _for_time_operators([(letter, int(k or 1)) for letter, k in found], column)
        raise FormulaError(f"{prefix}.{column} is Stata's notation. {advice}")


def _for_time_operators(operators: list[tuple[str, int]], term: str) -> str:
    """Spell lags (L), leads (F), repeated differences (D) and seasonal differences (S)."""
    lag = "lag({}, {}, time=year, by=firm)".format
    for letter, k in reversed(operators):
        if letter in "LF":
            term = lag(term, k if letter == "L" else -k)
        elif letter == "S" or k == 1:
            term = f"I({term} - {lag(term, k)})"
        else:
            parts = [f"{(-1) ** j * math.comb(k, j):+} * {lag(term, j)}" for j in range(1, k + 1)]
            term = f"I({' '.join([term, *parts])})"
    return f"Write {term}, with your own columns for the time and the unit."


def for_syntax(text: str) -> str:
    """Say that a term is not Python, and what to write."""
    usual = "Join terms with '+', and put unusual column names in backticks."
    hints = (hint for pattern, hint in _SPELLINGS.items() if re.search(pattern, text))
    return f"{text!r} is not a valid term. {next(hints, usual)}"


def for_name(name: object) -> str:
    """Give the end of the message for a name that is no column, if it is a known idiom."""
    if name in ("TRUE", "FALSE"):
        return f" Python spells it {str(name).title()}."
    if name in ("i", "c"):
        return " For Stata's i.x write C(x), and for c.x write x."
    return ""


def refuse_bitwise(tree: ast.expr, reader: OperandReader) -> None:
    """Refuse operators that Python would apply to the bits of whole numbers."""
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        raise FormulaError(RANDOM_EFFECTS)
    for node in ast.walk(tree):
        is_xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_xor and any(map(_is_number, ast.iter_child_nodes(node))):
            raise FormulaError(POWER)
    pending: list[ast.AST] = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
            continue
        if isinstance(node, ast.BinOp) and type(node.op) in _BITWISE:
            _refuse_interaction(node, reader)
        pending += ast.iter_child_nodes(node)


def _is_number(node: ast.AST) -> bool:
    if isinstance(node, ast.UnaryOp):
        return _is_number(node.operand)
    if isinstance(node, ast.BinOp):
        return _is_number(node.left) and _is_number(node.right)
    return isinstance(node, ast.Constant)


def _operands(node: ast.expr, operator: type) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        return _operands(node.left, operator) + _operands(node.right, operator)
    return [node]


def _refuse_interaction(node: ast.BinOp, reader: OperandReader) -> None:
    operands = _operands(node, type(node.op))
    if isinstance(node.op, ast.BitXor):
        # Even on two 0/1 columns, a^b is more likely fixest's interaction than an exclusive or.
        meant = all(isinstance(operand, ast.Compare) for operand in operands)
    else:
        meant = any(map(reader.is_constant, operands)) or all(map(reader.is_flag, operands))
    if meant:
        return
    names = list(map(reader.spell, operands))
    symbol = _BITWISE[type(node.op)]
    crossed = ":".join(name if name.startswith("C(") else f"C({name})" for name in names)
    raise FormulaError(
        f"'{symbol}' is not an interaction: it would combine the bits of the values. Write "
        f"{crossed}, or I({f' {symbol} '.join(names)}) if you do mean that."
    )
