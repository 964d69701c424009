"""Advice on calls that suit another library. Decorators give it, so that signatures stay true."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from confoundreg.exceptions import OptionError

Method = TypeVar("Method", bound=Callable[..., Any])

_KEYWORDS = {
    "family": (
        "each family has a class of its own. Use ConfoundedLogit for a response with two values, "
        "ConfoundedPoisson for counts and other amounts from 0 up, and ConfoundedOLS otherwise"
    ),
    "freq_weights": (
        "a weight never counts as more rows. If the rows stand for separate observations, repeat "
        "them: data.loc[data.index.repeat(counts)].reset_index(drop=True). The warning on repeated "
        "rows then does not apply. For means of groups, pass the counts as weights=; for survey "
        "weights, also fit with cov_type='HC1'"
    ),
    "var_weights": "here they are called weights=, as in WLS",
}
_NOT_FOR_FAMILIES = {
    **dict.fromkeys(["cv", "rho"], "it is for the paper's methods, which are linear. Leave it out"),
    **dict.fromkeys(["offset", "exposure"], "give it to the model, beside the data"),
    **dict.fromkeys(
        ["disp", "maxiter", "tol", "start_params"],
        "the fit prints nothing, and warns if it does not converge. Leave it out",
    ),
    "scale": "the variance follows from the mean. For overdispersion, use cov_type='HC1'",
    "solver": "the built-in one is the only one. Leave it out",
}


def explaining_keywords(build: Method) -> Method:
    """Answer the keywords of statsmodels' GLM with what to do instead."""

    @wraps(build)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name, advice in _KEYWORDS.items():
            if name in kwargs:
                raise OptionError(f"The model takes no {name}=: {advice}.")
        return build(*args, **kwargs)

    return cast(Method, checked)


def refusing_data(fit: Method) -> Method:
    """Answer scikit-learn's ``fit(X, y)`` with where the data go."""

    @wraps(fit)
    def checked(self: object, *args: Any, **kwargs: Any) -> Any:
        if len(args) > 1 or not all(arg is None or np.isscalar(arg) for arg in args):
            raise OptionError(
                "fit takes options by name, and no data. Give the data to the model, response "
                f"first: {type(self).__name__}(y, X).fit()."
            )
        return fit(self, *args, **kwargs)

    return cast(Method, checked)


def refusing_linear_options(fit: Method) -> Method:
    """Answer the options of the linear model's fit, and statsmodels', with why they have no use."""

    @wraps(fit)
    def checked(self: object, *args: Any, **kwargs: Any) -> Any:
        for name, reason in _NOT_FOR_FAMILIES.items():
            if name in kwargs:
                raise OptionError(f"{type(self).__name__}.fit takes no {name}=: {reason}.")
        return fit(self, *args, **kwargs)

    return cast(Method, checked)
