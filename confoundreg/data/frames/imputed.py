"""An account of the cells that were imputed, for the warnings and the summary."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from confoundreg._messages import warn
from confoundreg._util.typing import Bools, Floats, Ints, State
from confoundreg.data.formulas.terms import Built
from confoundreg.data.imputation.baseline import deviations
from confoundreg.exceptions import MissingDataWarning, quote_names
from confoundreg.linalg.compact import CompactMatrix
from confoundreg.linalg.operations import count_marks

EMPTY_COLUMN = 0.5  # the share of its rows past which a column is more imputation than data
EMPTY_ROW = 0.8  # a row's factors can still be told from a fifth of its cells
_LEAST_WIDTH = 5  # among fewer columns, a row is empty by chance
# The missing values that are kept, for comparing those rows' residuals with the others'.
_LEAST_MISSING = 10
_MOST_KEPT = 50  # variables; it bounds the cost


@dataclass(frozen=True)
class Imputed:
    """What ``missing="impute"`` did.

    Attributes
    ----------
    n_cells : int
        The number of cells that were imputed.
    n_empty_rows : int
        The number of rows with nearly nothing observed.
    shares : ndarray
        For each predictor, the largest share of missing values in any of its variables.
    in_blocks : ndarray
        The positions of the predictors whose missing values form blocks.
    missing : dict
        For the names of the variables with the most missing values, the positions of those rows.
    levels : dict
        For each categorical that got a level for its missing values, their number.
    """

    n_cells: int
    n_empty_rows: int
    shares: Floats
    in_blocks: Ints
    missing: dict[str, Ints]
    levels: dict[str, int]

    def to_state(self) -> State:
        """Describe it with builtins and arrays."""
        state = dict(vars(self))
        state["holes"] = state.pop("missing")
        return state

    @classmethod
    def from_state(cls, state: State) -> "Imputed":
        """Rebuild it from `to_state`."""
        return cls(**{"missing" if key == "holes" else key: state[key] for key in state})

    def without_data(self) -> "Imputed":
        """Forget which rows had missing values."""
        return replace(self, missing={})


def _distinct(built: Built) -> Ints:
    """Pick one column for each variable that lacks values: ``a``, but not its square too."""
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
    """Give the share of missing values behind each column of the matrix."""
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
    among = among[built.n_filled[among] >= _LEAST_MISSING]
    emptiest = among[np.argsort(-built.n_filled[among], kind="stable")[:_MOST_KEPT]]
    return {
        built.recipe.name(built.variable_of[j]): np.flatnonzero(
            deviations(built.variables, np.array([j]))[1]
        )
        for j in emptiest
    }


def survey(built: Built) -> tuple[Imputed | None, Bools]:
    """Describe the missing values of the predictors, and mark the rows that are nearly empty."""
    n_rows = len(built.matrix)
    empty = np.zeros(n_rows, bool)
    if built.variables is None:
        return None, empty
    blocks = np.zeros(len(built.n_filled), bool)
    distinct = _distinct(built)
    if built.n_filled.any():
        by_row = missing_by_row(built.variables.take_columns(distinct))
        empty = (by_row >= EMPTY_ROW * len(distinct)) & (len(distinct) >= _LEAST_WIDTH)
        numeric = built.variables.take_columns(np.arange(len(blocks)))
        blocks = in_blocks(numeric, built.n_filled, by_row, len(distinct))
    filled = Imputed(
        n_cells=int(built.n_filled.sum()),
        n_empty_rows=int(empty.sum()),
        shares=_shares(built),
        in_blocks=built.recipe.columns_using(built.variable_of[blocks]),
        missing=_most_holes(built, distinct),
        levels=built.n_levelled,
    )
    return filled, empty


def warn_of_empty_columns(built: Built) -> None:
    """Warn of the variables in which most values were imputed."""
    scarce = built.variable_of[built.n_filled > EMPTY_COLUMN * len(built.matrix)]
    names: list[Hashable] = [built.recipe.name(v) for v in dict.fromkeys(scarce.tolist())]
    if names:
        warn(
            f"These predictors are mostly missing, and were imputed: {quote_names(names)}. They "
            "say little, and may stand for the reason why values are missing. Consider leaving "
            "them out.",
            MissingDataWarning,
        )


def warn_of_empty_rows(labels: pd.Index) -> None:
    """Warn of the rows in which nearly every value was imputed."""
    if len(labels):
        warn(
            f"These rows lack {EMPTY_ROW:.0%} or more of the numeric predictors, which were "
            f"imputed: {quote_names(labels.tolist())}. Their confounders cannot be removed, so "
            "they add noise to every estimate. Consider leaving them out.",
            MissingDataWarning,
        )


# A block takes at least this share and this number of the rows; a smaller one moves little.
_BLOCK_SHARE = 0.05
_BLOCK_ROWS = 10
# The columns that go missing with a column: this share of all, and this many with itself.
_TOGETHER_SHARE = 0.1
_TOGETHER_COLUMNS = 2.5
_BEYOND_CHANCE = 5  # standard errors, since every column is tried
_RUN_CHANCE = 1e-6  # for the same reason


def missing_by_row(matrix: CompactMatrix) -> Ints:
    """Count each row's missing values."""
    counts = np.zeros(len(matrix), np.intp)
    for piece in matrix.pieces():
        if piece.missing is not None:
            counts += count_marks(piece.missing.T)
    return counts


def _longest_runs(missing: Bools) -> Ints:
    """Give the most consecutive rows that each column lacks."""
    places = np.arange(1, len(missing) + 1, dtype=np.int32)[:, None]
    last_observed = np.maximum.accumulate(np.where(missing, 0, places), axis=0)
    return (places - last_observed).max(axis=0)


def _in_runs(missing: Bools) -> Bools:
    """Mark the columns that lack a long stretch of rows, as a series that starts late does."""
    runs = _longest_runs(missing)
    chance = len(missing) * missing.mean(axis=0) ** runs
    return (runs >= max(_BLOCK_ROWS, _BLOCK_SHARE * len(missing))) & (chance < _RUN_CHANCE)


def _missing_together(missing: Bools, by_row: Ints, width: int) -> Bools:
    """Mark the columns that are missing in rows which lack many others, as a batch does."""
    n = len(missing)
    lacking = missing.sum(axis=0)
    rows = lacking * (n - lacking) / n
    excess: Floats = (by_row - by_row.mean()) @ missing / rows
    chance = _BEYOND_CHANCE * by_row.std() / np.sqrt(rows)
    return excess > np.maximum(max(_TOGETHER_SHARE * width, _TOGETHER_COLUMNS), chance)


def in_blocks(matrix: CompactMatrix, by_column: Ints, by_row: Ints, width: int) -> Bools:
    """Mark the columns that are missing in a block. `by_row` counts among `width` columns."""
    n = len(matrix)
    marked = np.zeros(matrix.shape[1], bool)
    holed = np.flatnonzero((by_column >= max(_BLOCK_ROWS, _BLOCK_SHARE * n)) & (by_column < n))
    for columns, _, missing in matrix.take_columns(holed).pieces():
        if missing is not None:
            marked[holed[columns]] = _in_runs(missing) | _missing_together(missing, by_row, width)
    return marked
