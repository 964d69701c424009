"""The ancestry by which table tools recognise statsmodels' results.

Type checkers see none of it. An untyped base, or a ``__getattr__``, would make them accept any
misspelt name.
"""

from typing import TYPE_CHECKING, NoReturn

from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from confoundreg.exceptions import NotAvailableError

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


_FIT = "the debiased estimates are not a fit: each is corrected on its own. Use {goodness}"
_LIKELIHOOD = (
    "no likelihood is maximised, since the estimates are debiased lassos. To compare models, "
    "use wald_test, or predict held-out rows"
)
_REASONS = {
    **dict.fromkeys(["ess", "mse_model"], _FIT),
    **dict.fromkeys(["rsquared", "rsquared_adj", "prsquared"], "for this model, use {goodness}"),
    "pred_table": "it is for a logit. Use fittedvalues",
    "scale": "the variance follows from the mean. Use resid_pearson to judge that",
    **dict.fromkeys(["llf", "aic", "bic", "info_criteria", "compare_lr_test"], _LIKELIHOOD),
    **dict.fromkeys(
        ["fvalue", "f_pvalue", "compare_f_test", "compare_lm_test"],
        "too many terms may be involved for one F test. Use wald_test for a group of terms, or "
        "multipletests(method='maxT') to ask whether any has an effect",
    ),
    **dict.fromkeys(
        [f"{start}HC{k}{end}" for k in range(4) for start, end in (("", "_se"), ("cov_", ""))],
        "each result has one covariance type. Use get_robustcov_results(cov_type), then bse or "
        "cov_params()",
    ),
    **dict.fromkeys(
        ["get_influence", "outlier_test"],
        "there is no least-squares hat matrix. Look at {resid}",
    ),
    "fdr_bound": (
        "the paper's theorem is for the linear model. Use calibrate(), which measures the error "
        "rates on responses from the fitted family"
    ),
    "resid": "a family has several kinds. Use resid_response or resid_pearson",
    **dict.fromkeys(["llnull", "llr", "llr_pvalue", "deviance"], _LIKELIHOOD),
    "ssr": "the initial lasso shrinks the residuals. Use {noise} for the noise",
    "mse_resid": "it has no such name here. Use {noise}",
    "normalized_cov_params": "the covariance is built only when asked for. Use cov_params()",
    "get_prediction": (
        "predictions come from the sparse initial lasso, which has no standard errors. Use "
        "predict() for the values, and t_test for an interval on a few coefficients"
    ),
    "t_test_pairwise": (
        "levels are compared through their columns. Each dummy in summary() is a comparison with "
        "the reference level; compare two others with t_test('g[T.b] = g[T.c]'), and test the "
        "whole term with wald_test('g')"
    ),
}
_LINEAR = {"goodness": "results.rsquared", "resid": "results.resid", "noise": "results.scale"}
_FAMILY = {
    "goodness": "results.prsquared",
    "resid": "results.resid_pearson",
    "noise": "results.resid_pearson",
}


def refuse(results: object, name: str) -> NoReturn:
    """Raise for an attribute that results do not have, with the reason if there is one."""
    owner = type(results).__name__
    if name in _REASONS:
        names = _LINEAR if hasattr(type(results), "resid") else _FAMILY
        raise NotAvailableError(f"{owner} has no {name}: {_REASONS[name].format(**names)}.")
    raise AttributeError(f"{owner!r} object has no attribute {name!r}")
