"""How far each imputed value of a compact matrix lies from its column's fill value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Ints, State


@dataclass(frozen=True)
class Offsets:
    """A sparse matrix from which rows and columns are taken without a copy.

    Attributes
    ----------
    stored : csc_array
        The values. Its last row and its last column are empty.
    rows, columns : ndarray
        Where each row and column in use is stored. `rows` is None if all are, in order.
    """

    stored: sparse.csc_array
    rows: Ints | None
    columns: Ints

    @classmethod
    def of(cls, values: sparse.csc_array) -> "Offsets":
        """Wrap a sparse matrix."""
        n, p = values.shape
        starts = np.append(values.indptr, values.indptr[-1:])
        stored = sparse.csc_array((values.data, values.indices, starts), shape=(n + 1, p + 1))
        return cls(stored, None, np.arange(p))

    def read(self, columns: slice | Ints = slice(None)) -> sparse.csc_array:
        """Give some columns."""
        values = self.stored[:, self.columns[columns]]
        if self.rows is not None:
            return values[self.rows]
        shape = values.shape[0] - 1, values.shape[1]
        return sparse.csc_array((values.data, values.indices, values.indptr), shape=shape)

    def take_rows(self, rows: Ints) -> "Offsets":
        """Keep some rows."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def take_columns(self, columns: Ints) -> "Offsets":
        """Keep some columns."""
        return replace(self, columns=self.columns[columns])

    def spread_rows(self, places: Ints, height: int) -> "Offsets":
        """Move the rows to some places among empty ones."""
        rows = np.full(height, self.stored.shape[0] - 1)
        rows[places] = np.arange(len(places)) if self.rows is None else self.rows
        return replace(self, rows=rows)

    def spread_columns(self, places: Ints, width: int) -> "Offsets":
        """Move the columns to some places among empty ones."""
        columns = np.full(width, self.stored.shape[1] - 1)
        columns[places] = self.columns
        return replace(self, columns=columns)

    def to_state(self) -> State:
        """Describe the rows and columns in use with builtins and numpy arrays."""
        values = self.read()
        return {"arrays": (values.data, values.indices, values.indptr), "shape": values.shape}

    @classmethod
    def from_state(cls, state: State) -> "Offsets":
        """Rebuild offsets from `to_state`."""
        return cls.of(sparse.csc_array(state["arrays"], shape=state["shape"]))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.to_state(),)


def cells_of(values: sparse.csc_array) -> tuple[Ints, Ints]:
    """Give the row and the column of each stored value."""
    return values.indices, np.repeat(np.arange(values.shape[1]), np.diff(values.indptr))
