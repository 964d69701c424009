"""Work out what each name in an expression refers to: a column, a lag, or the caller's object."""

import ast
import builtins
import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from confoundreg.data.formulas import idioms, row_order, snapshots
from confoundreg.data.formulas.expressions import COMPARED, LAGGED, Expression
from confoundreg.data.formulas.lags import Lags, Offset, whole_table
from confoundreg.data.inputs.alignment import match_rows
from confoundreg.data.inputs.labels import Saved, not_found
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import FormulaError

_DEFAULTS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_ABSENT = object()
_LAG_USAGE = "Write lag(x, 1, time=year, by=firm), with no by= for a single series."


@dataclass
class Scope:
    """A table and the caller's names, with the lags and the notes that reading a formula finds."""

    table: InputTable
    names: Mapping[str, Any]
    lags: Lags = field(default_factory=Lags)
    notes: list[str] = field(default_factory=list)

    def find_data(self, name: str) -> Hashable | None:
        """Find a column, or take as one a variable of the caller's with a value for each row."""
        label = self.table.find(name)
        if label is not None:
            return label
        value = self.names.get(name)
        frame = self.table.frame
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


class Binder(ast.NodeTransformer):
    """Replace the names in an expression by placeholders, and record what each stands for."""

    def __init__(self, scope: Scope, quoted: dict[str, str], *, in_lag: bool = False) -> None:
        self._scope = scope
        self._table = scope.table
        self._quoted = quoted
        self._in_lag = in_lag
        self._result = Expression("", "", {})

    def expression(self, name: str, tree: ast.expr) -> Expression:
        """Bind the names of a tree, which is changed in place. A binder does this once."""
        self._result.name = name
        self._result.code = ast.unparse(self.visit(tree))
        return self._result

    def _inner(self, node: ast.expr) -> Expression:
        return Binder(self._scope, self._quoted, in_lag=True).expression(self.spell(node), node)

    def options(self, name: str, call: ast.Call) -> dict[str, Any]:
        """Evaluate the contrast and the levels of a ``C()``."""
        bound = self.expression(name, call)
        data = {key: self._table.column(label) for key, label in bound.inputs.items()}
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
        for scope in (self._scope.names, _DEFAULTS, vars(builtins)):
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

    def calls(self, node: ast.expr, function: object) -> bool:
        """Tell whether a node calls this function by a name."""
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
            return self._scope.find_data(self._quoted.get(node.id, node.id)) is None
        return isinstance(node, ast.Constant)

    def is_flag(self, node: ast.expr) -> bool:
        """Tell whether an operand could be true or false: all but a column of other values can."""
        if self.calls(node, patsy.builtins.C):
            return False
        if not isinstance(node, ast.Name) and not self.calls(node, patsy.builtins.Q):
            return True
        column = pd.Series(np.ravel(self._table.column(self.label(node))))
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
        return self._column(name)

    def _column(self, name: Any) -> Hashable:
        label = self._scope.find_data(name)
        if label is None:
            raise FormulaError(not_found(name, self._table.labels) + idioms.for_name(name))
        return label

    def _input(self, label: Hashable, prefix: str = "_data") -> ast.Name:
        key = f"{prefix}{len(self._result.inputs)}"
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
        """Prefer a column to an object of the same name."""
        value = self._lookup(node.id)
        if value is _ABSENT or self._scope.find_data(node.id) is not None:
            return self._input(self.label(node))
        return self._object(node, value)

    def _own_column(self, owner: ast.expr, name: Hashable) -> Hashable | None:
        """Recognise ``data.y`` and ``data["y"]`` as columns, so that ``.`` can leave them out."""
        if isinstance(owner, ast.Name) and self._table.find(owner.id) is None:
            return self._table.find(name) if self._lookup(owner.id) is self._table.frame else None
        return None

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Read ``data["y"]``."""
        if isinstance(node.slice, ast.Constant):
            label = self._own_column(node.value, node.slice.value)
            if label is not None:
                return self._input(label)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Read ``np.log``, a column named ``a.b``, or ``data.y``."""
        value, saved = self._member(node)
        if value is not _ABSENT and not (
            hasattr(pd.Series, node.attr) and self._table.find(ast.unparse(node.value))
        ):
            return self._object(node, value, saved)
        label = self._table.find(ast.unparse(node))
        if label is None and not hasattr(pd.DataFrame, node.attr):
            label = self._own_column(node.value, node.attr)
        if label is not None:
            return self._input(label)
        if isinstance(node.value, ast.Name) and not self._has_attribute(node.value.id, node.attr):
            column = self._quoted.get(node.attr, node.attr)
            if self._table.find(column) is not None:
                idioms.refuse_time_operators(node.value.id, self.spell(ast.Name(node.attr)))
        return self.generic_visit(node)

    def _has_attribute(self, name: str, attribute: str) -> bool:
        label = self._scope.find_data(name)
        return hasattr(
            self._lookup(name) if label is None else self._table.column(label), attribute
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Read ``Q()``, ``lag()``, or a call whose function no column can hide."""
        if self.calls(node, patsy.builtins.Q):
            return self._input(self.label(node))
        if self._is_lag(node):
            return self._lag(node)
        self._review_order(node)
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

    def _is_lag(self, call: ast.Call) -> bool:
        """Tell whether a call is of ``lag``, and the caller has no function of that name."""
        return ast.unparse(call.func) == "lag" and self._lookup("lag", called=True) is _ABSENT

    def lift_categories(self, node: ast.expr) -> ast.expr:
        """Turn ``lag(C(x, ...))`` into ``C(lag(x), ...)``, so that the options apply."""
        if isinstance(node, ast.Call) and node.args and self._is_lag(node):
            inner = self.lift_categories(node.args[0])
            if isinstance(inner, ast.Call) and inner.args and self.calls(inner, patsy.builtins.C):
                node.args[0] = inner.args[0]
                inner.args[0] = node
                return inner
        return node

    def _lag(self, call: ast.Call) -> ast.Name:
        name = self.spell(call)
        given = dict(zip(("x", "k"), call.args, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
        is_matched = len(given) == len(call.args) + len(call.keywords)
        if not (is_matched and {"x", "time"} <= given.keys() <= {"x", "k", "time", "by"}):
            raise FormulaError(f"lag() takes x, k, and by name time= and by=. {_LAG_USAGE}")
        offset = Offset(
            k=self._whole_number(given["k"]) if "k" in given else 1,
            time=self._key(given["time"]),
            by=self._keys(given.get("by")),
        )
        self._scope.lags.operands[name] = self._inner(given["x"])
        self._scope.lags.offsets[name] = offset
        return self._input(name, LAGGED)

    def _whole_number(self, node: ast.expr) -> int:
        bound = self._inner(node)
        try:
            number = eval(bound.code, dict(bound.live))
        except Exception:
            number = None
        if not isinstance(number, Integral) or abs(int(number)) > np.iinfo(np.int32).max:
            raise FormulaError(
                f"The k of lag() must be one whole number of periods, not {bound.name}. For "
                f"several lags, write a term for each. {_LAG_USAGE}"
            )
        return int(number)

    def _keys(self, node: ast.expr | None) -> tuple[Hashable, ...]:
        """Give the columns that an argument names, alone or in a list."""
        match node:
            case None | ast.Constant(value=None):
                return ()
            case ast.List(elts=nodes) | ast.Tuple(elts=nodes):
                return tuple(map(self._key, nodes))
        return (self._key(node),)

    def _key(self, node: ast.expr) -> Hashable:
        if isinstance(node, ast.Constant):
            return self._column(node.value)
        bound = self._inner(copy.deepcopy(node))
        if isinstance(node, ast.Name) and isinstance(bound.live.get(bound.code), str):
            return self._column(bound.live[bound.code])
        if not bound.is_column or bound.lags or self._table.column(bound.columns[0]).ndim > 1:
            raise FormulaError(
                f"The time and the unit of lag() must be columns or named index levels, which "
                f"{bound.name} is not. Add it to the data as a column."
            )
        return bound.columns[0]

    def _review_order(self, call: ast.Call) -> None:
        match call:
            case ast.Call(ast.Attribute(attr="transform"), [ast.Constant(str(function)), *_]):
                pass
            case _:
                function = ast.unparse(call.func).rpartition(".")[2]
        if row_order.FUNCTIONS.fullmatch(function):
            groups = self._groups(call.func)
            table = whole_table(self._table) if self._in_lag else self._table
            self._scope.notes += row_order.review_order(self.spell(call), function, table, groups)

    def _groups(self, method: ast.expr) -> tuple[Hashable, ...] | None:
        """Give the columns of the ``groupby`` just before a method, or None if they are unclear."""
        match method:
            case ast.Attribute(value=ast.Call(func=ast.Attribute(attr="groupby")) as grouping):
                named = [each.value for each in grouping.keywords if each.arg in ("by", "level")]
                try:
                    return self._keys(next(iter([*grouping.args, *named]), None))
                except FormulaError:
                    return None
        return ()

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Let the operands be seen, so that a missing one makes the result missing."""
        left, *rest = (
            ast.Call(ast.Name(COMPARED), [self.visit(operand)], [])
            for operand in (node.left, *node.comparators)
        )
        return ast.Compare(left, node.ops, [*rest])
