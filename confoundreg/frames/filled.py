"""An account of the cells that were filled, for the warnings and the summary."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from confoundreg._util.messages import warn
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.exceptions import MissingDataWarning, quote_names
from confoundreg.filling.baseline import deviations
from confoundreg.filling.survey import holes_by_row, in_blocks
from confoundreg.formulas.terms import Built

EMPTY_COLUMN = 0.5  # the share of its rows past which a column is more filling than data
EMPTY_ROW = 0.8  # a row's factors can still be told from a fifth of its cells
_LEAST_WIDTH = 5  # among fewer columns, a row is empty by chance
# The holes that are kept, for comparing those rows' residuals with the others'.
_LEAST_HOLES = 10
_MOST_KEPT = 50  # variables; it bounds the cost


@dataclass(frozen=True)
class Filled:
    """What ``missing="impute"`` did.

    Attributes
    ----------
    n_cells : int
        The number of cells that were filled.
    n_empty_rows : int
        The number of rows with nearly nothing observed.
    shares : ndarray
        For each predictor, the largest share of holes in any of its variables.
    in_blocks : ndarray
        The positions of the predictors whose holes form blocks.
    holes : dict
        For the names of the variables with the most holes, the positions of those rows.
    levels : dict
        For each categorical that got a level for its missing values, their number.
    """

    n_cells: int
    n_empty_rows: int
    shares: Floats
    in_blocks: Ints
    holes: dict[str, Ints]
    levels: dict[str, int]

    def without_data(self) -> "Filled":
        """Forget which rows had holes."""
        return replace(self, holes={})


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


def _shares(built: Built) -> Floats:
    """Give the share of holes behind each column of the matrix."""
    recipe = built.recipe
    by_variable = np.zeros(len(recipe.columns) + len(recipe.expressions))
    by_variable[built.variable_of] = built.n_filled / len(built.matrix)
    shares = np.zeros(recipe.width)
    shares[recipe.targets] = by_variable[recipe.sources]
    for span in recipe.spans:
        shares[span.start : span.stop] = by_variable[list(span.variables)].max()
    return shares


def _most_holes(built: Built, among: Ints) -> dict[str, Ints]:
    """Give the rows that lack each of the emptiest variables."""
    assert built.variables is not None
    among = among[built.n_filled[among] >= _LEAST_HOLES]
    emptiest = among[np.argsort(-built.n_filled[among], kind="stable")[:_MOST_KEPT]]
    return {
        built.recipe.name(built.variable_of[j]): np.flatnonzero(
            deviations(built.variables, np.array([j]))[1]
        )
        for j in emptiest
    }


def survey(built: Built) -> tuple[Filled | None, Bools]:
    """Describe the holes of the predictors, and mark the rows that are nearly empty."""
    n_rows = len(built.matrix)
    empty = np.zeros(n_rows, bool)
    if built.variables is None:
        return None, empty
    blocks = np.zeros(len(built.n_filled), bool)
    distinct = _distinct(built)
    if built.n_filled.any():
        by_row = holes_by_row(built.variables.take_columns(distinct))
        empty = (by_row >= EMPTY_ROW * len(distinct)) & (len(distinct) >= _LEAST_WIDTH)
        numeric = built.variables.take_columns(np.arange(len(blocks)))
        blocks = in_blocks(numeric, built.n_filled, by_row, len(distinct))
    filled = Filled(
        n_cells=int(built.n_filled.sum()),
        n_empty_rows=int(empty.sum()),
        shares=_shares(built),
        in_blocks=built.recipe.columns_using(built.variable_of[blocks]),
        holes=_most_holes(built, distinct),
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
