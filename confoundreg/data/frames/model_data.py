"""A model's data as arrays, with their names."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from confoundreg._util.typing import Floats, Ints
from confoundreg.data.formulas import recipe
from confoundreg.data.frames import responses as many
from confoundreg.data.frames.assembly import Assembler
from confoundreg.data.frames.checks import CopyFinder, warn_of_codes
from confoundreg.data.frames.encoder import Encoder, Regressors
from confoundreg.data.frames.imputed import Imputed
from confoundreg.data.frames.outcomes import Outcome
from confoundreg.data.frames.rows import Rows
from confoundreg.data.frames.upgrade import VERSION, upgrade_data
from confoundreg.data.inputs.labels import restore_index, restore_labels, save_index, save_labels
from confoundreg.debias.glm.families import FAMILIES
from confoundreg.exceptions import DataError
from confoundreg.linalg.operations import restore_matrix, save_matrix


@dataclass(frozen=True, eq=False)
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
    weights : ndarray or None
        The positive weight of each row, times any trials. None after `without_data`.
    weights_name : str or None
        The name of the weights, or "weights" if they have none. None if there are no weights.
    share_imputed : float
        The share of the values of numeric predictors that were gaps, and were filled in.
    imputed : Filled or None
        More about those, unless they were filled with means.
    n_without_response : int or None
        The number of rows that were dropped for the response alone, if it is known.
    outcome : Outcome or None
        What a logistic or Poisson model adds.
    control_columns : list of str
        The name of each numeric control. Empty in data that were saved before they were kept.
    assembler : Assembler or None
        Builds the model on other rows. It is not saved.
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
    weights: Floats | None = None
    weights_name: str | None = None
    share_imputed: float = 0.0
    imputed: Imputed | None = None
    n_without_response: int | None = None
    outcome: Outcome | None = None
    control_columns: Sequence[str] = ()
    assembler: Assembler | None = field(default=None, repr=False)

    @property
    def target(self) -> Floats:
        """What a linear model fits: the response, less any offset."""
        offset = self.regressors.offset
        return self.endog if offset is None else self.endog - offset

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called, unless the model is linear."""
        return None if self.outcome is None else FAMILIES[self.outcome.family].ratio

    @cached_property
    def term_columns(self) -> dict[str, Ints]:
        """The positions of the columns of every predictor term, in order."""
        return recipe.term_columns(self.encoder.exog_recipe, self.exog_names)

    @cached_property
    def term_aliases(self) -> dict[str, str]:
        """The term that a shorter name stands for, such as "C(region)" for "region"."""
        return recipe.term_aliases(self.encoder.exog_recipe, self.exog_names)

    def find_term(self, name: str) -> Ints | None:
        """Give the positions of a term's columns, by its name or its alias, if there is one."""
        return self.term_columns.get(self.term_aliases.get(name, name))

    @property
    def effect_names(self) -> list[str]:
        """The control terms that are fixed effects, in the order of ``regressors.effects``."""
        return self.encoder.controls_recipe.effect_names

    @property
    def slope_names(self) -> list[str]:
        """The control terms that enter as columns of numbers."""
        effects = self.effect_names
        return [name for name in self.control_names if name not in effects]

    def check_unchanged(self) -> None:
        """Raise `DataError` if data that were too large to copy have been edited since.

        It costs nothing if the data were copied, and otherwise one fast pass over them.
        """
        for fingerprint in self.assembler.fingerprints if self.assembler else []:
            if fingerprint.covers(self.regressors.exog) or fingerprint.covers(
                self.regressors.controls
            ):
                fingerprint.check()

    def with_response(self, values: ArrayLike, name: Hashable) -> "ModelData":
        """Give the same design with another response, which has a number for each fitted row."""
        endog = np.array(values, dtype=np.float64)
        if endog.shape != self.endog.shape:
            raise DataError(
                f"The response {name!r} must have a value for each of the {len(self.endog)} "
                f"fitted rows, but has shape {endog.shape}."
            )
        return replace(self, endog=endog, endog_name=str(name), formula=None)

    def with_given_response(self, given: Any) -> "ModelData":
        """Give the same design with a response that the user passed, which is checked."""
        if self.outcome is None:
            return self.with_response(*self.rows.response(given))
        binary = FAMILIES[self.outcome.family].binary
        given, levels = self.rows.classes(given) if binary else (given, [])
        values, name = self.rows.response(given)
        endog, outcome = self.outcome.with_response(values, levels, name)
        return replace(self.with_response(endog, name), outcome=outcome)

    @staticmethod
    def response_names(responses: Any) -> list[Hashable]:
        """List the names that `for_responses` gives the responses, in their order."""
        return many.response_names(responses)

    def for_responses(self, responses: Any) -> tuple[list["ResponseGroup"], dict[Hashable, str]]:
        """Prepare to fit other responses, each on the rows that a model of its own would have.

        Parameters
        ----------
        responses : table, array_like or list of column names
            A response in each column, matched to the rows as in `Rows.labels`.

        Returns
        -------
        groups : list of ResponseGroup
            The usable responses. Those with the same gaps are in one group.
        failures : dict
            The reason why each of the others cannot be fitted.
        """
        if self.assembler is None:
            complete = self.n_without_response == 0 or self.rows.n_missing == 0
            found, failures = many.on_fitted_rows(responses, self.rows, complete=complete)
        else:
            for fingerprint in self.assembler.fingerprints:
                fingerprint.check()
            found, failures = many.sort_responses(responses, self.assembler, self.rows.stages[-1])
        groups = []
        for same in found:
            if self._has_rows(same):
                copies = CopyFinder(self.regressors.exog, self.exog_names)
                failures |= many.remove_copies(same, copies)
            if same.names:
                values = np.array(same.values).T
                groups.append(ResponseGroup(partial(self._for_rows, same), same.names, values))
                same.values = list(values.T)
        if self.assembler is not None:
            warn_of_codes(((group.values, group.names) for group in groups), self.regressors.exog)
        names = many.response_names(responses)
        return groups, {name: failures[name] for name in names if name in failures}

    def _has_rows(self, same: many.SameRows) -> bool:
        return np.array_equal(self.rows.stages[-2][same.keep], self.rows.stages[-1])

    def _for_rows(self, same: many.SameRows) -> "ModelData":
        if self.assembler is None or self._has_rows(same):
            return self.with_response(same.values[0], same.names[0])
        built = self.assembler.build(same.keep, quiet=True)
        return replace(
            self,
            endog=same.values[0].copy(),
            endog_name=str(same.names[0]),
            formula=None,
            regressors=built.regressors,
            exog_names=built.exog_names,
            rows=built.rows,
            encoder=built.encoder,
            weights=built.weights,
            control_columns=list(map(str, built.control_columns)),
            share_imputed=built.share_imputed,
            imputed=built.imputed,
            n_without_response=int((self.assembler.usable & ~same.keep).sum()),
        )

    def without_data(self) -> "ModelData":
        """Keep the names, the counts and the encoder, and nothing with a value for each row."""
        return replace(
            self,
            endog=np.empty(0),
            regressors=Regressors(np.empty((0, 0)), np.empty((0, 0)), (), pd.RangeIndex(0)),
            rows=self.rows.without_data(),
            weights=None,
            imputed=self.imputed and self.imputed.without_data(),
            outcome=self.outcome and self.outcome.without_data(),
            assembler=None,
        )

    def to_state(self) -> dict[str, Any]:
        """Describe the data with builtins and numpy arrays, after `check_unchanged`."""
        self.check_unchanged()
        regressors = self.regressors
        return {
            "version": VERSION,
            "endog": self.endog,
            "regressors": {
                "exog": save_matrix(regressors.exog),
                "controls": regressors.controls,
                "effects": regressors.effects,
                "index": save_index(regressors.index),
                "offset": regressors.offset,
            },
            "endog_name": self.endog_name,
            "exog_names": save_labels(self.exog_names),
            "control_names": self.control_names,
            "intercept": self.intercept,
            "formula": self.formula,
            "rows": self.rows.to_state({"exog": regressors.exog, "controls": regressors.controls}),
            "encoder": self.encoder.to_state(),
            "weights": self.weights,
            "weights_name": self.weights_name,
            "share_imputed": self.share_imputed,
            "filled": self.imputed and self.imputed.to_state(),
            "n_without_response": self.n_without_response,
            "control_columns": self.control_columns,
            "outcome": self.outcome and asdict(self.outcome),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ModelData":
        """Rebuild the data from `to_state`, of this release or of an earlier one."""
        state = upgrade_data(state)
        saved = state["regressors"]
        exog = restore_matrix(saved["exog"])
        controls = saved["controls"]
        index = restore_index(saved["index"])
        return cls(
            endog=state["endog"],
            regressors=Regressors(exog, controls, saved["effects"], index, saved.get("offset")),
            endog_name=state["endog_name"],
            exog_names=restore_labels(state["exog_names"]),
            control_names=state["control_names"],
            intercept=state["intercept"],
            formula=state["formula"],
            rows=Rows.from_state(state["rows"], {"exog": exog, "controls": controls}),
            encoder=Encoder.from_state(state["encoder"]),
            weights=state["weights"],
            weights_name=state["weights_name"],
            share_imputed=state["share_imputed"],
            imputed=state["filled"] and Imputed.from_state(state["filled"]),
            n_without_response=state["n_without_response"],
            control_columns=state["control_columns"],
            outcome=state["outcome"] and Outcome(**state["outcome"]),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.to_state(),)


class ResponseGroup:
    """Responses that have the same rows, and so share a design.

    Parameters
    ----------
    data : ModelData or callable
        The model of the first response, or a function that builds it.
    names : list
        The name of each response.
    values : ndarray, shape (n, k)
        The responses on the fitted rows.
    """

    def __init__(
        self, data: ModelData | Callable[[], ModelData], names: list[Hashable], values: Floats
    ) -> None:
        self.names = names
        self.values = values
        self._data = data
        self._built: Callable[[], ModelData | None] = lambda: None

    @property
    def data(self) -> ModelData:
        """The model of the first response. It is built when needed, and kept only while in use."""
        if isinstance(self._data, ModelData):
            return self._data
        data = self._built()
        if data is None:
            data = self._data()
            self._built = weakref.ref(data)
        return data

    def __reduce__(self) -> tuple[Any, ...]:
        return ResponseGroup, (self.data, self.names, self.values)
