"""Read a model's data, from arrays or from a formula."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from confoundreg._typing import Floats, Ints
from confoundreg._validation import check_choice, check_count
from confoundreg.exceptions import (
    DataError,
    FormulaError,
    SuspectColumnWarning,
    quote_names,
)
from confoundreg.frames.alignment import common_index, match_rows, select_rows
from confoundreg.frames.checks import Gaps, refuse_constant, refuse_copy
from confoundreg.frames.encoder import Encoder, Layout, Regressors, layout_of
from confoundreg.frames.formulas import control_terms, names_controls, read_formula
from confoundreg.frames.messages import warn
from confoundreg.frames.rows import Rows
from confoundreg.frames.saving import restore_index, save_index
from confoundreg.frames.tables import Table
from confoundreg.frames.terms import Terms
from confoundreg.frames.variables import Variables


@dataclass(frozen=True)
class ModelData:
    """The complete rows of a model as arrays, with their names.

    Attributes
    ----------
    endog : ndarray, shape (n,)
        The response.
    regressors : Regressors
        The predictors and the controls.
    endog_name : str
        The name of the response.
    exog_names : list
        The unique name of each predictor.
    control_names : list of str
        The name of each control term.
    intercept : bool
        False if the formula removes the intercept.
    formula : str or None
        The formula, as it was given.
    rows : Rows
        Which of the user's rows were kept.
    encoder : Encoder
        Encodes new data in the same way.
    """

    endog: Floats
    regressors: Regressors
    endog_name: str
    exog_names: list[Hashable]
    control_names: list[str]
    intercept: bool
    formula: str | None
    rows: Rows
    encoder: Encoder

    def check_unchanged(self) -> None:
        """Do nothing: the data are taken to be as they were read."""

    def without_data(self) -> "ModelData":
        """Keep the names and the encoder, and none of the rows."""
        nothing = Regressors(np.empty((0, 0)), np.empty((0, 0)), (), pd.RangeIndex(0))
        return replace(self, endog=np.empty(0), regressors=nothing, rows=self.rows.without_data())

    def to_state(self) -> dict[str, Any]:
        """Describe the data with builtins and numpy arrays."""
        regressors = vars(self.regressors) | {"index": save_index(self.regressors.index)}
        parts = {"rows": self.rows.to_state(), "encoder": self.encoder.to_state()}
        return vars(self) | parts | {"regressors": regressors}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ModelData":
        """Rebuild the data from `to_state`."""
        regressors = state["regressors"] | {"index": restore_index(state["regressors"]["index"])}
        parts: dict[str, Any] = {
            "regressors": Regressors(**regressors),
            "rows": Rows.from_state(state["rows"]),
            "encoder": Encoder.from_state(state["encoder"]),
        }
        return cls(**state | parts)


def from_arrays(endog: Any, exog: Any, *, controls: Any = None, missing: str = "drop") -> ModelData:
    """Read a model from arrays or tables.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or table
        The predictors. A large float64 array with no missing values is not copied.
    controls : array_like or table, optional
        The controls. Text and categorical columns become fixed effects.
    missing : {"drop", "raise"}
        What to do about rows with missing values.

    Returns
    -------
    ModelData
    """
    if isinstance(controls, str):
        raise TypeError("controls must be an array or a table. For names, use from_formula.")
    response, predictors = Table(endog, "endog", "y"), Table(exog, "exog", "x")
    column = response.only_column()
    given = None if controls is None else Table(controls, "controls", "control")
    index = common_index([response, predictors] + ([given] if given else []))
    return _assemble(
        Terms.all_columns(response if response.named else Table(column.rename("y"), "endog")),
        Terms.all_columns(predictors),
        Terms.all_columns(given) if given else Terms(Variables(predictors), []),
        layouts=(layout_of(predictors), layout_of(given) if given else None),
        index=index,
        stages=[np.arange(len(column))],
        missing=missing,
    )


def from_formula(
    formula: str,
    data: Any,
    *,
    controls: Any = None,
    subset: Any = None,
    missing: str = "drop",
    eval_env: int | patsy.EvalEnvironment = 0,
) -> ModelData:
    """Read a model from a formula and a table.

    Parameters
    ----------
    formula : str
        A patsy formula, which may also use ``.`` and backticks.
    data : table
        A pandas, Polars or Arrow table, or a dict of columns.
    controls : str, list of column names, array_like or table, optional
        The controls. Purely categorical terms become fixed effects.
    subset : array_like or slice, optional
        A boolean mask, or the labels of the rows to use. They are taken as ``data.loc`` would.
    missing : {"drop", "raise"}
        What to do about rows with missing values.
    eval_env : int or patsy.EvalEnvironment
        Where to find names that are not columns: 0 is the caller's scope, 1 its caller's,
        and -1 nowhere.

    Returns
    -------
    ModelData
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ .', not {type(formula).__name__}.")
    table = Table(data, "data")
    index = table.frame.index if table.labelled else None
    stages = [np.arange(len(table.frame))]
    if subset is not None:
        table.rows = select_rows(table, subset)
        stages.append(table.rows)
    variables = Variables(table, _environment(eval_env))
    given = None
    if controls is not None and not names_controls(controls, table):
        given, controls = Table(controls, "controls", "control"), None
        given.rows = match_rows(given, index, stages)
    named_controls = control_terms(controls, variables)
    response, predictors, intercept = read_formula(formula, variables, named_controls, given)
    return _assemble(
        Terms(variables, [response]),
        Terms(variables, predictors, beside=named_controls),
        Terms.all_columns(given) if given else Terms(variables, named_controls),
        layouts=(None, layout_of(given) if given else None),
        index=index,
        stages=stages,
        missing=missing,
        formula=formula,
        intercept=intercept,
    )


def _environment(eval_env: object) -> patsy.EvalEnvironment | None:
    """Capture the scope that the caller of `from_formula` means."""
    if eval_env == -1:
        return None
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    return patsy.EvalEnvironment.capture(check_count("eval_env", eval_env, -1), reference=2)


def _assemble(
    response: Terms,
    predictors: Terms,
    controls: Terms,
    *,
    layouts: tuple[Layout | None, Layout | None],
    index: pd.Index | None,
    stages: list[Ints],
    missing: str,
    formula: str | None = None,
    intercept: bool = True,
) -> ModelData:
    check_choice("missing", missing, ("drop", "raise"))
    response.require_response()
    predictors.review_predictors()
    labels = pd.RangeIndex(len(stages[0])) if index is None else index
    labels = labels[stages[-1]] if len(stages) > 1 else labels
    gaps = Gaps(labels)
    for terms in (response, predictors, controls):
        terms.scan(gaps)
    keep = gaps.rows_to_fit(missing)

    endog, endog_name = response.build(keep).matrix[:, 0].copy(), response.term_names[0]
    refuse_constant(endog, endog_name)
    fixed = controls.build(keep, intercept=intercept, absorb=True)
    # A fixed effect spans the intercept, so a full set of dummies would not be identified.
    exog = predictors.build(keep, intercept=intercept or bool(fixed.effects))
    if not exog.names:
        raise (FormulaError if formula else DataError)("The model has no predictors. Give it one.")
    if repeated := [name for name, count in Counter(map(str, exog.names)).items() if count > 1]:
        raise DataError(f"More than one predictor is named {quote_names(repeated)}. Rename one.")
    for built in (exog, fixed):
        refuse_copy(endog, endog_name, built.matrix, dict(enumerate(built.names)))
    if notes := list(dict.fromkeys(response.notes + predictors.notes + controls.notes)):
        rest = [f"And {len(notes) - 5} more such columns."] * (len(notes) > 5)
        warn("\n".join(notes[:5] + rest), SuspectColumnWarning)

    rows = Rows(int((~keep).sum()), index, [*stages, stages[-1][keep]])
    rows.remember(predictors.table, keep, exog.matrix, exog.design.plain)
    if controls.table is not predictors.table:
        rows.remember(controls.table, keep, fixed.matrix, fixed.design.plain)
    return ModelData(
        endog,
        Regressors(
            exog.matrix, fixed.matrix, fixed.effects, labels if keep.all() else labels[keep]
        ),
        endog_name,
        exog.names,
        controls.term_names,
        intercept,
        formula,
        rows,
        Encoder(exog.design, fixed.design, *layouts),
    )
