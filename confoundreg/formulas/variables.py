"""Work out what each name in a formula refers to: a column, or an object of the caller's."""

import ast
import builtins
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from tokenize import TokenError
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from confoundreg.exceptions import FormulaError
from confoundreg.formulas import idioms, snapshots
from confoundreg.formulas.expressions import COMPARED, Expression
from confoundreg.formulas.parser import Parser, replace_backticks
from confoundreg.inputs.alignment import match_rows
from confoundreg.inputs.labels import Saved
from confoundreg.inputs.names import not_found
from confoundreg.inputs.tables import InputTable

_DEFAULTS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_UNSUPPORTED = (ast.Lambda, ast.comprehension, ast.NamedExpr)
_ABSENT = object()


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

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the variable reads."""
        if self.expression:
            return list(self.expression.inputs.values())
        return self.run or [self.label]


class Variables(list[Variable]):
    """The variables of one table, numbered so that each spelling of a column gets one number."""

    def __init__(self, table: InputTable, environment: patsy.EvalEnvironment | None = None) -> None:
        self.table = table
        self.scope = environment.namespace if environment else {}
        self.notes: list[str] = []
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
        return Parser(text, self.read, self.notes, len(self.table.index))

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
        numbers, start = [], 0
        for stop in [*np.flatnonzero(alone).tolist(), len(table.labels)]:
            if stop > start:
                run = Variable(table.labels[start], table.labels[start], named=False)
                run.run = table.labels[start:stop]
                numbers.append(self._add(run))
            if stop < len(table.labels) and table.labels[stop] not in without:
                numbers.append(self.column(table.labels[stop], named=False))
            start = stop + 1
        return numbers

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
        binder = _Binder(self, quoted)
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
        options = None
        if isinstance(tree, ast.Call) and tree.args and binder.calls(tree, patsy.builtins.C):
            # The options matter only for the fit, so they need not be saved.
            data, tree.args[0] = tree.args[0], ast.Constant(None)
            options = _Binder(self, quoted).options(name, tree)
            tree = data
        expression = binder.expression(name, tree)
        expression.categorical = options is not None
        return self._add(Variable(name, expression=expression, options=options))

    def find_data(self, name: str) -> Hashable | None:
        """Find a column, or take as one a variable of the caller's with a value for each row."""
        label = self.table.find(name)
        if label is not None:
            return label
        value, frame = self.scope.get(name), self.table.frame
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if not isinstance(shape, tuple) or shape[:1] != (len(frame),):
            return None
        given = InputTable(value, name, name)
        index = frame.index if self.table.labelled else None
        values = given.frame
        if values.shape != given.shape:  # A compact matrix, which as one term is needed whole.
            values = pd.DataFrame(np.asarray(given.numbers(given.labels)))
        values = values.iloc[match_rows(given, index, [np.arange(len(frame))])]
        values = values.set_axis(frame.index)
        if len(shape) == 1 and len(given.labels) == 1:
            values = values.iloc[:, 0]
        self.table.extras[name] = values if values.ndim == 1 or given.named else values.to_numpy()
        return name


def _parse(code: str, text: str) -> ast.expr:
    try:
        tree = ast.parse(code, mode="eval").body
        patsy.EvalFactor(code)
    except (SyntaxError, ValueError, TokenError, patsy.PatsyError):
        raise FormulaError(idioms.for_syntax(text)) from None
    if any(isinstance(node, _UNSUPPORTED) for node in ast.walk(tree)):
        raise FormulaError("A term cannot hold a lambda, a comprehension or an assignment.")
    return tree


class _Binder(ast.NodeTransformer):
    """Replace the names in an expression by placeholders, and record what each stands for."""

    def __init__(self, variables: Variables, quoted: dict[str, str]) -> None:
        self._variables = variables
        self._quoted = quoted
        self._result = Expression("", "", {})

    def expression(self, name: str, tree: ast.expr) -> Expression:
        self._result.name, self._result.code = name, ast.unparse(self.visit(tree))
        return self._result

    def options(self, name: str, call: ast.Call) -> dict[str, Any]:
        bound, table = self.expression(name, call), self._variables.table
        data = {key: table.column(label) for key, label in bound.inputs.items()}
        try:
            box = eval(bound.code, bound.live | data | {COMPARED: lambda operand: operand})
            levels = None if box.levels is None else list(box.levels)
            if levels and len(set(levels)) < len(levels):
                raise ValueError("levels= repeats a level.")
        except Exception as error:
            raise FormulaError(f"The options of {name!r} are not valid: {error}") from error
        return {"contrast": box.contrast, "levels": levels}

    def _lookup(self, name: str, *, called: bool = False) -> Any:
        # A call skips what cannot be called: `import confoundreg as cr` must not hide cr().
        for scope in (self._variables.scope, _DEFAULTS, vars(builtins)):
            value = scope.get(name, _ABSENT)
            if value is not _ABSENT and (callable(value) or not called):
                return value
        return _ABSENT

    def _member(self, node: ast.expr) -> tuple[Any, Saved]:
        """Resolve a dotted name that leads through modules."""
        if isinstance(node, ast.Name):
            return self._lookup(node.id), snapshots.UNSAVED
        if isinstance(node, ast.Attribute):
            module = self._member(node.value)[0]
            if isinstance(module, ModuleType) and hasattr(module, node.attr):
                return getattr(module, node.attr), snapshots.save_import(module.__name__, node.attr)
        return _ABSENT, snapshots.UNSAVED

    def calls(self, node: ast.expr, function: Any) -> bool:
        match node:
            case ast.Call(func=ast.Name(id=name)):
                return self._lookup(name, called=True) is function
        return False

    def spell(self, node: ast.expr) -> str:
        """Give part of an expression as it was written."""
        text = ast.unparse(node)
        for key, original in self._quoted.items():
            text = text.replace(key, f"`{original}`")
        return text

    def is_constant(self, node: ast.expr) -> bool:
        """Tell whether an operand is a literal, or a name that is not data."""
        if isinstance(node, ast.Name):
            return self._variables.find_data(self._quoted.get(node.id, node.id)) is None
        return isinstance(node, ast.Constant)

    def is_flag(self, node: ast.expr) -> bool:
        """Tell whether an operand could be true or false: all but a column of other values can."""
        if self.calls(node, patsy.builtins.C):
            return False
        if not isinstance(node, ast.Name) and not self.calls(node, patsy.builtins.Q):
            return True
        column = pd.Series(np.ravel(self._variables.table.column(self.label(node))))
        return bool(column.dropna().astype(object).isin([0, 1]).all())

    def label(self, node: ast.expr) -> Hashable:
        """Give the column that a name or a ``Q()`` refers to."""
        match node:
            case ast.Name(id=key):
                name: Any = self._quoted.get(key, key)
            case ast.Call(args=[ast.Constant(value=name)]):
                pass
            case ast.Call(args=[ast.Name(id=key)]) if isinstance(self._lookup(key), str):
                name = self._lookup(key)
            case _:
                raise FormulaError('Q() takes one quoted name, as in Q("my column").')
        label = self._variables.find_data(name)
        if label is None:
            raise FormulaError(
                not_found(name, self._variables.table.labels) + idioms.for_name(name)
            )
        return label

    def _input(self, label: Hashable) -> ast.Name:
        key = f"_data{len(self._result.inputs)}"
        self._result.inputs[key] = label
        return ast.Name(key)

    def _object(self, node: ast.expr, value: Any, saved: Saved | None = None) -> ast.Name:
        key = f"_object{len(self._result.objects)}"
        self._result.objects[key] = (ast.unparse(node), saved or snapshots.save(value))
        self._result.live[key] = value
        if hasattr(value, "__patsy_stateful_transform__"):
            self._result.transforms.append(key)
        return ast.Name(key)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        value = self._lookup(node.id)
        if value is _ABSENT or self._variables.find_data(node.id) is not None:
            return self._input(self.label(node))
        return self._object(node, value)

    def _own_column(self, owner: ast.expr, name: Hashable) -> Hashable | None:
        """Recognise ``data.y`` and ``data["y"]`` as columns, so that ``.`` can leave them out."""
        table = self._variables.table
        if isinstance(owner, ast.Name) and table.find(owner.id) is None:
            return table.find(name) if self._lookup(owner.id) is table.frame else None
        return None

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if isinstance(node.slice, ast.Constant):
            label = self._own_column(node.value, node.slice.value)
            if label is not None:
                return self._input(label)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        value, saved = self._member(node)
        if value is not _ABSENT and not (
            hasattr(pd.Series, node.attr) and self._variables.table.find(ast.unparse(node.value))
        ):
            return self._object(node, value, saved)
        label = self._variables.table.find(ast.unparse(node))
        if label is None and not hasattr(pd.DataFrame, node.attr):
            label = self._own_column(node.value, node.attr)
        return self.generic_visit(node) if label is None else self._input(label)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if self.calls(node, patsy.builtins.Q):
            return self._input(self.label(node))
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        value = self._lookup(function.id, called=True)
        if value is _ABSENT:
            raise FormulaError(
                idioms.for_function(self._quoted.get(function.id, function.id), node)
            )
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = self._object(function, value)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        left, *rest = (
            ast.Call(ast.Name(COMPARED), [self.visit(operand)], [])
            for operand in (node.left, *node.comparators)
        )
        return ast.Compare(left, node.ops, [*rest])
