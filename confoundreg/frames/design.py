"""The recipe that turns a table into a matrix and fixed-effect codes. It holds no data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.exceptions import DataError, quote_names
from confoundreg.frames.checks import Gaps
from confoundreg.frames.expressions import Categories, Expression, Value
from confoundreg.frames.saving import portable
from confoundreg.frames.tables import Table
from confoundreg.memory import require_memory

# Columns that multiply variables: each variable's number, with its contrasts if categorical.
Product = list[tuple[int, Floats | None]]


@dataclass
class Design:
    """How to build a matrix. Variables are numbered through `columns`, then `expressions`.

    Attributes
    ----------
    columns : list
        The plain numeric columns.
    expressions : list of Expression
        The other variables, fitted.
    levels : dict
        For each categorical variable, the code of every level that was seen.
    widths : dict
        For each numeric expression, its number of columns.
    width : int
        The number of columns of the matrix.
    sources, targets : list of int
        The plain columns that are copied as they are, and where to.
    products : list
        Each other block of the matrix, with its first column.
    effects : list
        For each fixed effect, its variables and the combinations of codes that were seen.
    """

    columns: list[Hashable]
    expressions: list[Expression]
    levels: dict[int, dict[Any, int]] = field(default_factory=dict)
    widths: dict[int, int] = field(default_factory=dict)
    width: int = 0
    sources: list[int] = field(default_factory=list)
    targets: list[int] = field(default_factory=list)
    products: list[tuple[int, Product]] = field(default_factory=list)
    effects: list[tuple[list[int], Ints]] = field(default_factory=list)

    @property
    def plain(self) -> dict[Hashable, int]:
        """The place in the matrix of each column that is copied as it is."""
        return {self.columns[i]: j for i, j in zip(self.sources, self.targets, strict=True)}

    def read(self, table: Table, gaps: Gaps) -> tuple[Floats, list[Value]]:
        """Evaluate the variables on new data."""
        numbers = table.numbers(self.columns)
        gaps.scan(self.columns, numbers)
        values = [expression.evaluate(table) for expression in self.expressions]
        for expression, value in zip(self.expressions, values, strict=True):
            gaps.scan([expression.name], value)
        return numbers, values

    def build(self, numbers: Floats, values: Sequence[Value]) -> tuple[Floats, tuple[Ints, ...]]:
        """Give the matrix and the fixed-effect codes for complete rows."""
        parts = [self.code(len(self.columns) + i, value) for i, value in enumerate(values)]
        effects = tuple(self._effect(parts, *effect) for effect in self.effects)
        if not self.products and self.sources == list(range(numbers.shape[1])):
            return numbers, effects
        require_memory(
            2 * len(numbers) * self.width,
            f"A design of {len(numbers):,} rows and {self.width:,} columns",
            "Use fewer interactions or coarser categories.",
        )
        matrix = np.empty((len(numbers), self.width), order="F")
        matrix[:, self.targets] = numbers[:, self.sources]
        for start, product in self.products:
            block = np.ones((len(numbers), 1))
            for variable, contrasts in product:
                offset = variable - len(self.columns)
                part: Any = numbers[:, variable, None] if offset < 0 else parts[offset]
                part = part if contrasts is None else contrasts[part]
                # As in patsy, the first variable's columns change fastest.
                shape = (len(numbers), part.shape[1] * block.shape[1])
                block = (part[:, :, None] * block[:, None, :]).reshape(shape)
            matrix[:, start : start + block.shape[1]] = block
        return matrix, effects

    def _name(self, variable: int) -> str:
        return self.expressions[variable - len(self.columns)].name

    def code(self, variable: int, value: Value) -> Any:
        """Check a value against the fit, and give its matrix, or the codes of its levels."""
        if not isinstance(value, Categories):
            if len(value) and value.shape[1] != self.widths[variable]:
                raise DataError(
                    f"{self._name(variable)!r} had {self.widths[variable]} columns in the fit, "
                    f"but has {value.shape[1]} in the new data."
                )
            return value.reshape(len(value), self.widths[variable])
        known = self.levels[variable]
        lookup = np.array([known.get(portable(level), -1) for level in value.levels], dtype=np.intp)
        codes = lookup[value.codes]
        if (codes < 0).any():
            level = value.levels[value.codes[codes < 0][0]]
            raise DataError(
                f"{self._name(variable)!r} has the level {level!r}, which was not in the fitted "
                f"rows. Those have {quote_names(known)}."
            )
        return codes

    def _effect(self, parts: list[Any], variables: list[int], cells: Ints) -> Ints:
        known = {cell: code for code, cell in enumerate(map(tuple, cells.tolist()))}
        rows = zip(*(parts[v - len(self.columns)].tolist() for v in variables), strict=True)
        try:
            return np.array([known[row] for row in rows], dtype=np.intp)
        except KeyError as error:
            cell = tuple(
                next(level for level, code in self.levels[variable].items() if code == wanted)
                for variable, wanted in zip(variables, error.args[0], strict=True)
            )
            raise DataError(
                f"The fixed effect {':'.join(map(self._name, variables))!r} has the level "
                f"{cell!r}, which was not in the fitted rows."
            ) from None

    def to_state(self) -> dict[str, Any]:
        """Describe the design with builtins and arrays."""
        return vars(self) | {
            "columns": [portable(label) for label in self.columns],
            "expressions": [expression.to_state() for expression in self.expressions],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Design":
        """Rebuild a design from `to_state`."""
        design = cls(**state)
        design.expressions = [Expression(**expression) for expression in state["expressions"]]
        return design


def take_rows(numbers: Floats, values: list[Value], rows: Bools) -> tuple[Floats, list[Value]]:
    """Cut evaluated variables down to some rows, with no copy if that is all of them."""
    if rows.all():
        return numbers, values
    return numbers[rows], [
        value._replace(codes=value.codes[rows]) if isinstance(value, Categories) else value[rows]
        for value in values
    ]
