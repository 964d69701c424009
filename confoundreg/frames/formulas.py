"""Divide a table's columns between the response, the predictors and the controls."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from confoundreg.exceptions import FormulaError
from confoundreg.frames.messages import not_found
from confoundreg.frames.parser import Parser, Term
from confoundreg.frames.tables import Table
from confoundreg.frames.variables import Variables


def names_controls(controls: Any, table: Table) -> bool:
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
    terms: list[Term] = []
    for entry in [controls] if isinstance(controls, str) else [] if controls is None else controls:
        if (label := variables.table.find(entry)) is not None:
            terms.append((variables.column(label),))
        elif not isinstance(entry, str):
            raise FormulaError(f"controls: {not_found(entry, variables.table.labels)}")
        elif entry.strip():
            found, intercept = Parser(entry.strip().removeprefix("~"), variables.read).right()
            if not intercept:
                raise FormulaError("Remove the intercept in the formula, not in controls.")
            terms += found
    return list(dict.fromkeys(terms))


def read_formula(
    formula: str, variables: Variables, controls: list[Term], given: Table | None
) -> tuple[Term, list[Term], bool]:
    """Give the response, the predictors, and whether there is an intercept.

    `controls` are the control terms, and `given` holds controls that were passed as values.
    """
    table, parser = variables.table, Parser(formula, variables.read)
    left = parser.left()
    if len(left) != 1 or len(left[0]) != 1:
        raise FormulaError(
            "The formula needs exactly one response. For a sum, write I(a + b); for an unusual "
            "name, use backticks."
        )
    used = {label for term in left + controls for v in term for label in variables[v].columns}
    if given and given.named:
        used.update(label for label in given.labels if _same_column(label, given, table))

    terms, intercept = parser.right(
        lambda: [variables.column(c, named=False) for c in table.labels if c not in used]
    )
    if left[0] in terms or left[0] in controls:
        raise FormulaError(f"The response {variables[left[0][0]].name!r} cannot explain itself.")

    # In ". + C(site)", C(site) takes the place of the plain column.
    main = {term: variables[term[0]] for term in terms if len(term) == 1}
    wrapped = {
        variable.columns[0]
        for variable in main.values()
        if variable.options and variable.expression and variable.expression.is_column
    }
    replaced = {term for term, v in main.items() if not v.named and v.label in wrapped}
    return left[0], [term for term in terms if term not in replaced], intercept


def _same_column(label: Hashable, given: Table, table: Table) -> bool:
    # Two frames made from arrays share the labels 0, 1... by accident.
    return table.find(label) is not None and (
        isinstance(label, str) or np.array_equal(given.column(label), table.column(label))
    )
