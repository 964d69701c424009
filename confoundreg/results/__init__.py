"""The results classes, and the plain functions behind their methods."""

from confoundreg.results.common import ConfoundedResults
from confoundreg.results.fitted import wrap_fit
from confoundreg.results.ols import ConfoundedOLSResults

ConfoundedOLSResultsWrapper = ConfoundedOLSResults  # statsmodels' name for what a fit returns

__all__ = ["ConfoundedOLSResults", "ConfoundedOLSResultsWrapper", "ConfoundedResults", "wrap_fit"]
