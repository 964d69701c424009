"""Evaluate one Python expression of a formula, on the training data or on new data."""

import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import builtins

from confoundreg._util.typing import Bools, Floats, Ints, State
from confoundreg.data.formulas import snapshots
from confoundreg.data.inputs import kinds, suspects
from confoundreg.data.inputs.labels import Saved, portable
from confoundreg.data.inputs.missing import Gaps
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError, FormulaError

# The name through which the operands of comparisons pass.
COMPARED = "_compared"
# How the placeholder of a column that lag() made begins.
LAGGED = "_lag"
# The level that the missing values of a categorical predictor can form.
MISSING_LEVEL = "(missing)"
# Terms that leave a few rows without a value by design.
_SHIFTING = re.compile(r"(shift|diff|lag|lead|rolling|pct_change)\w*\(|transform\(.(shift|diff)")
_BOX = type(builtins.C([]))


class Categories(NamedTuple):
    """A categorical value: codes with -1 for missing, the levels that occur, and C()'s options."""

    codes: Ints
    levels: list[Any]
    declared: list[Any] | None = None
    contrast: Any = None
    explicit: bool = False

    @property
    def is_condition(self) -> bool:
        """Whether the levels are false and true."""
        return self.declared == [False, True]

    def level_in(self, row: int | np.integer) -> Hashable:
        """Give the level of a row that has one."""
        return self.levels[self.codes[row]]

    @property
    def admits_level(self) -> bool:
        """Whether another level would leave the meaning of the others' coefficients as it is."""
        contrast = self.contrast
        if isinstance(contrast, builtins.Treatment):
            # A negative position counts from the last level.
            return not (isinstance(contrast.reference, int) and contrast.reference < 0)
        return contrast is None or contrast is builtins.Treatment

    def with_missing_level(self, rows: Bools) -> "Categories":
        """Give those of some rows that have no level `MISSING_LEVEL`, which comes last."""
        rows = rows & (self.codes < 0)
        if not rows.any():
            return self
        levels = list(dict.fromkeys([*self.levels, MISSING_LEVEL]))
        declared = self.declared and list(dict.fromkeys([*self.declared, MISSING_LEVEL]))
        codes = np.where(rows, levels.index(MISSING_LEVEL), self.codes)
        return self._replace(codes=codes, levels=levels, declared=declared)


Value = Floats | Categories


@dataclass
class Expression:
    """Code in which every name has been replaced by a placeholder.

    Attributes
    ----------
    name : str
        The expression as patsy names it.
    code : str
        The code. For ``C(x, ...)``, that of ``x`` alone.
    inputs : dict
        The column behind each placeholder for data.
    objects : dict
        The name and the saved form of each function, constant and fitted transform.
    transforms : list of str
        The placeholders of the stateful transforms.
    categorical : bool
        Whether the value is known to be categorical.
    widen : bool
        Whether integers and booleans enter as floats, so that arithmetic cannot overflow.
    live : dict
        Objects at hand in this process, which are not part of the state.
    """

    name: str
    code: str
    inputs: dict[str, Hashable]
    objects: dict[str, tuple[str, Saved]] = field(default_factory=dict)
    transforms: list[str] = field(default_factory=list)
    categorical: bool = False
    widen: bool = True
    live: dict[str, Any] = field(default_factory=dict)

    @property
    def is_column(self) -> bool:
        """Whether the code is a column and nothing more."""
        return self.code in self.inputs

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the expression reads, lags among them."""
        return list(self.inputs.values())

    @property
    def lags(self) -> list[Hashable]:
        """The columns that ``lag()`` makes for it."""
        return [label for key, label in self.inputs.items() if key.startswith(LAGGED)]

    def fit(
        self, table: InputTable, rows: Bools | None = None, *, is_response: bool = False
    ) -> tuple["Expression", Value]:
        """Learn the stateful transforms, from `rows` if given, and evaluate on every row."""
        # Floats come first, but labels and operators such as & need the column's own type.
        if not self.categorical:
            with suppress(FormulaError):
                fitted, value = self._fit(table, rows, widen=True)
                if not isinstance(value, Categories) or value.is_condition:
                    return fitted, value
            for label in self.columns:
                _refuse_misread_numbers(table, label, is_response)
        return self._fit(table, rows, widen=False)

    def _fit(
        self, table: InputTable, rows: Bools | None, widen: bool
    ) -> tuple["Expression", Value]:
        learners = {key: self.live[key].__patsy_stateful_transform__() for key in self.transforms}
        fitted = replace(self, widen=widen, live=self.live | learners)
        value = fitted._run(table, np.ones(len(table.index), dtype=bool) if rows is None else rows)
        fitted.categorical = isinstance(value, Categories)
        fitted.objects = self.objects | {
            key: (self.objects[key][0], snapshots.save_instance(learner))
            for key, learner in learners.items()
        }
        # What was saved is a snapshot, which later edits by the user cannot reach.
        fitted.live = {k: v for k, v in fitted.live.items() if fitted.objects[k][1][0] == "unsaved"}
        return fitted, value

    def evaluate(self, table: InputTable) -> Value:
        """Evaluate a fitted expression on new data."""
        value = self._run(table, None)
        if isinstance(value, Categories) and not self.categorical:
            raise DataError(f"{self.name!r} was numeric in the fit, but is not in the new data.")
        return value

    def review_undefined(self, value: Value, table: InputTable, rows: Bools) -> list[str]:
        """Note those of `rows` that have data but no value, as with the log of a negative."""
        if isinstance(value, Categories) or (_SHIFTING.search(self.name) and not self.lags):
            return []
        undefined = rows & np.isnan(value).any(axis=1)
        if undefined.any():
            undefined &= ~_lacking(table, self.columns)
        if not undefined.any():
            return []
        labels = table.index[undefined].tolist()
        return [
            f"{self.name!r} is undefined in {len(labels)} of the rows, first in row {labels[0]!r}, "
            "so they were dropped. Change the term, or exclude them by subset=."
        ]

    def fillable(self, table: InputTable) -> Bools:
        """Mark the rows that lack an input. Nothing stands in for the time before a unit began."""
        return _lacking(table, self.columns) & ~_lacking(table, self.lags)

    def scan(self, value: Value, table: InputTable, gaps: Gaps, *, filled: bool) -> None:
        """Record the gaps in a value. With `filled`, a number that lacks its input is no gap."""
        if isinstance(value, Categories):
            value = np.where(value.codes < 0, np.nan, 0.0)[:, None]
        elif filled:
            value = np.where(np.isnan(value) & self.fillable(table)[:, None], 0.0, value)
        gaps.scan_term(self.name, value)

    def _object(self, key: str) -> Any:
        if key in self.live:
            return self.live[key]
        name, saved = self.objects[key]
        try:
            return snapshots.restore(saved)
        except Exception as error:
            raise FormulaError(
                f"The term {self.name!r} needs {name!r}, which could not be restored ({error}). "
                "Put it in a module that can be imported, and fit again."
            ) from error

    def _run(self, table: InputTable, learn: Bools | None) -> Value:
        index = table.index
        unknown = np.zeros(len(index), dtype=bool)

        def compared(operand: Any) -> Any:
            # NaN > 0 is False, which would pass for an observed value.
            if np.shape(operand) == unknown.shape:
                unknown[np.asarray(pd.isna(operand))] = True
            return operand

        scope = {key: self._object(key) for key in self.objects}
        for key in self.transforms:
            scope[key] = partial(_transform, scope[key], len(index), learn)
        for key, label in self.inputs.items():
            scope[key] = _prepare(table.column(label), self.widen)
        try:
            with np.errstate(all="ignore"):
                result = eval(self.code, scope | {COMPARED: compared})
            shape = np.shape(result.data if isinstance(result, _BOX) else result)
        except Exception as error:
            if "outermost knots" in str(error):
                raise DataError(
                    f"Some values lie outside the range of {self.name!r}. Widen it with "
                    "lower_bound= and upper_bound=, or use cr(), which extrapolates."
                ) from None
            text = [name for key, name in self.inputs.items() if _is_text(scope[key])]
            raise FormulaError(
                f"The term {self.name!r} could not be evaluated: {type(error).__name__}: {error}"
                + (f". Column {text[0]!r} is not numeric." if text else "")
            ) from error
        if shape[:1] != (len(index),) or len(shape) > 2:
            raise FormulaError(
                f"The term {self.name!r} must have a value for each of the {len(index)} rows, "
                f"but has shape {shape}."
            )
        return self._interpret(result, index, unknown)

    def _interpret(self, result: Any, index: pd.Index, unknown: Bools) -> Value:
        box = result if isinstance(result, _BOX) else None
        result = box.data if box else result
        values = InputTable(result, f"The term {self.name!r}", "column")
        if values.labelled and not values.frame.index.equals(index):
            raise FormulaError(f"The term {self.name!r} changes the order or labels of the rows.")
        if np.ndim(result) == 2 and not (box or self.categorical):
            return np.where(unknown[:, None], np.nan, np.asarray(values.numbers(values.labels)))
        column = values.only_column()
        if column.dtype.kind == "c":
            raise DataError(f"{self.name!r} holds complex numbers. Take their real parts.")
        truth = pd.api.types.infer_dtype(column) == "boolean"
        if not (box or self.categorical or truth):
            numbers = kinds.as_numbers(column, text=False)
            if numbers is not None:
                return np.where(unknown, np.nan, numbers)[:, None]
        codes, levels = kinds.factorize(column, self.name)
        declared = [False, True] if truth else None
        if isinstance(column.dtype, pd.CategoricalDtype):
            declared = column.cat.categories.tolist()
        value = Categories(np.where(unknown, -1, codes), levels, declared)
        return with_options(value, box.contrast, box.levels) if box else value

    def to_state(self) -> State:
        """Describe the expression with builtins and arrays."""
        state = {name: value for name, value in vars(self).items() if name != "live"}
        return state | {"inputs": {key: portable(label) for key, label in self.inputs.items()}}

    @classmethod
    def from_state(cls, state: State) -> "Expression":
        """Rebuild an expression from `to_state`."""
        return cls(**state)


def with_options(value: Categories, contrast: Any = None, levels: Any = None) -> Categories:
    """Apply the options of ``C()``."""
    if contrast is not None:
        value = value._replace(contrast=contrast, explicit=True)
    return value if levels is None else value._replace(declared=list(levels), explicit=True)


def _refuse_misread_numbers(table: InputTable, label: Hashable, is_response: bool) -> None:
    column = table.column(label)
    if column.ndim > 1 or table.is_numeric(label):
        return
    try:
        suspects.refuse_misread_numbers(column, label)
    except DataError:
        if is_response:  # For a response, categories are no way out.
            raise kinds.not_a_response(column, str(label)) from None
        raise


def _lacking(table: InputTable, labels: Iterable[Hashable]) -> Bools:
    """Mark the rows in which any of some columns is missing."""
    lacking = np.zeros(len(table.index), dtype=bool)
    for label in labels:
        absent = np.asarray(pd.isna(table.column(label)))
        lacking |= absent if absent.ndim == 1 else absent.any(axis=1)
    return lacking


def _is_text(values: Any) -> bool:
    return values.ndim == 1 and values.dtype.kind not in kinds.NUMERIC_KINDS


def _prepare(values: Any, widen: bool) -> Any:
    """Copy an input, in case the user's function writes to it."""
    if values.ndim == 1 and (widen or values.dtype.kind == "f"):
        numbers = kinds.as_numbers(values, text=False)
        if numbers is not None:
            return pd.Series(numbers, values.index, name=values.name)
    return values.copy()


def _transform(state: Any, n_rows: int, learn: Bools | None, *args: Any, **kwargs: Any) -> Any:
    """Call a stateful transform on the finite rows alone: one NaN would spoil a mean or knots."""
    data = [arg for arg in args if np.shape(arg)[:1] == (n_rows,) and hasattr(arg, "ndim")]
    filler = np.zeros(n_rows)
    for arg in data:
        if not _is_text(arg):
            numbers = pd.DataFrame(arg).to_numpy(dtype=np.float64, na_value=np.nan)
            filler += np.where(np.isfinite(numbers), 0, np.abs(numbers)).sum(axis=1)
    rows = filler == 0 if learn is None else learn & (filler == 0)
    filler = np.where(np.isinf(filler), np.inf, np.nan)
    if not rows.any():
        return filler
    args = tuple(arg[rows] if any(arg is each for each in data) else arg for arg in args)
    if learn is not None:
        state.memorize_chunk(*args, **kwargs)
        state.memorize_finish()
    result = state.transform(*args, **kwargs)
    if rows.all():
        return result
    full = np.empty((n_rows, *np.shape(result)[1:]))
    full.T[...] = filler
    full[rows] = result
    if isinstance(data[0], pd.Series):
        return (pd.Series if full.ndim == 1 else pd.DataFrame)(full, data[0].index)
    return full
