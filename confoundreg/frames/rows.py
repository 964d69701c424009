"""Which rows were fitted, so that later arguments can be matched to them."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.frames import columns
from confoundreg.frames.alignment import match_rows
from confoundreg.frames.checks import refuse_constant, refuse_copy
from confoundreg.frames.messages import not_found
from confoundreg.frames.saving import portable, restore_index, save_index
from confoundreg.frames.tables import Table


@dataclass(eq=False, repr=False)
class Rows:
    """Which of the user's rows were kept.

    Attributes
    ----------
    n_missing : int
        The number of rows dropped for missing values, not counting those outside `subset`.
    index : Index or None
        The labels of the original rows, if they had any.
    stages : list of ndarray
        The positions of all the rows, of those in `subset`, and of those kept.
    numbers : list of tuple
        The table's numeric columns on the kept rows, as matrices with the position of each name.
        The first matrix is that of the predictors.
    codes : dict
        Its other columns, as codes.
    """

    n_missing: int
    index: pd.Index | None = None
    stages: list[Ints] = field(default_factory=list)
    numbers: list[tuple[dict[Hashable, int], Floats]] = field(default_factory=list)
    codes: dict[Hashable, Ints] = field(default_factory=dict)

    def remember(
        self, table: Table, keep: Bools, matrix: Floats, shared: dict[Hashable, int]
    ) -> None:
        """Copy a table's columns for use by name. Those `shared` with `matrix` need no copy."""
        usable = [
            label
            for label in dict.fromkeys([*table.labels, *table.frame.index.names])
            if label is not None and label not in shared and label not in table.repeated
        ]
        numeric = {label: None for label in usable if table.is_numeric(label)}
        block = table.numbers(list(numeric))[keep]
        self.numbers += [
            ({portable(label): i for label, i in shared.items()}, matrix),
            ({portable(label): i for i, label in enumerate(numeric)}, block),
        ]
        # As floats, long identifiers would run together.
        long = np.fmax.reduce(np.abs(block), axis=0) >= 2**53
        inexact = [label for label, is_long in zip(numeric, long, strict=True) if is_long]
        for label in [label for label in usable if label not in numeric] + inexact:
            # A column that cannot serve as labels is no fault until it is asked for.
            with suppress(DataError):
                codes = columns.factorize(table.column(label), label)[0]
                self.codes.setdefault(portable(label), codes[keep])

    def labels(self, values: Any, argument: str) -> Ints:
        """Give cluster or fold labels as codes for the kept rows.

        Parameters
        ----------
        values : column name, Series or array_like
            A Series is matched by label. An array is as long as the table, or as the kept rows.
        argument : str
            The name of the argument, for errors.

        Returns
        -------
        ndarray
            Codes from 0 to one less than the number of groups, in the order of the sorted labels.
        """
        if _is_name(values) and (known := self.codes.get(portable(values))) is not None:
            column = pd.Series(known).where(known >= 0)
        else:
            column = self._column(values, argument, shared=True)
        codes = columns.factorize(column, argument)[0]
        self._refuse(codes < 0, f"{argument} is missing")
        return codes

    def response(self, values: Any) -> tuple[Floats, str]:
        """Give a new response for the kept rows, and its name.

        Parameters
        ----------
        values : column name, Series or array_like
            Matched to the rows as in `labels`.
        """
        column = self._column(values, "endog", shared=False)
        name = "y" if column.name is None else str(column.name)
        numbers = columns.as_numbers(column)
        if numbers is None:
            raise columns.not_numeric(column, f"The response {name!r}")
        self._refuse(np.isnan(numbers), f"The response {name!r} is missing")
        self._refuse(np.isinf(numbers), f"The response {name!r} is infinite")
        refuse_constant(numbers, name)
        positions, exog = self.numbers[0]
        refuse_copy(numbers, name, exog, {j: label for label, j in positions.items()})
        return numbers, name

    def _column(self, values: Any, argument: str, shared: bool) -> pd.Series:
        if not self.stages:
            raise DataError(f"{argument} cannot be matched to the rows after remove_data().")
        if not _is_name(values):
            table = Table(values, argument, argument)
            column = table.only_column().rename(table.labels[0] if table.named else None)
            return column.iloc[match_rows(table, self.index, self.stages, shared=shared)]
        name = portable(values)
        for positions, block in self.numbers:
            if name in positions:
                return pd.Series(block[:, positions[name]], name=values)
        if name in self.codes:
            raise DataError(f"{argument} must be numeric, but column {values!r} is not.")
        names = [*self.codes, *(name for positions, _ in self.numbers for name in positions)]
        raise DataError(f"{argument}: {not_found(values, names)} Or pass the values themselves.")

    def _refuse(self, faulty: Bools, fault: str) -> None:
        if faulty.any():
            rows = self.stages[-1][faulty]
            first = (rows if self.index is None else self.index[rows]).tolist()[0]
            raise DataError(
                f"{fault} in {len(rows)} of the fitted rows, first in row {first!r}. "
                "Correct the values, or build the model without those rows."
            )

    def without_data(self) -> "Rows":
        """Give a copy that keeps only the count of missing rows."""
        return Rows(self.n_missing)

    def to_state(self) -> dict[str, Any]:
        """Describe the rows with builtins and numpy arrays."""
        index = None if self.index is None else save_index(self.index)
        return vars(self) | {"version": 1, "index": index}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Rows":
        """Rebuild the rows from `to_state`."""
        index = None if state["index"] is None else restore_index(state["index"])
        return cls(state["n_missing"], index, state["stages"], state["numbers"], state["codes"])

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.to_state(),)


def _is_name(values: Any) -> bool:
    return isinstance(values, str | int | np.integer)
