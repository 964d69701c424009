"""The saved format: nested builtins and numpy arrays, under a version number.

The keys are the fields of the package's dataclasses. A change to those needs a new version, and
a step in `from_state` that brings older states up to it.
"""

import os
import pickle
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from confoundreg._files import replacing
from confoundreg.estimation.controls import ControlFit, Controls
from confoundreg.estimation.design import Design, apply_again
from confoundreg.estimation.factors import FactorChoice
from confoundreg.estimation.fit import Estimates, Fit, Predictor, Prepared
from confoundreg.estimation.scores import Scores
from confoundreg.estimation.settings import CovarianceSpec, Settings
from confoundreg.estimation.spectrum import Shrinkage
from confoundreg.exceptions import DataError
from confoundreg.frames import Encoder, ModelData, Regressors, Rows
from confoundreg.frames.saving import restore_index, save_index
from confoundreg.lasso.problem import Nodewise
from confoundreg.results.record import Record

FORMAT_VERSION = 1
State = dict[str, Any]


def _fields(value: Any, *omit: str, **changes: Any) -> State:
    return {f.name: getattr(value, f.name) for f in fields(value) if f.name not in omit} | changes


def without_data(parsed: ModelData) -> ModelData:
    """Keep a model's names and its encoder, and none of its rows."""
    nothing = Regressors(np.empty((0, 0)), np.empty((0, 0)), (), pd.RangeIndex(0))
    return replace(parsed, endog=np.empty(0), regressors=nothing, rows=parsed.rows.without_data())


def _save_data(parsed: ModelData) -> State:
    return _fields(
        parsed,
        regressors=_fields(parsed.regressors, index=save_index(parsed.regressors.index)),
        rows=parsed.rows.to_state(),
        encoder=parsed.encoder.to_state(),
    )


def _restore_data(state: State) -> ModelData:
    regressors = state["regressors"] | {"index": restore_index(state["regressors"]["index"])}
    parts: State = {
        "regressors": Regressors(**regressors),
        "rows": Rows.from_state(state["rows"]),
        "encoder": Encoder.from_state(state["encoder"]),
    }
    return ModelData(**state | parts)


def _save_record(record: Record) -> State:
    return _fields(
        record,
        estimates=_fields(record.estimates),
        predictor=_fields(record.predictor, controls=_fields(record.predictor.controls)),
        choice=record.choice and _fields(record.choice),
    )


def _restore_record(state: State) -> Record:
    predictor = state["predictor"]
    parts: State = {
        "estimates": Estimates(**state["estimates"]),
        "predictor": Predictor(predictor["slopes"], ControlFit(**predictor["controls"])),
        "choice": state["choice"] and FactorChoice(**state["choice"]),
    }
    return Record(**state | parts)


def _save_fit(fit: Fit) -> State:
    """Save every choice that the fit made, but not the columns, which follow from those."""
    settings, design, scores = fit.prepared.settings, fit.prepared.design, fit.prepared.scores
    coef = scores.nodewise.coef
    return {
        "settings": _fields(settings, covariance=_fields(settings.covariance)),
        "design": _fields(
            design,
            *("raw", "controls", "choice", "spectrum"),
            initial=None
            if design.initial is design.debiasing
            else _fields(design.initial.transform),
            debiasing=_fields(design.debiasing.transform),
            confounding=_fields(design.confounding),
        ),
        "scores": _fields(
            scores,
            "columns",
            nodewise=_fields(scores.nodewise, coef=(coef.data, coef.indices, coef.indptr)),
        ),
        "resid": fit.resid,
        "signs": fit.signs,
    }


def _restore_fit(state: State, parsed: ModelData, record: Record) -> Fit:
    spec = CovarianceSpec(**state["settings"]["covariance"])
    settings = Settings(**state["settings"] | {"covariance": spec})
    saved, raw = state["design"], parsed.regressors.exog
    controls = Controls(parsed.regressors.controls, parsed.regressors.effects, parsed.intercept)
    initial, debiasing = (
        saved[name]
        and apply_again(raw, controls, saved["status"], Shrinkage(**saved[name]), settings)
        for name in ("initial", "debiasing")
    )
    parts: State = {
        "initial": initial or debiasing,
        "debiasing": debiasing,
        "confounding": Shrinkage(**saved["confounding"]),
    }
    design = Design(
        raw=raw, controls=controls, choice=record.choice, spectrum=None, **saved | parts
    )
    scores, nodewise = state["scores"], state["scores"]["nodewise"]
    coef = sparse.csr_array(nodewise["coef"], shape=(len(scores["nodes"]), len(design.usable)))
    scores = scores | {"nodewise": Nodewise(**nodewise | {"coef": coef})}
    prepared = Prepared(settings, design, Scores(columns=debiasing.columns, **scores))
    return Fit(prepared, record.estimates, state["resid"], state["signs"])


def to_state(parsed: ModelData, labelled: bool, record: Record, fit: Fit | None) -> State:
    """Describe a result."""
    return {
        "version": FORMAT_VERSION,
        "data": _save_data(parsed),
        "labelled": labelled,
        "record": _save_record(record),
        "fit": fit and _save_fit(fit),
    }


def from_state(state: State) -> tuple[ModelData, bool, Record, Fit | None]:
    """Rebuild the arguments of `to_state`."""
    if state["version"] > FORMAT_VERSION:
        raise DataError(
            f"These results were saved in format version {state['version']}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade confoundreg."
        )
    parsed, record = _restore_data(state["data"]), _restore_record(state["record"])
    fit = state["fit"] and _restore_fit(state["fit"], parsed, record)
    return parsed, state["labelled"], record, fit


def write(results: object, target: Any) -> None:
    """Pickle to an open file, or atomically to a path."""
    if not isinstance(target, str | os.PathLike):
        pickle.dump(results, target, protocol=4)
        return
    with replacing(target) as scratch, scratch.open("wb") as file:
        write(results, file)


def read(source: Any) -> object:
    """Unpickle from an open file or a path."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read(file)
    try:
        return pickle.load(source)
    except DataError:
        raise
    except (pickle.UnpicklingError, EOFError, ValueError, IndexError, KeyError) as error:
        name = getattr(source, "name", "The file")
        raise DataError(f"{name} is not a saved result, or is damaged ({error}).") from error
