"""Encode new data in the way that the training data was."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.frames.alignment import common_index
from confoundreg.frames.checks import Gaps
from confoundreg.frames.design import Design, take_rows
from confoundreg.frames.saving import portable
from confoundreg.frames.tables import Table

# The columns of an argument that was given whole, and whether the user named them.
Layout = tuple[list[Any], bool]


@dataclass(frozen=True)
class Regressors:
    """The right-hand side of a model as arrays, with no intercept column.

    Attributes
    ----------
    exog : ndarray, shape (n, p)
        The predictors.
    controls : ndarray, shape (n, k)
        The numeric controls. k may be 0.
    effects : tuple of ndarray
        For each categorical control, codes from 0 to one less than its number of levels.
    index : Index
        The row labels.
    """

    exog: Floats
    controls: Floats
    effects: tuple[Ints, ...]
    index: pd.Index


class Encoder:
    """Turn new data into regressors. It holds no training data.

    Parameters
    ----------
    exog, controls : Design
        How to build the predictors and the controls.
    exog_layout, controls_layout : tuple or None
        The layout of each, or None if it came from a formula.
    """

    def __init__(
        self,
        exog: Design,
        controls: Design,
        exog_layout: Layout | None,
        controls_layout: Layout | None,
    ) -> None:
        self._designs = (exog, controls)
        self._layouts = (exog_layout, controls_layout)

    def encode(self, data: Any, controls: Any = None) -> tuple[Regressors, Bools]:
        """Encode new rows.

        Parameters
        ----------
        data : table or array_like
            The predictors, and any controls that can be found by name.
        controls : array_like, optional
            The controls, for a model that was given them as an array, Series or DataFrame.

        Returns
        -------
        regressors : Regressors
            Every row. An incomplete row holds NaN, and code 0.
        complete : ndarray of bool
            The rows with no missing value.
        """
        exog_layout, controls_layout = self._layouts
        tables = [_read(data, "data", exog_layout)] * 2
        if controls is not None:
            if controls_layout is None:
                raise DataError("The model was not given controls as an array: omit controls=.")
            tables[1] = _read(controls, "controls", controls_layout)
        elif controls_layout is not None:
            labels, named = controls_layout
            # An integer label may well belong to a predictor instead.
            if not named or not all(isinstance(v, str) and tables[0].find(v) for v in labels):
                raise DataError("The model has controls: pass their new values as controls=.")
        index = common_index(tables)
        gaps = Gaps(index := tables[0].index if index is None else index)
        read = [design.read(t, gaps) for design, t in zip(self._designs, tables, strict=True)]
        gaps.refuse_infinite()
        complete = ~gaps.incomplete
        (exog, _), (numeric, effects) = (
            design.build(*take_rows(*values, complete))
            for design, values in zip(self._designs, read, strict=True)
        )
        regressors = Regressors(
            _spread(exog, complete, np.nan),
            _spread(numeric, complete, np.nan),
            tuple(_spread(codes, complete, 0) for codes in effects),
            index,
        )
        return regressors, complete

    def to_state(self) -> dict[str, Any]:
        """Describe the encoder with builtins and numpy arrays."""
        designs = [design.to_state() for design in self._designs]
        return {"version": 1, "designs": designs, "layouts": self._layouts}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Encoder":
        """Rebuild an encoder from `to_state`. Nothing is imported or evaluated until `encode`."""
        exog, controls = map(Design.from_state, state["designs"])
        return cls(exog, controls, *state["layouts"])

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.to_state(),)


def layout_of(table: Table) -> Layout:
    """Record the columns of an argument that is used whole."""
    return [portable(label) for label in table.labels], table.named


def _read(data: Any, argument: str, layout: Layout | None) -> Table:
    if isinstance(data, pd.Series) and (layout is None or len(layout[0]) > 1):
        data = data.to_frame().T.infer_objects()  # One row, as from frame.iloc[0].
    if layout is None:
        return Table(data, argument)
    labels, named = layout
    table = Table(data, argument, "column")
    if table.named and (named or all(table.find(label) for label in labels)):
        return table
    frame = table.frame
    if not table.named and frame.shape == (len(labels), 1) and np.ndim(data) == 1:
        frame = frame.T
    if frame.shape[1] != len(labels):
        raise DataError(f"{argument} has {frame.shape[1]} columns, but the fit had {len(labels)}.")
    renamed = Table(frame.set_axis(labels, axis=1), argument)
    renamed.labelled = table.labelled
    return renamed


def _spread(values: Any, rows: Bools, filler: float) -> Any:
    if rows.all():
        return values
    full = np.full((len(rows), *values.shape[1:]), filler, dtype=values.dtype)
    full[rows] = values
    return full
