"""The statsmodels-facing results object. It labels and delegates, and holds no numerics."""

from confoundreg.results.fitted import ConfoundedOLSResults, ConfoundedOLSResultsWrapper, wrap_fit

__all__ = ["ConfoundedOLSResults", "ConfoundedOLSResultsWrapper", "wrap_fit"]
