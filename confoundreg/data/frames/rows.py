"""Which rows were fitted, so that later arguments can be matched to them."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Bools, Floats, Ints, State
from confoundreg.data.frames.catalogue import Catalogue
from confoundreg.data.frames.checks import (
    CopyFinder,
    refuse_constant,
    response_numbers,
    warn_of_codes,
)
from confoundreg.data.frames.upgrade import VERSION, upgrade_rows
from confoundreg.data.inputs import kinds, times
from confoundreg.data.inputs.alignment import is_name, match_rows
from confoundreg.data.inputs.labels import not_found, portable, restore_index, save_index
from confoundreg.data.inputs.people import People
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError, quote_names
from confoundreg.linalg.compact import CompactMatrix, Exog

# A list of at most this many entries names groupings: a model has more rows than that.
_MAX_GROUPINGS = 4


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
    catalogue : Catalogue
        The table's columns on the kept rows.
    n_zero_weight : int
        The number of rows dropped for a weight of 0. They are not counted as missing.
    coded_predictors : list
        The predictors that became dummies without being asked to by ``C()``.
    given_for : list of ndarray or None
        The stages of the model for which later arguments were written, if that is another model.
    people : People or None
        The ids of the original rows, if they are those of genotype files.
    """

    n_missing: int
    index: pd.Index | None = None
    stages: list[Ints] = field(default_factory=list)
    catalogue: Catalogue = field(default_factory=Catalogue)
    n_zero_weight: int = 0
    coded_predictors: list[Hashable] = field(default_factory=list)
    given_for: list[Ints] | None = None
    people: People | None = None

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
        known = self.catalogue.codes.get(portable(values)) if is_name(values) else None
        if known is not None:
            column = pd.Series(known).where(known >= 0)
        else:
            column = self._column(values, argument, shared=True)
        codes = kinds.factorize(column, argument)[0]
        self._refuse(codes < 0, f"{argument} is missing")
        return codes

    def label_sets(self, values: Any, argument: str) -> list[Ints]:
        """Give one or several groupings of the kept rows, each as `labels` does.

        Parameters
        ----------
        values : grouping, list of groupings, or table
            A grouping is anything that `labels` takes. A table or a 2-D array has one in each
            column.
        argument : str
            The name of the argument, for errors.
        """
        return [self.labels(each, argument) for each in self._groupings(values, argument)]

    def _groupings(self, values: Any, argument: str) -> list[Any]:
        if is_name(values) or isinstance(values, pd.MultiIndex | pd.Series):
            return [values]
        listed = _listed(values)
        if listed is not None:
            if not listed:
                raise DataError(
                    f"{argument} is empty. Give a column name, or a label for each row."
                )
            return listed
        table = InputTable(values, argument, argument)
        if len(table.labels) == 1:
            return [values]
        if len(table.labels) > _MAX_GROUPINGS or not table.labels:
            raise DataError(
                f"{argument} must have a row for each row of the data and a column for each "
                f"grouping, not shape {table.shape}."
            )
        groupings = [column for _, column in table.frame.items()]
        return groupings if table.labelled else [column.array for column in groupings]

    def times(self, values: Any, argument: str) -> Ints:
        """Give each kept row's period as a number from 0, with gaps in time kept as gaps.

        Parameters
        ----------
        values : column name, Series or array_like
            Whole numbers, dates, Periods or an ordered categorical, matched as in `labels`.
            The length of a period is the spacing that the values have.
        argument : str
            The name of the argument, for errors.
        """
        listed = _listed(values)
        if listed is not None and len(listed) == 1:
            values = listed[0]
        elif listed is not None:
            raise DataError(f"{argument} must be one column. Combine its parts into one date.")
        if is_name(values) and portable(values) in self.catalogue.codes:
            column = self._coded_times(values, argument)
        else:
            column = self._column(values, argument, shared=True)
        self._refuse(column.isna().to_numpy(), f"{argument} is missing")
        return times.period_numbers(column, argument)

    def _coded_times(self, name: Hashable, argument: str) -> pd.Series:
        codes = self.catalogue.codes[portable(name)]
        self._refuse(codes < 0, f"{argument} is missing")
        if portable(name) in self.catalogue.levels:
            return pd.Series(self.catalogue.levels[portable(name)][codes])
        if self.index is not None and name in self.index.names:
            return pd.Series(self.index.get_level_values(name)[self.stages[-1]])
        raise DataError(
            f"{argument}: the order in time of column {name!r} is not known. Pass its values as "
            "whole numbers, dates (pandas.to_datetime), Periods, or an ordered categorical."
        )

    def time_order_problem(self) -> str | None:
        """Say why the rows are not one series in time order, if their labels or a column show it.

        The answer is a clause, such as "the time index is not in increasing order".
        """
        if not self.stages:
            return None
        if self.index is not None and times.has_time_level(self.index):
            return times.order_problem(self.index[self.stages[-1]], self.index)
        others = [label for part in self.catalogue.numbers[1:] for label in part.labels]
        named = {}
        for label in filter(times.is_time_name, [*others, *self.catalogue.codes]):
            with suppress(DataError):
                named[label] = self.times(label, "time")
        return times.panel_problem(named)

    def predictor_named(self, values: Any) -> list[str]:
        """List the columns that `values` names, or is, and that are predictors as they stand."""
        if not self.catalogue.numbers:
            return []
        if isinstance(values, pd.DataFrame):
            given = values.columns.tolist()
        else:
            given = _listed(values) or [values]
        names = [each.name if isinstance(each, pd.Series) else each for each in given]
        predictors = {*self.catalogue.numbers[0].places, *self.coded_predictors}
        return [str(name) for name in filter(is_name, names) if name in predictors]

    def response(self, values: Any) -> tuple[Floats, str]:
        """Give a new response for the kept rows, and its name.

        Parameters
        ----------
        values : column name, Series or array_like
            Matched to the rows as in `labels`.
        """
        column = self._column(values, "endog", shared=False)
        name = "y" if column.name is None else str(column.name)
        numbers = response_numbers(column, name)
        self._refuse(np.isnan(numbers), f"The response {name!r} is missing")
        self._refuse(np.isinf(numbers), f"The response {name!r} is infinite")
        refuse_constant(numbers, name)
        predictors = self.catalogue.numbers[0]
        plain = CompactMatrix.of(predictors.matrix).take_columns(predictors.positions)
        CopyFinder(plain, predictors.labels).refuse(numbers, name)
        warn_of_codes([(numbers[:, None], [name])], plain)
        return numbers, name

    def classes(self, values: Any) -> tuple[Any, list[Any]]:
        """Turn a response of labels into codes for `response`, and give the labels, if any."""
        column = None if is_name(values) else self._column(values, "endog", shared=False)
        if column is None or kinds.as_numbers(column) is not None:
            return values, []
        codes, levels = kinds.factorize(column, column.name)
        index = None if self.index is None else self.index[self.stages[-1]]
        return pd.Series(np.where(codes < 0, np.nan, codes), index, name=column.name), (
            kinds.in_stated_order(column, levels)
        )

    def _column(self, values: Any, argument: str, shared: bool) -> pd.Series:
        if not self.stages:
            raise DataError(f"{argument} cannot be matched to the rows after remove_data().")
        if isinstance(values, pd.MultiIndex):
            raise _several_levels(values, argument)
        if is_name(values):
            return numeric_column(self.catalogue, values, argument)
        values = self.people.align(values, argument) if self.people else values
        table = InputTable(values, argument, argument)
        column = table.only_column().rename(table.labels[0] if table.named else None)
        stages = self.given_for or self.stages
        rows = match_rows(table, self.index, stages, wanted=self.stages[-1], shared=shared)
        return column.iloc[rows]

    def _refuse(self, faulty: Bools, fault: str) -> None:
        if faulty.any():
            rows = self.stages[-1][faulty]
            first = (rows if self.index is None else self.index[rows]).tolist()[0]
            raise DataError(
                f"{fault} in {len(rows)} of the fitted rows, first in row {first!r}. "
                "Correct the values, or build the model without those rows."
            )

    def without_data(self) -> "Rows":
        """Give a copy that keeps only the counts of dropped rows."""
        return Rows(self.n_missing, n_zero_weight=self.n_zero_weight)

    def to_state(self, shared: Mapping[str, Exog] | None = None) -> State:
        """Describe the rows with builtins and numpy arrays, but for the matrices in `shared`."""
        return {
            "version": VERSION,
            "n_missing": self.n_missing,
            "n_zero_weight": self.n_zero_weight,
            "index": None if self.index is None else save_index(self.index),
            "stages": self.stages,
            "people": self.people and (self.people.families, self.people.individuals),
            "coded_predictors": self.coded_predictors,
            "catalogue": self.catalogue.to_state(shared or {}),
        }

    @classmethod
    def from_state(cls, state: State, shared: Mapping[str, Exog] | None = None) -> "Rows":
        """Rebuild the rows from `to_state`."""
        state = upgrade_rows(state)
        return cls(
            n_missing=state["n_missing"],
            index=None if state["index"] is None else restore_index(state["index"]),
            stages=state["stages"],
            catalogue=Catalogue.from_state(state["catalogue"], shared or {}),
            n_zero_weight=state["n_zero_weight"],
            coded_predictors=state["coded_predictors"],
            people=People(*state["people"]) if state.get("people") else None,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.to_state(),)


def numeric_column(catalogue: Catalogue, name: Hashable, argument: str) -> pd.Series:
    """Give the numeric column that an argument names."""
    column = catalogue.find_numbers(name)
    if column is not None:
        return column
    if portable(name) in catalogue.codes:
        raise DataError(f"{argument} must be numeric, but column {name!r} is not.")
    absent = not_found(name, catalogue.names())
    raise DataError(f"{argument}: {absent} Or pass the values themselves.")


def _listed(values: Any) -> list[Any] | None:
    """Give the entries of a short list of names or columns, or None for anything else."""
    is_list = isinstance(values, list | tuple | pd.Index) and not isinstance(values, pd.MultiIndex)
    return list(values) if is_list and len(values) <= _MAX_GROUPINGS else None


def _several_levels(index: pd.MultiIndex, argument: str) -> DataError:
    levels = [i if name is None else name for i, name in enumerate(index.names)]
    example = repr(levels[0])
    if index.names[0] is None:
        example = "index.get_level_values(0)"
    return DataError(
        f"{argument} is a MultiIndex, with the levels {quote_names(levels)}, and each of their "
        f"combinations would stand alone. Pass the level that you mean, as in {argument}={example}."
    )
