"""Encode new data in the way that the training data was."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from confoundreg._util.typing import Bools, Floats, Ints, State
from confoundreg._util.validation import check_choice
from confoundreg.data.formulas.recipe import Recipe, take_rows
from confoundreg.data.imputation import Context
from confoundreg.data.inputs.alignment import common_index
from confoundreg.data.inputs.genotypes import as_genotypes, as_in_fit
from confoundreg.data.inputs.labels import all_portable
from confoundreg.data.inputs.missing import Gaps
from confoundreg.data.inputs.tables import InputTable
from confoundreg.exceptions import DataError
from confoundreg.linalg.compact import CompactMatrix, Exog

# The columns of an argument that was given whole, and whether the user named them.
Layout = tuple[list[Hashable], bool]


@dataclass(frozen=True)
class Regressors:
    """The right-hand side of a model as arrays, with no intercept column.

    Attributes
    ----------
    exog : ndarray or CompactMatrix, shape (n, p)
        The predictors.
    controls : ndarray, shape (n, k)
        The numeric controls. k may be 0.
    effects : tuple of ndarray
        For each categorical control, codes from 0 to one less than its number of levels.
    index : Index
        The row labels.
    offset : ndarray or None
        The sum of a formula's ``offset(...)`` terms.
    """

    exog: Exog
    controls: Floats
    effects: tuple[Ints, ...]
    index: pd.Index
    offset: Floats | None = None


class Encoder:
    """Turn new data into regressors. It holds no training data.

    Parameters
    ----------
    exog, controls : Recipe
        How to build the predictors and the controls.
    exog_layout, controls_layout : tuple or None
        The layout of each, or None if it came from a formula.
    offsets : Recipe, optional
        How to build a formula's offsets.
    markers : DataFrame, optional
        For genotype files: their `Genotypes.markers`, on the fitted rows.
    """

    def __init__(
        self,
        exog: Recipe,
        controls: Recipe,
        exog_layout: Layout | None,
        controls_layout: Layout | None,
        offsets: Recipe | None = None,
        markers: pd.DataFrame | None = None,
    ) -> None:
        self.markers = markers
        self.offsets_recipe = offsets
        self.exog_recipe = exog
        self.controls_recipe = controls
        self._layouts = (exog_layout, controls_layout)

    def encode(
        self, data: Any, controls: Any = None, *, unseen: Literal["raise", "nan"] = "raise"
    ) -> tuple[Regressors, Bools]:
        """Encode new rows.

        Parameters
        ----------
        data : table or array_like
            The predictors, and any controls that can be found by name.
        controls : array_like, optional
            The controls, for a model that was given them as an array, Series or DataFrame.
        unseen : {"raise", "nan"}
            Whether a level that was not in the fitted rows is an error, or a missing value.

        Returns
        -------
        regressors : Regressors
            Every row. An incomplete row holds code 0, and NaN unless `exog` is compact.
        complete : ndarray of bool
            The rows with no missing value.
        """
        check_choice("unseen", unseen, ("raise", "nan"))
        exog_layout, controls_layout = self._layouts
        if self.markers is not None and (genotypes := as_genotypes(data)):
            data = as_in_fit(genotypes, self.markers)
        tables = [_read(data, "data", exog_layout)] * 2
        if controls is not None:
            if controls_layout is None:
                raise DataError("The model was not given controls as an array: omit controls=.")
            tables[1] = _read(tables[0].by_id(controls, "controls"), "controls", controls_layout)
        elif controls_layout is not None:
            labels, named = controls_layout
            # An integer label may well belong to a predictor instead.
            if not named or not all(isinstance(v, str) and tables[0].find(v) for v in labels):
                raise DataError("The model has controls: pass their new values as controls=.")
        index = common_index(tables)
        if index is None:
            index = tables[0].index
        gaps = Gaps(index)
        exog_values = self.exog_recipe.read(tables[0], gaps)
        control_values = self.controls_recipe.read(tables[1], gaps)
        offset_values = self.offsets_recipe and self.offsets_recipe.read(tables[0], gaps)
        complete = ~gaps.incomplete
        for rows, description in [
            *self.exog_recipe.find_unseen(exog_values[1], complete),
            *self.controls_recipe.find_unseen(control_values[1], complete),
        ]:
            if unseen == "raise":
                raise DataError(
                    f"{description}, which was not in the fitted rows, so its effect is not "
                    "known. To get NaN for such rows, use predict(..., unseen='nan')."
                )
            complete &= ~rows
        gaps.refuse_infinite(complete)
        numeric, effects = self.controls_recipe.build(*take_rows(*control_values, complete))
        context = Context(np.asarray(numeric), effects)
        exog, _ = self.exog_recipe.build(*take_rows(*exog_values, complete), context)
        offset = None
        if self.offsets_recipe and offset_values:
            offsets, _ = self.offsets_recipe.build(*take_rows(*offset_values, complete))
            offset = _spread(np.asarray(offsets).sum(axis=1), complete, np.nan)
        regressors = Regressors(
            exog=_spread_matrix(exog, complete),
            controls=_spread(np.asarray(numeric), complete, np.nan),
            effects=tuple(_spread(codes, complete, 0) for codes in effects),
            index=index,
            offset=offset,
        )
        return regressors, complete

    def to_state(self) -> State:
        """Describe the encoder with builtins and numpy arrays."""
        recipes = [self.exog_recipe.to_state(), self.controls_recipe.to_state()]
        offsets = self.offsets_recipe and self.offsets_recipe.to_state()
        markers = None if self.markers is None else self.markers.reset_index().to_dict("list")
        return {
            "version": 2,
            "designs": recipes,
            "layouts": self._layouts,
            "offsets": offsets,
            "markers": markers,
        }

    @classmethod
    def from_state(cls, state: State) -> "Encoder":
        """Rebuild an encoder from `to_state`. Nothing is imported or evaluated until `encode`."""
        exog, controls = map(Recipe.from_state, state["designs"])
        exog_layout, controls_layout = state["layouts"]
        offsets = Recipe.from_state(state["offsets"]) if state.get("offsets") else None
        markers = None
        if state.get("markers"):
            markers = pd.DataFrame(state["markers"]).set_index("index").rename_axis(None)
        return cls(exog, controls, exog_layout, controls_layout, offsets, markers)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.to_state(),)


def layout_of(table: InputTable, without: Collection[Hashable] = ()) -> Layout:
    """Record the columns of an argument that is used whole, or but for a few columns."""
    labels = [label for label in table.labels if label not in without] if without else table.labels
    return all_portable(labels), table.named


def _read(data: Any, argument: str, layout: Layout | None) -> InputTable:
    if isinstance(data, pd.Series) and (layout is None or len(layout[0]) > 1):
        data = data.to_frame().T.infer_objects()  # One row, as from frame.iloc[0].
    if layout is None:
        return InputTable(data, argument)
    labels, named = layout
    table = InputTable(data, argument, "column")
    if table.named and (named or all(table.find(label) for label in labels)):
        return table
    if not table.named and table.shape == (len(labels), 1) and np.ndim(data) == 1:
        table = InputTable(table.frame.T.to_numpy(), argument, "column")
    if table.shape[1] != len(labels):
        raise DataError(f"{argument} has {table.shape[1]} columns, but the fit had {len(labels)}.")
    table.relabel(labels)
    return table


def _spread_matrix(matrix: Exog, rows: Bools) -> Exog:
    if not isinstance(matrix, CompactMatrix) or rows.all():
        return _spread(matrix, rows, np.nan)
    if not rows.any():
        return CompactMatrix.of(np.broadcast_to(np.nan, (len(rows), matrix.shape[1])))
    # An incomplete row repeats a complete one, which needs no copy.
    return matrix.take_rows(np.maximum(np.cumsum(rows) - 1, 0))


def _spread(values: Any, rows: Bools, filler: float) -> Any:
    if rows.all():
        return values
    full = np.full((len(rows), *values.shape[1:]), filler, dtype=values.dtype)
    full[rows] = values
    return full
