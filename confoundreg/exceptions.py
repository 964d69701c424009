"""The errors and warnings that confoundreg raises."""

from collections.abc import Iterable

from statsmodels.tools import sm_exceptions

from confoundreg._messages import list_briefly


class DataError(ValueError):
    """The data cannot be used as given."""


class FormulaError(ValueError):
    """A formula is malformed, or names something that is not in the data."""


class OptionError(ValueError):
    """An argument has a value that is invalid, or that the chosen method cannot use."""


class TooLargeError(ValueError):
    """A job is past a size limit, and was refused before it started."""


class NotAvailableError(NotImplementedError, AttributeError):
    """statsmodels' results have this, but the method cannot give it. ``hasattr`` is False."""


class DownloadError(OSError):
    """A data set is not on disk and could not be fetched."""


class ConfoundregWarning(UserWarning):
    """Base class of every warning from this package."""


class MissingDataWarning(ConfoundregWarning):
    """More than a tenth of the rows were dropped for missing values."""


class SuspectColumnWarning(ConfoundregWarning):
    """A column was used, but looks like something other than a predictor."""


class DroppedColumnsWarning(ConfoundregWarning):
    """Some columns could not be tested. ``results.dropped`` gives the reasons."""


class FailedResponseWarning(ConfoundregWarning):
    """Some responses of ``fit_many`` could not be fitted. ``failures`` gives the reasons."""


class ReliabilityWarning(ConfoundregWarning):
    """The data are outside the range in which the inference is known to hold."""


class SeparationWarning(ConfoundregWarning, sm_exceptions.PerfectSeparationWarning):
    """A predictor or a control predicts the response perfectly, in some rows or in all."""


class SlowFitWarning(ConfoundregWarning):
    """A fit that is starting will be long, and an option would shorten it."""


class ConvergenceWarning(ConfoundregWarning, sm_exceptions.ConvergenceWarning):
    """A lasso or a likelihood's maximum failed its optimality check."""


def quote_names(names: Iterable[object], limit: int = 5) -> str:
    """List the first few names for a message, and count the rest."""
    return list_briefly((repr(str(name)) for name in names), limit)
