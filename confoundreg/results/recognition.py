"""The ancestry by which table tools recognise statsmodels' results.

Type checkers see none of it. An untyped base, or a ``__getattr__``, would make them accept any
misspelt name.
"""

from typing import TYPE_CHECKING, NoReturn

from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from confoundreg.results.unavailable import refuse

_FIT_OPTIONS = ("use_t", "tails", "cov_type", "cov_kwds", "scale", "n_factors", "method")

if TYPE_CHECKING:
    StatsmodelsResults = object
else:

    class StatsmodelsResults(ResultsWrapper, LikelihoodModelResults):
        """Both statsmodels' results and their wrapper, with nothing to forward."""

        __getattribute__ = object.__getattribute__
        __dir__ = object.__dir__

        @property
        def _results(self) -> "StatsmodelsResults":
            return self

        def __getattr__(self, name: str) -> NoReturn:
            refuse(self, name)

        def __setattr__(self, name: str, value: object) -> None:
            if not isinstance(getattr(type(self), name, None), property):
                object.__setattr__(self, name, value)
            elif name != "use_t" or value != self.use_t:
                remedy = f" Pass {name}= to fit_inference." if name in _FIT_OPTIONS else ""
                raise AttributeError(f"results.{name} cannot be changed after the fit.{remedy}")

        @property
        def llf(self) -> NoReturn:
            """Not available: no likelihood is maximised."""
            refuse(self, "llf")

        def normalized_cov_params(self) -> NoReturn:
            """Not available: use `cov_params`."""
            refuse(self, "normalized_cov_params")

        def t_test_pairwise(
            self,
            term_name: str,
            method: str = "hs",
            alpha: float = 0.05,
            factor_labels: object = None,
        ) -> NoReturn:
            """Not available: compare two levels with `t_test`, and all with `wald_test`."""
            refuse(self, "t_test_pairwise")
