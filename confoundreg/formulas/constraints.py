"""Linear hypotheses, as statsmodels spells them, cut down to the terms that they involve."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats, Ints
from confoundreg.exceptions import FormulaError, OptionError
from confoundreg.formulas.equations import CONSTANT, Combination, read_equations


@dataclass(frozen=True)
class Constraints:
    """The hypothesis ``weights @ params[terms] == values``."""

    terms: Ints
    weights: Floats
    values: Floats


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()


def _parse(text: str, where: dict[str, int]) -> list[Combination]:
    if text in where:
        return [defaultdict(float, {where[text]: 1.0})]
    if not text.strip():
        raise FormulaError("The hypothesis is empty. Write one such as 'x1 = 0' or 'x1 = x2'.")
    # Only the names that occur are looked for, and the number 1 is not a column named 1.
    present = [name for name in where if name in text]
    spellings = {f"`{name}`": where[name] for name in present}
    spellings |= {name: where[name] for name in present if name and not _is_number(name)}
    return read_equations(text, spellings)


def _from_text(texts: list[str], names: list[Hashable]) -> Constraints:
    where = {str(name): i for i, name in enumerate(names)}
    equations = [equation for text in texts for equation in _parse(text, where)]
    values = np.array([0.0 - equation.pop(CONSTANT, 0.0) for equation in equations])
    terms = np.unique([term for equation in equations for term in equation]).astype(np.intp)
    weights = np.zeros((len(equations), len(terms)))
    for row, equation in zip(weights, equations, strict=True):
        row[np.searchsorted(terms, list(equation))] = list(equation.values())
    return Constraints(terms, weights, values)


def _from_numbers(matrix: Any, values: Any, count: int) -> Constraints:
    try:
        weights = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(weights))
    except (TypeError, ValueError) as error:
        raise OptionError(f"r_matrix must be text, a matrix R, or a pair (R, q): {error}") from None
    if weights.shape[1:] != (count,) or not len(weights):
        raise OptionError(
            f"r_matrix must have a column for each of the {count} terms in params, but its shape "
            f"is {weights.shape}."
        )
    return Constraints(np.arange(count), weights, values)


def read_constraints(r_matrix: Any, names: list[Hashable]) -> Constraints:
    """Read text, a list of texts or names, a dict of values, a matrix R, or a pair (R, q)."""
    if isinstance(r_matrix, str):
        found = _from_text([r_matrix], names)
    elif isinstance(r_matrix, Mapping) and r_matrix:
        found = _from_text([f"`{name}` = {float(v)!r}" for name, v in r_matrix.items()], names)
    elif _all_text(r_matrix):
        found = _from_text(list(r_matrix), names)
    elif isinstance(r_matrix, tuple) and len(r_matrix) == 2:
        found = _from_numbers(*r_matrix, len(names))
    else:
        found = _from_numbers(_in_order(r_matrix, names), 0.0, len(names))
    if not (np.isfinite(found.weights).all() and np.isfinite(found.values).all()):
        raise OptionError("The hypothesis has a weight or a value that is not finite.")
    if not found.weights.any(axis=1).all():
        raise OptionError("Each constraint must involve at least one term.")
    used = found.weights.any(axis=0)
    return Constraints(found.terms[used], found.weights[:, used], found.values)


def _all_text(values: Any) -> bool:
    listed = isinstance(values, Collection) and not isinstance(values, pd.DataFrame)
    return listed and len(values) > 0 and all(isinstance(value, str) for value in values)


def _in_order(matrix: Any, names: list[Hashable]) -> Any:
    """Match a labelled row or table of weights to the terms by name."""
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.RangeIndex):
        return matrix
    unknown = table.columns.difference(pd.Index(names, tupleize_cols=False), sort=False)
    if len(unknown):
        raise OptionError(
            f"r_matrix has a weight for {unknown[0]!r}, which is not a term in params."
        )
    return table.reindex(columns=names, fill_value=0.0)
