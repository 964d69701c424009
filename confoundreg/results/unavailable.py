"""What statsmodels' regression results have and these cannot, with what to use instead."""

from typing import NoReturn

from confoundreg.exceptions import NotAvailableError

_FIT = (
    "the debiased estimates are not a fit: each is corrected on its own. For the sparse fit "
    "behind them, see results.resid and results.scale; to judge it, predict held-out rows"
)
_LIKELIHOOD = (
    "no likelihood is maximised, since the estimates are debiased lassos. To compare models, "
    "use wald_test, or predict held-out rows"
)
_REASONS = {
    **dict.fromkeys(["rsquared", "rsquared_adj", "ess", "mse_model"], _FIT),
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
        "there is no least-squares hat matrix. Look at results.resid",
    ),
    "fdr_bound": (
        "the paper's theorem is for the linear model. Use calibrate(), which measures the error "
        "rates on responses from the fitted family"
    ),
    "resid": "a family has several kinds. Use resid_response or resid_pearson",
    **dict.fromkeys(["prsquared", "llnull", "llr", "llr_pvalue", "deviance"], _LIKELIHOOD),
    "ssr": "the initial lasso shrinks the residuals. Use results.scale for the noise variance",
    "mse_resid": "it has another name here. Use results.scale",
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


def refuse(results: object, name: str) -> NoReturn:
    """Raise for an attribute that results do not have, with the reason if there is one."""
    owner = type(results).__name__
    if name in _REASONS:
        raise NotAvailableError(f"{owner} has no {name}: {_REASONS[name]}.")
    raise AttributeError(f"{owner!r} object has no attribute {name!r}")
