"""The response, the predictors or the controls, evaluated on the training data."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.exceptions import FormulaError
from confoundreg.frames import columns
from confoundreg.frames.checks import Gaps
from confoundreg.frames.coding import Coder
from confoundreg.frames.design import Design, take_rows
from confoundreg.frames.expressions import Categories, Expression, Value, with_options
from confoundreg.frames.parser import Term
from confoundreg.frames.tables import Table
from confoundreg.frames.variables import Variable, Variables

# Terms that leave a few rows without a value by design.
_LAGGED = re.compile(r"(shift|diff|lag|lead|rolling|pct_change)\w*\(")


class Built(NamedTuple):
    """Terms as arrays for the fitted rows, with the design that builds them again."""

    matrix: Floats
    effects: tuple[Ints, ...]
    names: list[Hashable]
    design: Design


class Terms:
    """A list of terms, evaluated on every row before it is known which rows are complete.

    Parameters
    ----------
    variables : Variables
        What the numbers in the terms stand for.
    terms : sequence of tuple
        The terms.
    beside : sequence of tuple
        Terms that are in the model as controls. They affect the contrasts, and give no columns.

    Attributes
    ----------
    notes : list of str
        What the user should be warned of.
    """

    def __init__(
        self, variables: Variables, terms: Sequence[Term], beside: Sequence[Term] = ()
    ) -> None:
        self.table = table = variables.table
        self.notes: list[str] = []
        plain: list[int] = []
        others: list[int] = []
        for number in dict.fromkeys(number for term in terms for number in term):
            variable = variables[number]
            is_plain = not variable.expression and table.is_numeric(variable.label)
            (plain if is_plain else others).append(number)
        renumber = {number: i for i, number in enumerate(plain + others)}
        self._terms = [tuple(map(renumber.__getitem__, term)) for term in terms]
        self._beside = [
            tuple(map(renumber.__getitem__, term))
            for term in beside
            if renumber.keys() >= set(term)
        ]
        self._plain = [variables[number] for number in plain]
        self._others = [variables[number] for number in others]
        self._names = [variable.name for variable in self._plain + self._others]
        self._numbers = table.numbers([variable.label for variable in self._plain])
        self._fitted = [self._fit(variable) for variable in self._others]

    @classmethod
    def all_columns(cls, table: Table) -> "Terms":
        """Take every column of a table, as ``.`` does."""
        variables = Variables(table)
        return cls(variables, [(variables.column(label, named=False),) for label in table.labels])

    @property
    def term_names(self) -> list[str]:
        """The name of each term."""
        return [":".join(str(self._names[variable]) for variable in term) for term in self._terms]

    def _fit(self, variable: Variable, rows: Bools | None = None) -> tuple[Expression, Value]:
        expression = variable.expression
        if expression is None:
            expression = Expression(str(variable.name), "column", {"column": variable.label})
        fitted, value = expression.fit(self.table, rows)
        if variable.options and isinstance(value, Categories):
            value = with_options(value, **variable.options)
        return fitted, value

    def scan(self, gaps: Gaps) -> None:
        """Record the missing and infinite values."""
        gaps.scan(self._names[: len(self._plain)], self._numbers)
        for expression, value in self._fitted:
            gaps.scan([expression.name], value)
            if not isinstance(value, Categories) and not _LAGGED.search(expression.name):
                self._note_undefined(expression, value)

    def _note_undefined(self, expression: Expression, value: Floats) -> None:
        """Note rows that a term loses though they have data, as the log of a negative does."""
        rows = np.isnan(value).any(axis=1)
        if not rows.any():
            return
        for label in expression.inputs.values():
            absent = np.asarray(pd.isna(self.table.column(label)))
            rows = rows & ~absent.reshape(len(value), -1).any(axis=1)
        if labels := self.table.index[rows].tolist():
            self.notes.append(
                f"{expression.name!r} is undefined in {len(labels)} of the rows, first in row "
                f"{labels[0]!r}, so they were dropped. Change the term, or exclude them by subset=."
            )

    def require_response(self) -> None:
        """Check that this is one numeric column. A condition such as ``I(y > 0)`` counts."""
        for i, (expression, value) in enumerate(self._fitted):
            if isinstance(value, Categories):
                if value.declared != [False, True]:
                    label = self._others[i].label
                    column = pd.Series(value.levels) if label is None else self.table.column(label)
                    raise columns.not_numeric(column, f"The response {expression.name!r}")
                numbers = np.array([*value.levels, np.nan], dtype=np.float64)
                self._fitted[i] = expression, numbers[value.codes, None]
            elif value.shape[1] != 1:
                raise FormulaError(f"The response {expression.name!r} has more than one column.")

    def review_predictors(self) -> None:
        """Refuse or note the columns that are unlikely to be meant as predictors."""
        labels = [variable.label for variable in self._plain]
        named = {variable.label for variable in self._plain if variable.named}
        self.notes += columns.review_row_numbers(labels, self._numbers, named)
        for variable, (_, value) in zip(self._others, self._fitted, strict=True):
            if not variable.expression and isinstance(value, Categories):
                self.notes += columns.review_predictor(
                    variable.label, value.codes, value.levels, named=variable.named
                )

    def build(self, keep: Bools, *, intercept: bool = True, absorb: bool = False) -> Built:
        """Code the terms on the rows to keep. With `absorb`, categories become fixed effects."""
        fitted = self._fitted
        if not keep.all():
            fitted = [self._refit(*pair, keep) for pair in zip(self._others, fitted, strict=True)]
        numbers, values = take_rows(self._numbers, [value for _, value in fitted], keep)
        design = Design([v.label for v in self._plain], [expression for expression, _ in fitted])
        coder = Coder(design, self._names, values)
        coder.add(self._terms, self._beside, intercept=intercept, absorb=absorb)
        self.notes += coder.notes
        for variable, value in zip(self._others, values, strict=True):
            if not variable.expression and isinstance(value, Categories):
                self.notes += columns.review_spelling(variable.label, value.levels)
        return Built(*design.build(numbers, values), coder.names, design)

    def _refit(
        self, variable: Variable, first: tuple[Expression, Value], keep: Bools
    ) -> tuple[Expression, Value]:
        """Learn stateful transforms again, as if the incomplete rows had never been there."""
        if not first[0].transforms or first[0].categorical:
            return first
        second = self._fit(variable, keep)
        # A lag of a transform does need the dropped rows.
        return second if np.isfinite(np.asarray(second[1])[keep]).all() else first
