"""What to write instead, for the idioms of R, fixest and Stata."""

import ast
import re
from typing import Protocol

import numpy as np

from confoundreg.exceptions import FormulaError

POWER = "'^' is not a power. Write I(x**2), or (a + b)**2 for pairs."
RANDOM_EFFECTS = "'|' is not a formula operator. Pass fixed effects as controls=."

_CATEGORIES = "For categories, write C({x})."
_SPLINE = "For a spline, write cr({x}, df=4, constraints='center') or bs({x}, df=4)."
_LAG = "Write {x}.shift(1), or in a panel compute the lag within each unit beforehand."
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
    "offset": "Subtract it from the response: I(y - {x}) ~ ...",
    "cbind": "A formula has one response. For several, use fit_many.",
    "cluster": "Pass cov_type='cluster' and cov_kwds={{'groups': '{x}'}} to the fit.",
    "cut": "Write C(pd.cut({x}, [0, 10, 20])), with your own edges and pandas imported as pd.",
    "lag": _LAG,
    "l": _LAG,
    "L": _LAG,
    "diff": "Write {x}.diff(), or in a panel compute it within each unit beforehand.",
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
    if name in _FUNCTIONS:
        is_plain = bool(call.args) and re.fullmatch(r"[^\W_]\w*", ast.unparse(call.args[0]))
        argument = ast.unparse(call.args[0]) if is_plain else "x"
        return f"{message} {_FUNCTIONS[name].format(x=argument)}"
    if isinstance(vars(np).get(name), np.ufunc) or name in _NUMPY_FUNCTIONS:
        return f"{message} Write np.{name}."
    return message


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
    names, symbol = list(map(reader.spell, operands)), _BITWISE[type(node.op)]
    crossed = ":".join(name if name.startswith("C(") else f"C({name})" for name in names)
    raise FormulaError(
        f"'{symbol}' is not an interaction: it would combine the bits of the values. Write "
        f"{crossed}, or I({f' {symbol} '.join(names)}) if you do mean that."
    )
