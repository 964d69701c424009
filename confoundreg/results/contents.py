"""What results hold, in the form that the functions behind their methods take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from confoundreg.analysis.record import Record
from confoundreg.data.frames import ModelData
from confoundreg.debias.fit import Fit
from confoundreg.exceptions import DataError
from confoundreg.results.specification import Specification


@dataclass(frozen=True)
class Contents:
    """One fit's model, numbers and names.

    Attributes
    ----------
    fit : Fit or None
        None after ``remove_data``.
    terms : Index
        The names of the requested terms.
    """

    model: Specification
    record: Record
    fit: Fit | None
    terms: pd.Index

    @property
    def data(self) -> ModelData:
        """The model's data."""
        return self.model.model_data

    def fit_for(self, job: str) -> Fit:
        """Return the fit to a job that needs the data, if those are still as they were fitted."""
        if self.fit is None:
            raise DataError(f"{job} needs the data, which remove_data() has dropped.")
        self.data.check_unchanged()
        return self.fit

    def label(
        self, values: np.ndarray, index: pd.Index | None = None, columns: pd.Index | None = None
    ) -> Any:
        """Copy some values for the user, with the terms' names unless `index` gives others."""
        if not self.model.labelled:
            return values.copy()
        index = self.terms if index is None else index
        if values.ndim == 1:
            return pd.Series(values, index.copy(), copy=True)
        return pd.DataFrame(values, index.copy(), columns, copy=True)
