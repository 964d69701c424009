"""Read a model's data, from arrays or from a formula."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from confoundreg._messages import warn_of_all
from confoundreg._util.validation import check_choice, check_count
from confoundreg.data.formulas.terms import Terms
from confoundreg.data.formulas.variables import (
    Variables,
    control_terms,
    names_controls,
    read_formula,
    shared_columns,
)
from confoundreg.data.frames.assembly import Assembler
from confoundreg.data.frames.checks import CopyFinder, read_missing_values, refuse_constant
from confoundreg.data.frames.encoder import layout_of

# Pickled models name this class here.
from confoundreg.data.frames.model_data import ModelData
from confoundreg.data.frames.outcomes import (
    Outcome,
    Request,
    check_offset,
    read_offsets,
    read_outcome,
)
from confoundreg.data.frames.responses import on_every_row
from confoundreg.data.frames.weights import RowNumbers, read_weights
from confoundreg.data.inputs.alignment import common_index, match_rows, select_rows
from confoundreg.data.inputs.tables import InputTable
from confoundreg.debias.glm.families import FAMILIES
from confoundreg.exceptions import DataError, SuspectColumnWarning
from confoundreg.linalg.calls import MISSING

_POLICIES = ("drop", "raise", "impute", "mean")


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    controls: Any = None,
    weights: Any = None,
    missing: str = "drop",
    missing_values: Any = None,
    request: Request | None = None,
) -> ModelData:
    """Read a model from arrays or tables.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or table
        The predictors. Very large data, and large data of a compact type, are not copied.
    controls : array_like or table, optional
        The controls. Text and categorical columns become fixed effects.
    weights : array_like, Series or name, optional
        The weight of each row. A name is that of an index level, or of a column of `exog` or
        `controls`, which is then left out of them.
    missing : {"drop", "raise", "impute", "mean"}
        What to do about missing values, as in `ConfoundedOLS`.
    missing_values : number, str or list, optional
        The values that stand for a missing value in the predictors.
    request : Request, optional
        The family and the offset, unless the model is linear.

    Returns
    -------
    ModelData
    """
    check_choice("missing", missing, _POLICIES)
    codes = read_missing_values(missing_values)
    if isinstance(controls, str):
        raise TypeError("controls must be an array or a table. For names, use from_formula.")
    table = InputTable(exog, "exog", "x")
    response = InputTable(table.by_id(endog, "endog"), "endog", "y")
    controls = table.by_id(controls, "controls")
    codes += (MISSING,) if table.genotypes else ()  # for the arrays that predict may get
    if len(response.labels) > 1 + _is_binary(_family_of(request)):
        raise DataError(
            f"endog must be one column, not shape {response.shape}. The response comes first, as "
            "in ConfoundedOLS(y, X). For several responses, use fit_many. Only a logit takes two "
            "columns, of successes and failures."
        )
    frame = _response_frame(response)
    given = None if controls is None else InputTable(controls, "controls", "control")
    tables = [table, given] if given else [table]
    index = common_index([response, *tables])
    stages = [np.arange(len(frame))]
    row_weights = read_weights(weights, [*tables, response], index, stages)
    offsets = read_offsets(request, tables, index, stages)
    reserved = _columns_of(row_weights, *offsets.values())
    if not response.named:
        response = InputTable(frame, "endog")
    assembler = Assembler(
        predictors=Terms.all_columns(table, reserved, missing_values=codes, missing=missing),
        controls=Terms.all_columns(given, reserved) if given else Terms(Variables(table), []),
        weights=row_weights,
        layouts=(layout_of(table, reserved), layout_of(given, reserved) if given else None),
        index=index,
        stages=stages,
        missing=missing,
        given_offsets=offsets,
        genotypes=table.genotypes,
        people=table.people,
    )
    _remember_columns(assembler, table, given)
    assembler.others.add(response, [])
    family = _family_of(request)
    return _assemble(_response_terms(response, family), assembler, family, formula=None)


def _response_frame(response: InputTable) -> pd.DataFrame:
    """Give a response's one column or two, with names."""
    if len(response.labels) == 1:
        column = response.only_column()
        return (column if response.named else column.rename("y")).to_frame()
    names = response.labels if response.named else ["successes", "failures"]
    columns = (response.column(label) for label in response.labels)
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def _response_terms(response: InputTable, family: str | None) -> Terms:
    has_classes = _is_binary(family) and len(response.labels) == 1
    return Terms.all_columns(response, is_response=True, has_classes=has_classes)


def for_response(data: ModelData, given: Any) -> ModelData | None:
    """Read the model that another response would have by itself, unless that is this one's design.

    It differs where the two responses lack different rows, or have trials, or can lose a level.
    """
    assembler = data.assembler
    if assembler is None:
        return None
    family = _family_of(data.outcome)
    frame = on_every_row(given, assembler, data.rows.stages[-1], _response_frame)
    if frame.shape[1] > 1 + _is_binary(family):
        return None
    complete = assembler.usable & frame.notna().all(axis=1).to_numpy()
    same_rows = np.array_equal(assembler.stages[-1][complete], data.rows.stages[-1])
    has_trials = frame.shape[1] > 1 or (data.outcome and data.outcome.trials is not None)
    if same_rows and not has_trials and not (family and data.regressors.effects):
        return None
    data.check_unchanged()
    terms = _response_terms(InputTable(frame, "endog"), family)
    return _assemble(terms, assembler, family, formula=None)


def from_formula(
    formula: str,
    data: Any,
    *,
    controls: Any = None,
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    missing_values: Any = None,
    eval_env: int | patsy.EvalEnvironment = 0,
    request: Request | None = None,
) -> ModelData:
    """Read a model from a formula and a table.

    Parameters
    ----------
    formula : str
        A patsy formula, which may also use ``.``, backticks and ``lag(x, k, time=, by=)``.
    data : table
        A pandas, Polars or Arrow table, or a dict of columns.
    controls : str, list of column names, array_like or table, optional
        The controls. Purely categorical terms become fixed effects.
    subset : array_like or slice, optional
        A boolean mask, or the labels of the rows to use. They are taken as ``data.loc`` would.
    weights : name, Series or array_like, optional
        The weight of each row. A column of weights is left out of ``.``.
    missing, missing_values, request
        As in `from_arrays`.
    eval_env : int or patsy.EvalEnvironment
        Where to find names that are not columns: 0 is the caller's scope, 1 its caller's,
        and -1 nowhere.

    Returns
    -------
    ModelData
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ .', not {type(formula).__name__}.")
    check_choice("missing", missing, _POLICIES)
    codes = read_missing_values(missing_values)
    table = InputTable(data, "data")
    index = table.frame.index if table.labelled else None
    stages = [np.arange(len(table.frame))]
    if subset is not None:
        table.rows = select_rows(table, subset)
        stages.append(table.rows)
    row_weights = read_weights(weights, [table], index, stages)
    offsets = read_offsets(request, [table], index, stages)
    reserved = _columns_of(row_weights, *offsets.values())
    given = None
    if controls is not None and not names_controls(controls, table):
        given = InputTable(table.by_id(controls, "controls"), "controls", "control")
        given.rows = match_rows(given, index, stages)
        reserved += shared_columns(given, table)

    variables = Variables(table, _environment(eval_env))
    named_controls = [] if given else control_terms(controls, variables)
    family = _family_of(request)
    binary = _is_binary(family)
    response, terms, in_formula, intercept = read_formula(
        formula, variables, named_controls, reserved, trials=binary
    )
    has_classes = binary and len(response) == 1
    response_terms = Terms(variables, response, is_response=True, has_classes=has_classes)
    assembler = Assembler(
        predictors=Terms(variables, terms, named_controls, missing_values=codes, missing=missing),
        controls=Terms.all_columns(given) if given else Terms(variables, named_controls),
        weights=row_weights,
        layouts=(None, layout_of(given) if given else None),
        index=index,
        stages=stages,
        missing=missing,
        intercept=intercept,
        has_formula=True,
        offsets=Terms(variables, in_formula) if in_formula else None,
        given_offsets=offsets,
        genotypes=table.genotypes,
        people=table.people,
    )
    _remember_columns(assembler, table, given)
    notes = tuple(variables.scope.notes)
    return _assemble(response_terms, assembler, family, formula=formula, notes=notes)


def _columns_of(*given: RowNumbers | None) -> list[Hashable]:
    """List the columns that hold the weights and the offsets."""
    return [one.label for one in given if one is not None and one.label is not None]


def _family_of(owner: Request | Outcome | None) -> str | None:
    return None if owner is None else owner.family


def _is_binary(family: str | None) -> bool:
    return family is not None and FAMILIES[family].binary


def _environment(eval_env: object) -> patsy.EvalEnvironment | None:
    """Capture the scope that the caller of `from_formula` means."""
    if eval_env == -1:
        return None
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    return patsy.EvalEnvironment.capture(check_count("eval_env", eval_env, -1), reference=2)


def _remember_columns(assembler: Assembler, table: InputTable, given: InputTable | None) -> None:
    """Keep the columns that the model does not hold as they are, for later use by name."""
    sides = [(table, assembler.predictors)]
    if given:
        sides.append((given, assembler.controls))
    for source, terms in sides:
        assembler.others.add(source, terms.main_effects)
        assembler.others.add_long_integers(source, terms.labels, terms.numbers)


def _about_arithmetic_levels(names: list[str]) -> list[str]:
    """Note fixed effects such as C(state*year), in which different pairs can share a level."""
    matches = (re.fullmatch(r"C\(([^\W\d]\w*) ?[*+] ?([^\W\d]\w*)\)", name) for name in names)
    return [
        f"{match[0]} does arithmetic on the codes, so different pairs can fall in one level. For "
        f"an effect of each pair, write C({match[1]}):C({match[2]}); otherwise, C(I(...))."
        for match in matches
        if match
    ]


def _assemble(
    response: Terms,
    assembler: Assembler,
    family: str | None,
    *,
    formula: str | None,
    notes: tuple[str, ...] = (),
) -> ModelData:
    suspect_predictors = assembler.predictors.review_predictors()
    outcome = None
    if family is None:
        keep = assembler.choose_rows(response)
        endog = np.array(response.build(keep).matrix)[:, 0]
    else:
        keep, endog, outcome = read_outcome(family, response, assembler)
    endog_name = " + ".join(response.term_names)
    refuse_constant(endog, endog_name)
    built = assembler.build(keep)
    weights = built.weights
    if outcome is not None:
        built.rows.n_missing -= sum(outcome.settled.values())
        outcome = replace(outcome, control_columns=list(map(str, built.control_columns)))
        if built.regressors.offset is not None:
            outcome = replace(outcome, offset=outcome.offset + built.regressors.offset)
        check_offset(outcome)
        if outcome.trials is not None:
            weights = outcome.trials * (1 if weights is None else weights)
    predictors = CopyFinder(built.regressors.exog, built.exog_names)
    predictors.refuse(endog, endog_name)
    CopyFinder(built.regressors.controls, built.control_columns).refuse(endog, endog_name)

    found = [*notes, *suspect_predictors, *built.notes]
    found += _about_arithmetic_levels(assembler.controls.term_names)
    as_predictor = None if built.weights is None else predictors.find(built.weights)
    if as_predictor is not None and assembler.weights and assembler.weights.label is None:
        found.append(
            f"The predictor {as_predictor!r} has the same values as the weights. If it is not "
            f"meant to be tested, pass weights={as_predictor!r}, or leave it out."
        )
    for terms in (response, assembler.predictors, assembler.controls):
        found += terms.review_undefined()
        found += terms.review_codes(keep, predictors=terms is assembler.predictors)
    warn_of_all(found, SuspectColumnWarning)
    return ModelData(
        endog=endog,
        regressors=built.regressors,
        endog_name=endog_name,
        exog_names=built.exog_names,
        control_names=assembler.controls.term_names,
        intercept=assembler.intercept,
        formula=formula,
        rows=built.rows,
        encoder=built.encoder,
        weights=weights,
        weights_name=None if assembler.weights is None else assembler.weights.name,
        share_imputed=built.share_imputed,
        imputed=built.imputed,
        n_without_response=int((assembler.usable & ~keep).sum()),
        outcome=outcome,
        control_columns=list(map(str, built.control_columns)),
        assembler=assembler,
    )
