"""The recipe that turns a table into a matrix and fixed-effect codes. It holds no data."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Bools, Floats, Ints, State
from confoundreg.data.formulas.expressions import MISSING_LEVEL, Categories, Expression, Value
from confoundreg.data.formulas.lags import Lags
from confoundreg.data.imputation import Context, Imputer, restore_imputer, save_imputer
from confoundreg.data.inputs.kinds import Code
from confoundreg.data.inputs.labels import all_portable, portable
from confoundreg.data.inputs.missing import Gaps
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError
from confoundreg.linalg.compact import CompactMatrix, Exog
from confoundreg.linalg.operations import add_offsets, fill_gaps, keep_rows, one_column

# Columns that multiply variables: each variable's number, with its contrasts if categorical.
Product = list[tuple[int, Floats | None]]


class Span(NamedTuple):
    """A term that is more than a plain column: its name, its variables and its columns."""

    name: str
    variables: tuple[int, ...]
    start: int
    stop: int


def _no_positions() -> Ints:
    return np.empty(0, dtype=np.intp)


@dataclass
class Recipe:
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
    sources, targets : ndarray
        The plain columns that are copied as they are, and where to.
    products : list
        Each other block of the matrix, with its first column.
    spans : list of Span
        The terms that those blocks belong to.
    effects : list
        For each fixed effect, its variables and the combinations of codes that were seen.
    missing_values : tuple
        The values that stand for a gap.
    column_means : ndarray or None
        The means of the plain columns, if gaps are filled.
    expression_means : dict
        The same for each numeric expression and, with an `imputer`, each categorical's dummies.
    imputer : Filling or None
        Predicts how far each gap is from its mean. Without it, gaps get the means.
    lags : Lags
        The lags that the expressions read.
    """

    columns: list[Hashable]
    expressions: list[Expression]
    levels: dict[int, dict[Any, int]] = field(default_factory=dict)
    widths: dict[int, int] = field(default_factory=dict)
    width: int = 0
    sources: Ints = field(default_factory=_no_positions)
    targets: Ints = field(default_factory=_no_positions)
    products: list[tuple[int, Product]] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    effects: list[tuple[list[int], Ints]] = field(default_factory=list)
    missing_values: tuple[Code, ...] = ()
    column_means: Floats | None = None
    expression_means: dict[int, Floats] = field(default_factory=dict)
    imputer: Imputer | None = None
    lags: Lags = field(default_factory=Lags)

    @property
    def copied_columns(self) -> list[Hashable]:
        """The plain columns that are copied as they are, in the order of `targets`."""
        if np.array_equal(self.sources, np.arange(len(self.columns))):
            return self.columns
        return [self.columns[source] for source in self.sources]

    @property
    def effect_names(self) -> list[str]:
        """The name of each fixed effect."""
        return [self.term_name(variables) for variables, _ in self.effects]

    def expression(self, variable: int) -> Expression | None:
        """Give the expression behind a variable, or None for a plain column."""
        offset = variable - len(self.columns)
        return None if offset < 0 else self.expressions[offset]

    def name(self, variable: int) -> str:
        """Give the name of a variable."""
        expression = self.expression(variable)
        return str(self.columns[variable]) if expression is None else expression.name

    def term_name(self, variables: Sequence[int]) -> str:
        """Give the name of a product of variables."""
        return ":".join(map(self.name, variables))

    def columns_using(self, variables: Ints) -> Ints:
        """Give the positions of the matrix's columns that any of some variables enters."""
        spans = [span for span in self.spans if np.isin(span.variables, variables).any()]
        copied = self.targets[np.isin(self.sources, variables)]
        return np.sort(np.concatenate([copied, *(np.arange(s.start, s.stop) for s in spans)]))

    def read(self, table: InputTable, gaps: Gaps) -> tuple[Exog, list[Value]]:
        """Evaluate the variables on new data."""
        imputing = self.column_means is not None
        numbers = table.with_missing_values(self.missing_values).numbers(self.columns)
        gaps.scan(self.columns, numbers, filled=imputing)
        inputs = [label for expression in self.expressions for label in expression.columns]
        table = self.lags.extend(table, inputs, self.missing_values, learn=False)
        values = []
        for variable, expression in enumerate(self.expressions, start=len(self.columns)):
            value = expression.evaluate(table)
            if isinstance(value, Categories) and MISSING_LEVEL in self.levels[variable]:
                value = value.with_missing_level(expression.fillable(table))
            expression.scan(value, table, gaps, filled=imputing)
            values.append(value)
        return numbers, values

    def find_unseen(self, values: Sequence[Value], rows: Bools) -> Iterator[tuple[Bools, str]]:
        """Mark those of `rows` that have a level that the fit lacked, and describe the first."""
        categories = {
            variable: value
            for variable, value in enumerate(values, start=len(self.columns))
            if isinstance(value, Categories)
        }
        coded = {variable: self.code(variable, value) for variable, value in categories.items()}
        for variable, value in categories.items():
            unseen = rows & (coded[variable] < 0)
            if unseen.any():
                level = value.level_in(unseen.argmax())
                yield unseen, f"{self.name(variable)!r} has the level {level!r}"
        for variables, cells in self.effects:
            unseen = rows & (_find_cells(coded, variables, cells) < 0)
            if unseen.any():
                cell = tuple(categories[v].level_in(unseen.argmax()) for v in variables)
                yield unseen, f"{self.term_name(variables)!r} has the level {cell!r}"

    def as_numbers(self, variable: int, value: Value) -> Floats | Bools:
        """Give an expression's columns with their gaps, or a dummy for each level but the first."""
        if not isinstance(value, Categories):
            return value
        codes = sorted(self.levels[variable].values())
        return self.code(variable, value)[:, None] == np.array(codes[1:], np.intp)

    def variables(self, numbers: Exog, values: Sequence[Value]) -> CompactMatrix:
        """Put the variables side by side with their means: plain, numeric, then categorical."""
        assert self.column_means is not None
        matrices = [CompactMatrix.of(numbers).filled(self.column_means)]
        for variable in (*self.widths, *self.levels):
            columns = self.as_numbers(variable, values[variable - len(self.columns)])
            matrices.append(CompactMatrix.of(columns).filled(self.expression_means[variable]))
        return CompactMatrix.hstack(matrices)

    def build(
        self, numbers: Exog, values: Sequence[Value], context: Context | None = None
    ) -> tuple[Exog, tuple[Ints, ...]]:
        """Give the matrix and the fixed-effect codes, for rows whose gaps can all be filled.

        With the rows' `context`, the gaps get what the `imputer` predicts. They are filled first,
        so that an interaction is the product of its filled variables.
        """
        coded = {
            variable: self.code(variable, value)
            for variable, value in enumerate(values, start=len(self.columns))
        }
        offsets = None
        if self.imputer is not None and context is not None and len(numbers):
            offsets = self.imputer.offsets(self.variables(numbers, values), context)
        if self.column_means is not None:
            numbers = fill_gaps(numbers, self.column_means)
        elif isinstance(numbers, CompactMatrix):
            numbers = numbers.known_complete()
        if offsets is not None:
            numbers = self._add_offsets(numbers, coded, offsets)
        effects = tuple(_find_cells(coded, *effect) for effect in self.effects)
        if not self.products and np.array_equal(self.sources, np.arange(numbers.shape[1])):
            return numbers, effects
        if not isinstance(numbers, CompactMatrix):
            matrix = self._multiply(numbers, coded, np.arange(self.width))
            matrix[:, self.targets] = numbers[:, self.sources]
            return matrix, effects
        computed = np.delete(np.arange(self.width), self.targets)
        products = CompactMatrix.of(self._multiply(numbers, coded, computed)).known_complete()
        plain = numbers.take_columns(self.sources)
        return CompactMatrix.join([plain, products], [self.targets, computed]), effects

    def _add_offsets(self, numbers: Exog, coded: dict[int, Any], offsets: sparse.csc_array) -> Exog:
        """Move the filled cells of `coded` from their means, and return `numbers` so moved."""
        start = len(self.columns)
        for variable, width in self.widths.items():
            coded[variable] = add_offsets(coded[variable], offsets[:, start : start + width])
            start += width
        is_plain = offsets.shape[1] == len(self.columns)
        return add_offsets(numbers, offsets if is_plain else offsets[:, : len(self.columns)])

    def _multiply(self, numbers: Exog, coded: dict[int, Any], columns: Ints) -> Floats:
        """Make room for these columns of the matrix, and fill in those that are products."""
        require_room(len(numbers), len(columns))
        matrix = np.empty((len(numbers), len(columns)), order="F")
        for start, product in self.products:
            block = np.ones((len(numbers), 1))
            for variable, contrasts in product:
                if variable not in coded:
                    part = one_column(numbers, variable)[:, None]
                else:
                    part = coded[variable] if contrasts is None else contrasts[coded[variable]]
                # As in patsy, the first variable's columns change fastest.
                shape = (len(numbers), part.shape[1] * block.shape[1])
                block = (part[:, :, None] * block[:, None, :]).reshape(shape)
            first = np.searchsorted(columns, start)
            matrix[:, first : first + block.shape[1]] = block
        return matrix

    def code(self, variable: int, value: Value) -> Any:
        """Check a value against the fit, and give its matrix, or its codes with -1 if unseen."""
        if not isinstance(value, Categories):
            if len(value) and value.shape[1] != self.widths[variable]:
                raise DataError(
                    f"{self.name(variable)!r} had {self.widths[variable]} columns in the fit, "
                    f"but has {value.shape[1]} in the new data."
                )
            if variable in self.expression_means and len(value):
                return fill_gaps(value, self.expression_means[variable])
            return value.reshape(len(value), self.widths[variable])
        known = self.levels[variable]
        lookup = [known.get(portable(level), -1) for level in value.levels]
        return np.array([*lookup, -1], dtype=np.intp)[value.codes]

    def to_state(self) -> State:
        """Describe the recipe with builtins and arrays."""
        return {name: value for name, value in vars(self).items() if name != "imputer"} | {
            "columns": all_portable(self.columns),
            "expressions": [expression.to_state() for expression in self.expressions],
            "spans": [tuple(span) for span in self.spans],
            "filling": self.imputer and save_imputer(self.imputer),
            "lags": self.lags.to_state(),
        }

    @classmethod
    def from_state(cls, state: State) -> "Recipe":
        """Rebuild a recipe from `to_state`. The first format lacks spans, codes and means."""
        recipe = cls(**{key: value for key, value in state.items() if key != "filling"})
        recipe.expressions = [Expression.from_state(saved) for saved in state["expressions"]]
        recipe.sources = np.asarray(state["sources"], dtype=np.intp)
        recipe.targets = np.asarray(state["targets"], dtype=np.intp)
        if state.get("filling"):
            recipe.imputer = restore_imputer(state["filling"])
        if "lags" in state:
            recipe.lags = Lags.from_state(state["lags"])
        if "spans" in state:
            recipe.spans = [Span(*span) for span in state["spans"]]
        else:
            recipe.spans = recipe._spans_of_products()
        return recipe

    def _spans_of_products(self) -> list[Span]:
        """Take each product for a term, which it is unless a main effect was left out."""
        spans = []
        for start, product in self.products:
            width = 1
            for variable, contrasts in product:
                width *= self.widths.get(variable, 1) if contrasts is None else contrasts.shape[1]
            variables = tuple(variable for variable, _ in product)
            spans.append(Span(self.term_name(variables), variables, start, start + width))
        return spans


def require_room(n_rows: int, n_columns: int) -> None:
    """Refuse a matrix that memory cannot hold."""
    require_memory(
        2 * n_rows * n_columns,
        f"A design of {n_rows:,} rows and {n_columns:,} columns",
        "Use fewer interactions or coarser categories.",
    )


def number_cells(codes: Ints) -> Ints:
    """Number the distinct rows of a matrix of codes from 0, in sorted order."""
    numbers = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        numbers = pd.factorize(numbers * (column.max(initial=0) + 1) + column, sort=True)[0]
    return numbers


def _find_cells(coded: dict[int, Any], variables: list[int], cells: Ints) -> Ints:
    """Give the place in `cells` of each row's combination of codes, or -1."""
    rows = np.column_stack([coded[variable] for variable in variables])
    numbers = number_cells(np.vstack([cells, rows]) + 1)
    return pd.Index(numbers[: len(cells)]).get_indexer(numbers[len(cells) :])


def take_rows(numbers: Exog, values: list[Value], rows: Bools) -> tuple[Exog, list[Value]]:
    """Cut evaluated variables down to some rows, with no copy if that is all of them."""
    if rows.all():
        return numbers, values
    return keep_rows(numbers, rows), [
        value._replace(codes=value.codes[rows]) if isinstance(value, Categories) else value[rows]
        for value in values
    ]


def term_columns(recipe: Recipe, names: Sequence[Hashable]) -> dict[str, Ints]:
    """Give the positions of each term's columns, in order, given the names of the columns."""
    positions = np.arange(recipe.width)
    positions.flags.writeable = False
    spans = {span.start: span for span in recipe.spans if span.stop > span.start}
    terms: dict[str, Ints] = {}
    start = 0
    while start < recipe.width:
        span = spans.get(start) or Span(str(names[start]), (), start, start + 1)
        own = positions[start : span.stop]
        terms[span.name] = np.concatenate([terms[span.name], own]) if span.name in terms else own
        start = span.stop
    return terms


def term_aliases(recipe: Recipe, names: Sequence[Hashable]) -> dict[str, str]:
    """Give the term that a shorter name stands for, where only one term could be meant."""
    claims = {
        (":".join(_column_name(recipe, variable) for variable in span.variables), span.name)
        for span in recipe.spans
        if span.stop > span.start
    }
    if not claims:
        return {}
    taken: Collection[str] = {*map(str, names), *(span.name for span in recipe.spans)}
    counts = Counter(alias for alias, _ in claims)
    return {
        alias: term for alias, term in sorted(claims) if counts[alias] == 1 and alias not in taken
    }


def _column_name(recipe: Recipe, variable: int) -> str:
    """Name a variable by the column that it reads, if it reads just one."""
    expression = recipe.expression(variable)
    labels = set() if expression is None else set(expression.columns)
    return str(labels.pop()) if len(labels) == 1 else recipe.name(variable)
