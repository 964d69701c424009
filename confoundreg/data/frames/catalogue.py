"""The columns of the user's tables, kept so that later arguments can name them."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from confoundreg._messages import warn_of_all
from confoundreg._util.typing import Bools, Ints, State
from confoundreg.data.inputs import kinds
from confoundreg.data.inputs.conversion import pieces_that_may_hold
from confoundreg.data.inputs.labels import all_portable, portable, restore_index, save_index
from confoundreg.data.inputs.suspects import shifted_columns
from confoundreg.data.inputs.tables import InputTable
from confoundreg.data.inputs.times import may_be_times
from confoundreg.exceptions import DataError, SuspectColumnWarning
from confoundreg.linalg.compact import CompactMatrix, Exog, Stored
from confoundreg.linalg.operations import keep_rows, one_column, restore_matrix, save_matrix


@dataclass(eq=False)
class NamedColumns:
    """Some columns of a matrix, with their names. `filled` marks those that were imputed."""

    labels: list[Hashable]
    positions: Ints
    matrix: Exog
    filled: Bools | None = None

    @cached_property
    def places(self) -> dict[Hashable, int]:
        """The place of each name in `labels`."""
        return dict(zip(all_portable(self.labels), range(len(self.labels)), strict=True))


@dataclass(eq=False)
class Catalogue:
    """Columns by name.

    Attributes
    ----------
    numbers : list of NamedColumns
        The numeric columns. On fitted rows, the first matrix is that of the predictors.
    codes : dict
        The other columns, and long integers, as codes with -1 for missing.
    levels : dict
        What the codes stand for, where that could be a time.
    """

    numbers: list[NamedColumns] = field(default_factory=list)
    codes: dict[Hashable, Ints] = field(default_factory=dict)
    levels: dict[Hashable, pd.Index] = field(default_factory=dict)

    def add(self, table: InputTable, held: list[Hashable]) -> None:
        """Copy the columns and index levels of a table, but for those `held` elsewhere."""
        taken = set(held)
        labels = [label for label in table.labels if label not in taken]
        # An empty column that the model does hold leaves it no rows, which is an error of its own.
        if labels and table.labels[-1] not in taken:
            warn_of_all(shifted_columns(table), SuspectColumnWarning)
        labels += [name for name in table.frame.index.names if name not in table.positions]
        labels = [v for v in dict.fromkeys(labels) if v is not None and v not in table.repeated]
        numeric = [label for label in labels if table.is_numeric(label)]
        block = table.numbers(numeric, private=True)
        self.numbers.append(NamedColumns(numeric, np.arange(len(numeric)), block))
        for label in labels:
            if not table.is_numeric(label):
                self._add_codes(table, label)
        self.add_long_integers(table, numeric, block)

    def add_long_integers(self, table: InputTable, labels: list[Hashable], block: Exog) -> None:
        """Keep codes for the columns whose values would run together as floats."""
        if all(dtype.kind == "f" for dtype in set(table.frame.dtypes)):
            return
        stored = CompactMatrix.of(block)
        wide = [i for i, part in enumerate(stored.parts) if part.values.dtype.itemsize > 4]
        positions = np.flatnonzero(np.isin(stored.part_of, wide))
        for piece in pieces_that_may_hold(stored.take_columns(positions), _is_long):
            for position in positions[piece.columns[_is_long(piece.values).any(axis=0)]]:
                if table.column(labels[position]).dtype.kind != "f":
                    self._add_codes(table, labels[position])

    def _add_codes(self, table: InputTable, label: Hashable) -> None:
        name = portable(label)
        column = table.column(label)
        if name in self.codes or column.ndim != 1:
            return
        # A column that cannot serve as labels is no fault until it is asked for.
        with suppress(DataError):
            codes = self.codes[name] = kinds.factorize(column, label)[0]
            found, firsts = np.unique(codes, return_index=True)
            levels = pd.Index(column.iloc[firsts[found >= 0]], tupleize_cols=False)
            if may_be_times(levels):
                self.levels[name] = levels

    def on_rows(self, keep: Bools, first: list[NamedColumns]) -> "Catalogue":
        """Cut the columns down to some rows, and put others that are on those rows `first`."""
        numbers = [
            NamedColumns(block.labels, block.positions, keep_rows(block.matrix, keep))
            for block in self.numbers
        ]
        codes = {name: values[keep] for name, values in self.codes.items()}
        return Catalogue(first + numbers, codes, self.levels)

    def find_numbers(self, name: Hashable) -> pd.Series | None:
        """Give the numeric column with this name, if there is one."""
        for block in self.numbers:
            place = block.places.get(portable(name))
            if place is None:
                continue
            if block.filled is not None and block.filled[place]:
                raise DataError(
                    f"Column {name!r} is a predictor whose missing values were imputed. Leave "
                    "it out of the predictors, or pass the values themselves."
                )
            return pd.Series(one_column(block.matrix, block.positions[place]), name=name)
        return None

    def names(self) -> list[Hashable]:
        """List every column."""
        return [*self.codes, *(label for block in self.numbers for label in block.labels)]

    def to_state(self, shared: Mapping[str, Exog]) -> State:
        """Describe the columns. A matrix in `shared` is saved elsewhere, and only named here."""
        keys = {id(matrix): key for key, matrix in shared.items()}
        return {
            "numbers": [
                {
                    "labels": all_portable(block.labels),
                    "positions": block.positions,
                    "matrix": keys.get(id(block.matrix)) or save_matrix(block.matrix),
                    "filled": block.filled,
                }
                for block in self.numbers
            ],
            "codes": self.codes,
            "levels": {name: save_index(levels) for name, levels in self.levels.items()},
        }

    @classmethod
    def from_state(cls, state: State, shared: Mapping[str, Exog]) -> "Catalogue":
        """Rebuild the columns from `to_state`."""
        numbers = []
        for block in state["numbers"]:
            saved = block["matrix"]
            matrix = shared[saved] if isinstance(saved, str) else restore_matrix(saved)
            numbers.append(
                NamedColumns(block["labels"], block["positions"], matrix, block["filled"])
            )
        levels = {name: restore_index(saved) for name, saved in state["levels"].items()}
        return cls(numbers, state["codes"], levels)


def _is_long(values: Stored) -> Bools:
    return (values >= kinds.EXACT_INTEGERS) | (values <= -kinds.EXACT_INTEGERS)
