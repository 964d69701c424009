"""The statsmodels-facing results object. It labels and delegates, and holds no numerics."""

from confoundreg.results.fitted import (
    ConfoundedOLSResults,
    ConfoundedOLSResultsWrapper,
    fit_results,
)

__all__ = ["ConfoundedOLSResults", "ConfoundedOLSResultsWrapper", "fit_results"]
