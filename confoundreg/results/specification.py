"""A model's data and names, in the shape that statsmodels' tools look for."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats
from confoundreg.data.frames import ModelData

# Models and results are generic in the kind of their vectors and matrices: labelled, or plain.
if TYPE_CHECKING:
    from typing_extensions import Self, TypeVar

    Vector = TypeVar("Vector", default=pd.Series)
    Matrix = TypeVar("Matrix", default=pd.DataFrame)
else:
    from typing import TypeVar  # which takes no default before Python 3.13

    Vector = TypeVar("Vector")
    Matrix = TypeVar("Matrix")


@dataclass(frozen=True)
class Labels:
    """The part of statsmodels' ``model.data`` that table tools read."""

    ynames: str
    xnames: list[Hashable]
    param_names: list[Hashable]
    row_labels: pd.Index | None

    @property
    def cov_names(self) -> list[Hashable]:
        """The labels of the covariance matrix."""
        return self.param_names


def as_index(names: list[Hashable]) -> pd.Index:
    """Make labels of names, with tuples left whole."""
    return pd.Index(names, tupleize_cols=False)


class Specification:
    """A model's data, once they have been read.

    Attributes
    ----------
    model_data : ModelData
        The complete rows as arrays, with their names.
    labelled : bool
        Whether results are Series and DataFrames, or plain arrays.
    """

    model_data: ModelData
    labelled: bool
    data: Labels
    _results_class: ClassVar[Callable[..., Any]]

    def _hold(self, parsed: ModelData, labelled: bool, terms: list[Hashable] | None = None) -> None:
        self.model_data = parsed
        self.labelled = labelled
        names = parsed.exog_names
        index = parsed.regressors.index
        self.data = Labels(parsed.endog_name, names, terms or names, index if len(index) else None)

    @classmethod
    def from_model_data(
        cls, parsed: ModelData, labelled: bool, terms: list[Hashable] | None = None
    ) -> "Self":
        """Wrap data that have been read already. Table tools take their rows from `terms`."""
        model = object.__new__(cls)
        model._hold(parsed, labelled, terms)
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model pickled by release 0.1.0 has other names for these two.
        renamed = {"_parsed": "model_data", "_labelled": "labelled"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    def _view(self, array: Floats) -> Floats | None:
        if self.data.row_labels is None:
            return None
        view = array.view()
        view.flags.writeable = False
        return view

    @property
    def endog(self) -> Floats | None:
        """The response on the complete rows; None after ``remove_data``."""
        return self._view(self.model_data.endog)

    @property
    def exog(self) -> Floats | None:
        """The predictors on the complete rows, without an intercept; None after ``remove_data``.

        A compact design is expanded to float64 at each access.
        """
        return self._view(np.asarray(self.model_data.regressors.exog, float))

    @property
    def weights(self) -> Floats | None:
        """The weights of the rows used; None if there are none, and after ``remove_data``."""
        weights = self.model_data.weights
        return None if weights is None else self._view(weights)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self.model_data.endog_name

    @property
    def exog_names(self) -> list[Hashable]:
        """The names of the predictors."""
        return list(self.model_data.exog_names)

    @property
    def control_names(self) -> list[str]:
        """The names of the control terms."""
        return list(self.model_data.control_names)

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self.model_data.formula

    @property
    def n_missing(self) -> int:
        """The number of rows dropped for missing values."""
        return self.model_data.rows.n_missing

    @property
    def n_zero_weight(self) -> int:
        """The number of rows dropped for a weight of 0."""
        return self.model_data.rows.n_zero_weight
