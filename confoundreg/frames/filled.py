"""An account of the cells that were filled, for the warnings and the summary."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from confoundreg._util.messages import warn
from confoundreg._util.typing import Bools, Ints
from confoundreg.exceptions import MissingDataWarning, quote_names
from confoundreg.filling.survey import holes_by_row, in_blocks
from confoundreg.formulas.terms import Built

EMPTY_COLUMN = 0.5  # the share of its rows past which a column is more filling than data
EMPTY_ROW = 0.8  # a row's factors can still be told from a fifth of its cells
_LEAST_WIDTH = 5  # among fewer columns, a row is empty by chance


@dataclass(frozen=True)
class Filled:
    """What ``missing="impute"`` did.

    Attributes
    ----------
    n_cells : int
        The number of cells that were filled.
    n_empty_rows : int
        The number of rows with nearly nothing observed.
    mostly_missing, in_blocks : ndarray
        The positions of the predictors that are mostly holes, and of those whose holes form blocks.
    levels : dict
        For each categorical that got a level for its missing values, their number.
    """

    n_cells: int
    n_empty_rows: int
    mostly_missing: Ints
    in_blocks: Ints
    levels: dict[str, int]


def _distinct(built: Built) -> Ints:
    """Pick one column for each source of holes: ``a``, but not its square or its spline too."""
    recipe = built.recipe
    chosen = list(range(len(recipe.columns)))
    seen = set(recipe.columns) if recipe.widths else set()
    for variable in recipe.widths:
        inputs = recipe.expressions[variable - len(recipe.columns)].columns
        if not seen.issuperset(inputs):
            chosen.append(int(np.argmax(built.variable_of == variable)))
        seen.update(inputs)
    return np.array(chosen, np.intp)


def survey(built: Built) -> tuple[Filled | None, Bools]:
    """Describe the holes of the predictors, and mark the rows that are nearly empty."""
    n_rows = len(built.matrix)
    empty = np.zeros(n_rows, bool)
    if built.variables is None:
        return None, empty
    blocks = np.zeros(len(built.n_filled), bool)
    if built.n_filled.any():
        distinct = _distinct(built)
        by_row = holes_by_row(built.variables.take_columns(distinct))
        empty = (by_row >= EMPTY_ROW * len(distinct)) & (len(distinct) >= _LEAST_WIDTH)
        numeric = built.variables.take_columns(np.arange(len(blocks)))
        blocks = in_blocks(numeric, built.n_filled, by_row, len(distinct))
    scarce = built.n_filled > EMPTY_COLUMN * n_rows
    filled = Filled(
        n_cells=int(built.n_filled.sum()),
        n_empty_rows=int(empty.sum()),
        mostly_missing=built.recipe.columns_using(built.variable_of[scarce]),
        in_blocks=built.recipe.columns_using(built.variable_of[blocks]),
        levels=built.n_levelled,
    )
    return filled, empty


def warn_of_empty_columns(built: Built) -> None:
    """Warn of the variables in which most values were filled in."""
    scarce = built.variable_of[built.n_filled > EMPTY_COLUMN * len(built.matrix)]
    names: list[Hashable] = [built.recipe.name(v) for v in dict.fromkeys(scarce.tolist())]
    if names:
        warn(
            f"These predictors are mostly missing, and were filled in: {quote_names(names)}. They "
            "say little, and may stand for the reason why values are missing. Consider leaving "
            "them out.",
            MissingDataWarning,
        )


def warn_of_empty_rows(labels: pd.Index) -> None:
    """Warn of the rows in which nearly every value was filled in."""
    if len(labels):
        warn(
            f"These rows lack {EMPTY_ROW:.0%} or more of the numeric predictors, which were "
            f"filled in: {quote_names(labels.tolist())}. Their confounders cannot be removed, so "
            "they add noise to every estimate. Consider leaving them out.",
            MissingDataWarning,
        )
