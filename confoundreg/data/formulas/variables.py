"""The variables of a formula, and their roles as the response, predictors or controls."""

import ast
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from confoundreg.data.formulas import idioms
from confoundreg.data.formulas.binding import Binder, Scope
from confoundreg.data.formulas.expressions import Expression
from confoundreg.data.formulas.parser import Parser, Term, replace_backticks
from confoundreg.data.inputs.labels import not_found
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import FormulaError

_UNSUPPORTED = (ast.Lambda, ast.comprehension, ast.NamedExpr)


@dataclass(slots=True)
class Variable:
    """A column as it is (`label`), or an `expression` with the `options` of a ``C()`` around it.

    `named` is False for a column that only ``.`` asked for. Neighbouring numeric columns of that
    kind make one variable, a `run`, so that half a million of them cost no more than one.
    """

    name: Hashable
    label: Hashable = None
    named: bool = True
    expression: Expression | None = None
    options: dict[str, Any] | None = None
    run: list[Hashable] | None = None
    is_offset: bool = False

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the variable reads."""
        if self.expression:
            return self.expression.columns
        return self.run or [self.label]


class Variables(list[Variable]):
    """The variables of one table, numbered so that each spelling of a column gets one number."""

    def __init__(self, table: InputTable, environment: patsy.EvalEnvironment | None = None) -> None:
        self.table = table
        self.scope = Scope(table, environment.namespace if environment else {})
        self._numbers: dict[tuple[bool, Hashable], int] = {}

    def _add(self, variable: Variable) -> int:
        key = (True, variable.name) if variable.expression else (False, variable.label)
        number = self._numbers.setdefault(key, len(self))
        if number == len(self):
            self.append(variable)
        self[number].named |= variable.named
        return number

    def parser(self, text: str) -> Parser:
        """Give a parser whose variables are numbered here."""
        return Parser(text, self.read, self.scope.notes, len(self.table.index))

    def column(self, label: Hashable, *, named: bool = True) -> int:
        """Give the number of a column."""
        return self._add(Variable(label, label, named))

    def all_columns(self, without: Collection[Hashable], *, singly: bool = False) -> list[int]:
        """Give the numbers that ``.`` stands for. With `singly`, no columns are joined in runs."""
        table = self.table
        mentioned = [label for variable in self if not variable.run for label in variable.columns]
        alone = ~table.has_numeric_dtype | singly | bool(table.repeated)
        for label in [*without, *mentioned]:
            if label in table.positions:
                alone[table.positions[label]] = True
        numbers = []
        start = 0
        for stop in [*np.flatnonzero(alone).tolist(), len(table.labels)]:
            if stop > start:
                run = Variable(table.labels[start], table.labels[start], named=False)
                run.run = table.labels[start:stop]
                numbers.append(self._add(run))
            if stop < len(table.labels) and table.labels[stop] not in without:
                numbers.append(self.column(table.labels[stop], named=False))
            start = stop + 1
        return numbers

    def _is_offset(self, tree: ast.expr) -> TypeGuard[ast.Call]:
        """Tell R's ``offset(x)``, unless the caller has a function of that name."""
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
            return False
        if tree.func.id != "offset" or callable(self.scope.names.get("offset")):
            return False
        if len(tree.args) != 1 or tree.keywords:
            raise FormulaError("offset takes one expression, as in offset(np.log(population)).")
        return True

    def read(self, text: str) -> int:
        """Give the number of a name or a Python expression."""
        label = self.table.find(text)
        if label is not None:
            return self.column(label)
        quoted: dict[str, str] = {}

        def hide(name: str) -> str:
            key = f"_quoted{len(quoted)}_"
            quoted[key] = name
            return f" {key} "

        code = replace_backticks(text, hide).replace("\n", " ").strip()
        tree = _parse(code, text)
        binder = Binder(self.scope, quoted)
        idioms.refuse_bitwise(tree, binder)
        bare = isinstance(tree, ast.Name)
        if bare or binder.calls(tree, patsy.builtins.Q):
            label = binder.label(tree)
            if bare:
                return self.column(label)
        name = patsy.EvalFactor(code).name()
        for key, original in quoted.items():
            name = name.replace(key, f"`{original}`")
        if label is not None:
            return self._add(Variable(name, label))
        if self._is_offset(tree):
            inner = binder.expression(name, tree.args[0])
            return self._add(Variable(name, expression=inner, is_offset=True))
        options = None
        tree = binder.lift_categories(tree)
        if isinstance(tree, ast.Call) and tree.args and binder.calls(tree, patsy.builtins.C):
            # The options matter only for the fit, so they need not be saved.
            data = tree.args[0]
            tree.args[0] = ast.Constant(None)
            options = Binder(self.scope, quoted).options(name, tree)
            tree = data
        expression = binder.expression(name, tree)
        expression.categorical = options is not None
        return self._add(Variable(name, expression=expression, options=options))


def _parse(code: str, text: str) -> ast.expr:
    try:
        tree = ast.parse(code, mode="eval").body
        patsy.EvalFactor(code)
    except (SyntaxError, ValueError, TokenError, patsy.PatsyError):
        raise FormulaError(idioms.for_syntax(text)) from None
    if any(isinstance(node, _UNSUPPORTED) for node in ast.walk(tree)):
        raise FormulaError("A term cannot hold a lambda, a comprehension or an assignment.")
    return tree


_STAND_INS = (-1, -2)


def names_controls(controls: Any, table: InputTable) -> bool:
    """Tell whether `controls` names columns, rather than holding their values."""
    if isinstance(controls, str):
        return True
    if not isinstance(controls, list | tuple | pd.Index):
        return False
    if not all(isinstance(name, Hashable) for name in controls):
        return False
    # A value for each row may happen to be a column's label, but values repeat.
    found = {table.find(name) for name in controls} - {None}
    return len(controls) != len(table.frame) or len(found) == len(controls)


def control_terms(controls: Any, variables: Variables) -> list[Term]:
    """Read controls given as the right-hand side of a formula, or as a list of names."""
    if controls is None:
        return []
    terms: list[Term] = []
    for entry in [controls] if isinstance(controls, str) else controls:
        label = variables.table.find(entry)
        if label is not None:
            terms.append((variables.column(label),))
        elif not isinstance(entry, str):
            raise FormulaError(f"controls: {not_found(entry, variables.table.labels)}")
        elif entry.strip():
            found, intercept = variables.parser(entry.strip().removeprefix("~")).right()
            if not intercept:
                raise FormulaError("Remove the intercept in the formula, not in controls.")
            terms += found
    return list(dict.fromkeys(terms))


class Roles(NamedTuple):
    """What a formula says. The response has two terms for successes and failures."""

    response: list[Term]
    predictors: list[Term]
    offsets: list[Term]
    intercept: bool


def _offsets(variables: Variables, terms: list[Term], elsewhere: list[Term]) -> list[Term]:
    """Pick the offsets from among the terms."""

    def holds_one(term: Term) -> bool:
        return any(number >= 0 and variables[number].is_offset for number in term)

    offsets = list(filter(holds_one, terms))
    if any(map(holds_one, elsewhere)) or any(len(term) > 1 for term in offsets):
        raise FormulaError("offset(...) must be a term of its own, on the right of the formula.")
    return offsets


def read_formula(
    formula: str,
    variables: Variables,
    controls: list[Term],
    reserved: Collection[Hashable],
    trials: bool = False,
) -> Roles:
    """Divide a formula's terms. With `trials`, the response may be successes plus failures.

    `controls` are the control terms, and ``.`` also leaves out the `reserved` columns, those of
    offsets, and the times and units of lags.
    """
    parser = variables.parser(formula)
    left = parser.left()
    if not 1 <= len(left) <= 1 + trials or any(len(term) != 1 for term in left):
        raise FormulaError(
            "The formula needs exactly one response, or in a logit successes + failures. For a "
            "sum, write I(a + b); for an unusual name, use backticks."
        )
    used = {label for term in left + controls for v in term for label in variables[v].columns}
    used.update(reserved)

    # A first reading, with two stand-ins for ".", finds the columns that are mentioned by name
    # and whether "." is part of an interaction. The others need no term each.
    terms, intercept = parser.right(lambda: list(_STAND_INS))
    offsets = _offsets(variables, terms, left + controls)
    used.update(label for (number,) in offsets for label in variables[number].columns)
    if parser.has_dot:
        crossed = any(len(term) > 1 and min(term) < 0 for term in terms)
        dot = variables.all_columns(used.union(variables.scope.lags.keys), singly=crossed)
        terms, intercept = parser.right(lambda: dot)
    for term in left:
        if term in terms or term in controls:
            raise FormulaError(f"The response {variables[term[0]].name!r} cannot explain itself.")

    # In ". + C(site)", C(site) takes the place of the plain column.
    main = {term: variables[term[0]] for term in terms if len(term) == 1}
    wrapped = {
        variable.columns[0]
        for variable in main.values()
        if variable.options and variable.expression and variable.expression.is_column
    }
    replaced = {term for term, v in main.items() if not v.named and v.label in wrapped}
    predictors = [term for term in terms if term not in replaced and term not in offsets]
    return Roles(left, predictors, offsets, intercept)


def shared_columns(given: InputTable, table: InputTable) -> list[Hashable]:
    """List the columns of `table` that were also passed as values, in `given`."""
    if not given.named:
        return []
    # Two frames made from arrays share the labels 0, 1... by accident.
    return [
        label
        for label in given.labels
        if table.find(label) is not None
        and (isinstance(label, str) or np.array_equal(given.column(label), table.column(label)))
    ]
