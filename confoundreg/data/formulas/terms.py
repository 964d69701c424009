"""The response, the predictors or the controls, evaluated on the training data."""

import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.formulas.coding import Coder
from confoundreg.data.formulas.expressions import Categories, Expression, Value, with_options
from confoundreg.data.formulas.parser import Term
from confoundreg.data.formulas.recipe import Recipe, take_rows
from confoundreg.data.formulas.variables import Variable, Variables
from confoundreg.data.imputation import Context, fit_imputer
from confoundreg.data.imputation.imputers import MOST_JOINT, impute_from_duplicates
from confoundreg.data.inputs import kinds, sentinels, suspects
from confoundreg.data.inputs.missing import Gaps
from confoundreg.data.inputs.spellings import review_levels
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import FormulaError, quote_names
from confoundreg.linalg.compact import CompactMatrix, Exog
from confoundreg.linalg.operations import keep_rows, observed_means


class Built(NamedTuple):
    """Terms as arrays for the fitted rows, with the recipe that builds them again.

    Attributes
    ----------
    n_filled, variable_of : ndarray
        For each column of the numeric variables, its number of filled gaps, and its variable.
    n_levelled : dict
        The number of gaps in each categorical whose gaps form a level.
    variables : CompactMatrix or None
        The variables with their gaps, if an imputer was learnt from them.
    """

    matrix: Exog
    effects: tuple[Ints, ...]
    names: list[Hashable]
    recipe: Recipe
    notes: list[str]
    n_filled: Ints
    variable_of: Ints
    n_levelled: dict[str, int]
    variables: CompactMatrix | None


class Terms:
    """A list of terms, evaluated on every row before it is known which rows are complete.

    It keeps what it needs of the table, so that it can be built again on other rows.

    Parameters
    ----------
    variables : Variables
        What the numbers in the terms stand for.
    terms : sequence of tuple
        The terms.
    beside : sequence of tuple
        Terms that are in the model as controls. They affect the contrasts, and give no columns.
    missing_values : tuple
        The values that stand for a gap.
    missing : str
        The policy for gaps. "mean" and "impute" fill those of numeric variables, and "impute"
        makes a level of a categorical's.
    is_response : bool
        Whether the one term must give one numeric column. A condition such as ``I(y > 0)`` does.
    has_classes : bool
        Whether that response may be labels, which then become codes for `classes`.

    Attributes
    ----------
    labels : list
        The plain numeric columns.
    numbers : ndarray or CompactMatrix
        Their values.
    borrowed : bool
        Whether those may share the user's memory.
    """

    def __init__(
        self,
        variables: Variables,
        terms: Sequence[Term],
        beside: Sequence[Term] = (),
        *,
        missing_values: tuple[kinds.Code, ...] = (),
        missing: str = "drop",
        is_response: bool = False,
        has_classes: bool = False,
    ) -> None:
        table = variables.table.with_missing_values(missing_values)
        self._missing_values = missing_values
        self._fills = missing in ("impute", "mean")
        self._predicts = missing == "impute"
        self._is_response = is_response
        self._has_classes = has_classes
        self.classes: list[Any] = []
        self.labels: list[Hashable] = []
        self._names: list[Hashable] = []
        self._named: set[Hashable] = set()
        self._runs: dict[int, int] = {}
        renumber: dict[int, int] = {}
        others: list[int] = []
        for number in dict.fromkeys(number for term in terms for number in term):
            variable = variables[number]
            if variable.run or (not variable.expression and table.is_numeric(variable.label)):
                renumber[number] = len(self.labels)
                self._add_plain(variable)
            else:
                others.append(number)
        renumber |= {number: i for i, number in enumerate(others, start=len(self.labels))}
        self._others = [variables[number] for number in others]
        self._names += [variable.name for variable in self._others]
        self._terms = [tuple(renumber[number] for number in term) for term in terms]
        self._beside = [
            tuple(renumber[number] for number in term)
            for term in beside
            if renumber.keys() >= set(term)
        ]
        self.numbers = table.numbers(self.labels)
        self.borrowed = table.lends(self.numbers)
        inputs = [label for variable in self._others for label in variable.columns]
        self._lags = variables.scope.lags.select(inputs)
        self._table = self._lags.extend(variables.table, inputs, missing_values, learn=True)
        self._fitted = [self._fit(variable) for variable in self._others]

    def _add_plain(self, variable: Variable) -> None:
        if variable.run:
            self._runs[len(self.labels)] = len(variable.run)
        elif variable.named:
            self._named.add(variable.label)
        self.labels += variable.run or [variable.label]
        self._names += variable.run or [variable.name]

    @classmethod
    def all_columns(
        cls, table: InputTable, without: Collection[Hashable] = (), **options: Any
    ) -> "Terms":
        """Take every column of a table, as ``.`` does. The options are those of the class."""
        variables = Variables(table)
        return cls(variables, [(number,) for number in variables.all_columns(without)], **options)

    @property
    def term_names(self) -> list[str]:
        """The name of each term."""
        names: list[str] = []
        for term in self._terms:
            if term[0] in self._runs:
                names += map(str, self._names[term[0] : term[0] + self._runs[term[0]]])
            else:
                names.append(":".join(str(self._names[variable]) for variable in term))
        return names

    @property
    def main_effects(self) -> list[Hashable]:
        """The plain columns that are terms on their own."""
        labels: list[Hashable] = []
        for term in self._terms:
            if len(term) == 1:
                labels += self.labels[term[0] : term[0] + self._runs.get(term[0], 1)]
        return labels

    @property
    def coded_columns(self) -> list[Hashable]:
        """The columns that are read as categories though no ``C()`` asks for it."""
        return [variable.label for variable in self._others if not variable.expression]

    def _fit(self, variable: Variable, rows: Bools | None = None) -> tuple[Expression, Value]:
        expression = variable.expression
        if expression is None:
            expression = Expression(str(variable.name), "column", {"column": variable.label})
        fitted, value = expression.fit(self._table, rows, is_response=self._is_response)
        if variable.options and isinstance(value, Categories):
            value = with_options(value, **variable.options)
        return fitted, self._as_response(variable, value) if self._is_response else value

    def _classes(self, variable: Variable, value: Categories) -> list[Any]:
        """Put a response's labels in the order that ``C()`` or a Categorical states, if any."""
        if not value.explicit:
            plain = variable.expression is None or variable.expression.is_column
            column = self._table.column(variable.columns[0]) if plain else pd.Series([])
            return kinds.in_stated_order(column, list(value.levels))
        order = [level for level in value.declared or value.levels if level in value.levels]
        reference = getattr(value.contrast, "reference", None)
        if reference is not None and reference not in order and isinstance(reference, int):
            reference = (value.declared or value.levels)[reference]
        unknown = [level for level in value.levels if level not in order]
        if unknown or (reference is not None and reference not in order):
            raise FormulaError(
                f"The options of {variable.name!r} do not fit its labels, which are "
                f"{quote_names(value.levels)}."
            )
        return kinds.StatedLevels(sorted(order, key=lambda level: level != reference))

    def _as_response(self, variable: Variable, value: Value) -> Floats:
        name = str(variable.name)
        if not isinstance(value, Categories):
            if value.shape[1] != 1:
                raise FormulaError(f"The response {name!r} has more than one column.")
            return value
        if value.is_condition:
            return np.array([*value.levels, np.nan], dtype=np.float64)[value.codes, None]
        if self._has_classes:
            self.classes = self._classes(variable, value)
            codes = [self.classes.index(level) for level in value.levels]
            return np.array([*codes, np.nan])[value.codes, None]
        if variable.expression:
            raise kinds.not_a_response(pd.Series(value.levels), name)
        raise kinds.not_a_response(self._table.column(variable.label), name)

    def scan(self, gaps: Gaps) -> bool:
        """Record the missing and infinite values, and tell whether a plain column loses rows."""
        loses_rows = gaps.scan(self._names[: len(self.labels)], self.numbers, filled=self._fills)
        for expression, value in self._fitted:
            levelled = self._with_level(expression, value)
            expression.scan(levelled, self._table, gaps, filled=self._fills)
        return loses_rows

    def _with_level(self, expression: Expression, value: Value, keep: Bools | bool = True) -> Value:
        """Make a level of a categorical's gaps in some rows, if that is the policy."""
        if self._predicts and isinstance(value, Categories) and value.admits_level:
            return value.with_missing_level(expression.fillable(self._table) & keep)
        return value

    def review_undefined(self) -> list[str]:
        """Note rows that a term loses though they have data, as the log of a negative does."""
        notes = list(self._lags.notes)
        rows = np.ones(len(self.numbers), dtype=bool)
        for expression, value in self._fitted:
            notes += expression.review_undefined(value, self._table, rows)
        return notes

    def review_codes(self, keep: Bools, *, predictors: bool = False) -> list[str]:
        """Note the numbers in the fitted rows that look like codes for missing values."""
        numbers = keep_rows(CompactMatrix.of(self.numbers), keep)
        found = sentinels.find_sentinels(numbers)
        notes = sentinels.describe(found, self.labels, predictors=predictors)
        for expression, value in self._fitted:
            if isinstance(value, Categories):
                continue
            labels = [v for v in expression.columns if self._table.is_numeric(v)]
            found = sentinels.find_sentinels(keep_rows(self._table.numbers(labels), keep))
            # A term that mentions the code, as np.where(x == 9, 0, x) does, has dealt with it.
            numerals = re.findall(r"(?<![\w.])\d+\.?\d*", expression.code)
            found = [each for each in found if abs(each.code) not in map(float, numerals)]
            notes += sentinels.describe(found, labels, predictors=predictors)
        return notes

    def review_predictors(self) -> list[str]:
        """Refuse or note the columns that are unlikely to be meant as predictors."""
        notes = suspects.row_numbers(self.labels, self.numbers, self._named)
        for variable, (_, value) in zip(self._others, self._fitted, strict=True):
            if not variable.expression and isinstance(value, Categories):
                notes += suspects.predictor(
                    variable.label, value.codes, value.levels, named=variable.named
                )
        return notes

    def build(
        self,
        keep: Bools,
        *,
        intercept: bool = True,
        absorb: bool = False,
        context: Context | None = None,
    ) -> Built:
        """Code the terms on the rows to keep. With `absorb`, categories become fixed effects.

        `context` has the controls and the weights of those rows, for predicting the gaps.
        """
        fitted = self._fitted
        if not keep.all():
            fitted = [self._refit(*pair, keep) for pair in zip(self._others, fitted, strict=True)]
        levelled = [self._with_level(*pair, keep) for pair in fitted]
        numbers, values = take_rows(self.numbers, levelled, keep)
        if self._predicts and isinstance(numbers, np.ndarray) and numbers.shape[1] <= MOST_JOINT:
            numbers = impute_from_duplicates(numbers)
        recipe = Recipe(self.labels, [expression for expression, _ in fitted])
        recipe.missing_values = self._missing_values
        recipe.lags = self._lags
        coder = Coder(recipe, self._names, values, self._runs, len(numbers))
        coder.add(self._terms, self._beside, intercept=intercept, absorb=absorb)
        notes = coder.notes
        n_levelled = {}
        for variable, (_, value) in zip(self._others, fitted, strict=True):
            if not isinstance(value, Categories):
                continue
            codes = value.codes[keep]
            if codes.min() < 0:
                n_levelled[str(variable.name)] = int(np.sum(codes < 0))
            expression = variable.expression
            if expression is None or expression.is_column:
                declared = expression is not None
                label = variable.columns[0]
                notes += review_levels(label, codes[codes >= 0], value.levels, declared=declared)
        n_filled, variable_of = self._learn_means(recipe, numbers, values)
        variables = None
        if self._predicts and context and recipe.width:
            variables = recipe.variables(numbers, values)
            recipe.imputer = fit_imputer(variables, context, int(n_filled.sum()))
        matrix, effects = recipe.build(numbers, values, context if n_filled.any() else None)
        return Built(
            matrix,
            effects,
            coder.names,
            recipe,
            notes,
            n_filled,
            variable_of,
            n_levelled,
            variables,
        )

    def _learn_means(
        self, recipe: Recipe, numbers: Exog, values: Sequence[Value]
    ) -> tuple[Ints, Ints]:
        """Give the recipe its means. Return each numeric column's gaps, and its variable."""
        if not self._fills:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        recipe.column_means, n_gaps = observed_means(numbers)
        counts = [n_gaps]
        owners = [np.arange(len(n_gaps))]
        for variable, value in enumerate(values, start=len(self.labels)):
            if not isinstance(value, Categories):
                recipe.expression_means[variable], n_gaps = observed_means(value)
                counts.append(n_gaps)
                owners.append(np.full(len(n_gaps), variable))
            elif self._predicts:
                recipe.expression_means[variable] = recipe.as_numbers(variable, value).mean(axis=0)
        return np.concatenate(counts), np.concatenate(owners)

    def _refit(
        self, variable: Variable, first: tuple[Expression, Value], keep: Bools
    ) -> tuple[Expression, Value]:
        """Learn stateful transforms again, as if the incomplete rows had never been there."""
        if not first[0].transforms or first[0].categorical:
            return first
        second = self._fit(variable, keep)
        # A lag of a transform does need the dropped rows.
        before, after = (np.isfinite(np.asarray(v)[keep]).all(axis=1) for _, v in (first, second))
        return first if (before & ~after).any() else second
