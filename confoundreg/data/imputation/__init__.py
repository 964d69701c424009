"""Imputing the missing cells of the predictors, from everything in their row but the response.

A cell gets its best linear prediction. What that misses is then uncorrelated with the imputed
design, so it adds to the regression's noise and biases no coefficient. A mean would leave in the
noise whatever the controls, the factors and the other columns know of the cell.
"""

from confoundreg.data.imputation.baseline import Context
from confoundreg.data.imputation.imputers import (
    Imputer,
    fit_imputer,
    restore_imputer,
    save_imputer,
)

__all__ = ["Context", "Imputer", "fit_imputer", "restore_imputer", "save_imputer"]
