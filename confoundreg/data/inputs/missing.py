"""Where a model's values are missing or infinite."""

import copy
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from confoundreg._messages import LISTED
from confoundreg._util.typing import Bools, Ints
from confoundreg.data.inputs.conversion import pieces_that_may_hold
from confoundreg.exceptions import DataError
from confoundreg.linalg.compact import CompactMatrix, Exog
from confoundreg.linalg.operations import count_marks


class Gaps:
    """A tally of missing and infinite values, by row and by column.

    Attributes
    ----------
    incomplete : ndarray of bool
        The rows with a missing value that will not be filled in.
    fillable : bool
        Whether some of those values are of a kind that could be.
    """

    def __init__(self, index: pd.Index) -> None:
        self._index = index
        self.incomplete = np.zeros(len(index), dtype=bool)
        self.fillable = False
        self._counts: dict[Hashable, int] = {}
        # For each row, the place in `_infinite_names` of a column that is infinite there, or -1.
        self._infinite = np.full(len(index), -1)
        self._infinite_names: list[Hashable] = []

    def copy(self) -> "Gaps":
        """Give a tally that can be added to without changing this one."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def scan(self, names: Sequence[Hashable], matrix: Exog, *, filled: bool = False) -> bool:
        """Record a matrix with a name for each column, and tell whether it leaves rows incomplete.

        With `filled`, its gaps will be filled in, and only infinite values matter.
        """
        counts = np.zeros(len(names), dtype=np.intp)
        stored = CompactMatrix.of(matrix)
        if filled and all(part.values.dtype.kind != "f" for part in stored.parts):
            return False
        for columns, values, gaps in pieces_that_may_hold(stored, np.isinf, or_gaps=True):
            if gaps is not None and not filled:
                self.incomplete |= gaps.any(axis=1)
                counts[columns] = count_marks(gaps)
            if values.dtype.kind == "f":
                infinite = np.isinf(values)
                if infinite.any():
                    self._note_infinite(
                        names, columns, infinite if gaps is None else infinite & ~gaps
                    )
        for j in np.argsort(-counts, kind="stable")[:LISTED].tolist():
            if counts[j]:
                self._counts[names[j]] = int(counts[j])
        return bool(counts.any())

    def scan_term(self, name: Hashable, values: Exog) -> bool:
        """Record a value that has one name, however many columns it has."""
        numbers = np.asarray(values)
        marks = np.where(np.isinf(numbers).any(axis=1), np.inf, 0.0)
        marks[np.isnan(numbers).any(axis=1)] = np.nan
        return self.scan([name], marks[:, None])

    def _note_infinite(self, names: Sequence[Hashable], columns: Ints, infinite: Bools) -> None:
        rows = np.flatnonzero(infinite.any(axis=1) & (self._infinite < 0))
        found, numbers = np.unique(infinite[rows].argmax(axis=1), return_inverse=True)
        self._infinite[rows] = numbers + len(self._infinite_names)
        self._infinite_names += [names[j] for j in columns[found]]

    def refuse_infinite(self, rows: Bools) -> None:
        """Refuse an infinite value in any of these rows."""
        faulty = rows & (self._infinite >= 0)
        if faulty.any():
            first = self._infinite[faulty].min()
            labels = self._index[faulty & (self._infinite == first)].tolist()
            raise DataError(
                f"{self._infinite_names[first]!r} is infinite in {len(labels)} of the rows, first "
                f"in row {labels[0]!r}. Correct the values, or set them to NaN to drop those rows."
            )

    def emptiest(self) -> str:
        """List the columns with the most gaps, for a message."""
        worst = sorted(self._counts.items(), key=lambda item: -item[1])
        return ", ".join(f"{name!r} ({count})" for name, count in worst[:LISTED])

    def empty_columns(self) -> list[Hashable]:
        """List the columns that have no value in any row."""
        return [name for name, count in self._counts.items() if count == len(self._index)]
