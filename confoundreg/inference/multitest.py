"""Multiple-testing rules on p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats import multitest

from confoundreg._util.typing import Bools, Floats
from confoundreg._util.validation import check_choice, check_fraction
from confoundreg.exceptions import DataError, OptionError

DEFAULT_FDR = 0.1
DEFAULT_RULE = "fdr_guarded"
THRESHOLD_RULES = ("fdr_guarded", "fdr_threshold")
_OF_STATSMODELS = (
    *("bonferroni", "sidak", "holm-sidak", "holm", "simes-hochberg", "hommel"),
    *("fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs"),
)
_HINTS = {
    **dict.fromkeys(
        ["fdr", "bh", "benjamini-hochberg", "qvalue"],
        "The default, 'fdr_guarded', controls the FDR. Benjamini and Hochberg's rule is 'fdr_bh'.",
    ),
    "by": "Benjamini and Yekutieli's rule is 'fdr_by'.",
    "fwer": "For the family-wise error rate use 'maxT' or 'holm'.",
}


def error_rate_name(method: str) -> str:
    """Name the rate that a rule controls: false discovery, or family-wise error."""
    return "FDR" if "fdr" in method.lower() else "FWER"


def two_sided(z: Any) -> Any:
    """Return G(z), the two-sided normal tail."""
    return 2 * special.ndtr(-np.abs(z))


def normal_score(pvalues: Any) -> Any:
    """Return the size of the z-score that has this two-sided p-value."""
    return np.abs(special.ndtri(pvalues / 2))


def search_limits(count: int) -> tuple[float, float]:
    """Return t_p and t_max. They coincide below three tests, where t_p is of no use."""
    t_max = float(np.sqrt(2 * np.log(count)))
    return (float(np.sqrt(t_max**2 - 2 * np.log(np.log(count)))) if count > 2 else t_max), t_max


def detectable_multiple(count: int) -> float:
    """Return Theorem 4's effect size in standard errors, with a floor for tiny families."""
    return 2 * max(search_limits(count)[1], float(normal_score(0.05)))


@dataclass(frozen=True)
class Decision:
    """What a rule made of some p-values, none of them NaN."""

    reject: Bools
    adjusted: Floats
    threshold: float
    used_fallback: bool = False


def apply_threshold(pvalues: Floats, alpha: float, method: str) -> Decision:
    """Run Algorithm 2, as printed or guarded."""
    count = len(pvalues)
    searched, fallback = two_sided(np.array(search_limits(count)))
    order = np.argsort(pvalues)
    # The threshold may not lie between t_p and t_max, so a statistic there must wait for t_p.
    waiting = np.where((pvalues > fallback) & (pvalues < searched), searched, pvalues)[order]
    estimated_fdp = count * waiting / np.arange(1, count + 1)
    adjusted = np.empty(count)
    adjusted[order] = np.minimum.accumulate(estimated_fdp[::-1])[::-1]
    reject = adjusted <= alpha
    level = alpha * max(reject.sum(), 1) / count
    used_fallback = bool(count > 2 and level < searched)
    if used_fallback and method == "fdr_threshold":
        level, reject = fallback, pvalues <= fallback
        adjusted[reject] = np.minimum(adjusted[reject], alpha)
    elif used_fallback:
        level = min(level, fallback)
    return Decision(reject, adjusted, float(normal_score(level)), used_fallback)


def decide(pvalues: Floats, alpha: float, method: str) -> Decision:
    """Apply any rule that needs only the p-values."""
    if method == "maxT":
        raise OptionError("maxT needs the estimates' correlations: use results.multipletests.")
    # statsmodels also takes short names, such as "b".
    if not isinstance(method, str) or method.lower() not in multitest.multitest_alias:
        check_choice("method", method, (*THRESHOLD_RULES, "maxT", *_OF_STATSMODELS), _HINTS)
    if not len(pvalues):
        return Decision(np.zeros(0, bool), np.zeros(0), np.inf)
    if method in THRESHOLD_RULES:
        return apply_threshold(pvalues, alpha, method)
    with np.errstate(divide="ignore"):
        reject, adjusted, _, _ = multitest.multipletests(pvalues, alpha, method)
    return Decision(reject, adjusted, float(normal_score(pvalues[reject].max(initial=0))))


def discover(pvalues: Floats, alpha: float, method: str) -> Bools:
    """Return which hypotheses a rule rejects, with NaN p-values left out of the family."""
    tested = ~np.isnan(pvalues)
    reject = np.zeros(len(pvalues), bool)
    reject[tested] = decide(pvalues[tested], alpha, method).reject
    return reject


class _Fields(NamedTuple):
    reject: Any
    pvals_corrected: Any
    alphacSidak: float
    alphacBonf: float


class MultipleTests(_Fields):
    """The outcome of a multiple-testing rule. It unpacks as statsmodels' 4-tuple.

    Attributes
    ----------
    reject : ndarray or Series of bool
    pvals_corrected : ndarray or Series
        Adjusted p-values: a hypothesis is rejected when its value is at most `alpha`. NaN where
        the p-value was NaN.
    alphacSidak, alphacBonf : float
        The Sidak and Bonferroni levels of a single test.
    threshold : float
        The cut on the scale of a normal z-score. For statsmodels' methods it is the smallest
        rejected score, or infinity.
    discoveries : Index
        The names of the rejected hypotheses, or their positions if they have no names.
    positive, negative : Index or None
        The discoveries by sign, if signs are known.
    used_fallback : bool
        Whether the search up to t_p found no threshold, so that one from t_max up was used.
    alpha : float
    method : str
    n_tests : int
        The number of p-values that were not NaN.

    Examples
    --------
    >>> import confoundreg as cr
    >>> tests = cr.multipletests([0.0001, 0.002, 0.4, 0.9], method="holm")
    >>> tests.discoveries.tolist()
    [0, 1]
    >>> reject, adjusted, _, _ = tests
    >>> adjusted.round(4).tolist()
    [0.0004, 0.006, 0.8, 0.9]
    """

    threshold: float
    discoveries: pd.Index
    positive: pd.Index | None
    negative: pd.Index | None
    used_fallback: bool
    alpha: float
    method: str
    n_tests: int

    def __repr__(self) -> str:
        return (
            f"<MultipleTests: {len(self.discoveries)} of {self.n_tests} rejected by {self.method} "
            f"at alpha={self.alpha:g}, threshold {self.threshold:.3f}>"
        )


def report(
    decision: Decision,
    tested: Bools,
    alpha: float,
    method: str,
    names: pd.Index,
    signs: Floats | None,
    label: Callable[[np.ndarray], Any],
) -> MultipleTests:
    """Put a decision on the `tested` hypotheses back among all of them, and `label` it."""
    reject, adjusted = np.zeros(len(tested), bool), np.full(len(tested), np.nan)
    reject[tested], adjusted[tested] = decision.reject, decision.adjusted
    count = int(tested.sum())
    result = MultipleTests(
        label(reject),
        label(adjusted),
        1 - (1 - alpha) ** (1 / max(count, 1)),
        alpha / max(count, 1),
    )
    result.threshold, result.used_fallback = decision.threshold, decision.used_fallback
    result.alpha, result.method, result.n_tests = alpha, method, count
    result.discoveries = names[reject]
    result.positive = None if signs is None else names[reject & (signs > 0)]
    result.negative = None if signs is None else names[reject & (signs < 0)]
    return result


def _as_vector(name: str, values: Any) -> Floats:
    if np.ndim(values) > 1:
        raise DataError(f"{name} must be one-dimensional, not of shape {np.shape(values)}.")
    try:
        return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be numbers: {error}") from None


def multipletests(
    pvals: Any, alpha: float = 0.1, method: str = "fdr_guarded", *, signs: Any = None
) -> MultipleTests:
    """Decide which of many hypotheses to reject.

    Parameters
    ----------
    pvals : array_like or Series
        Two-sided p-values. A NaN stays NaN, and does not count as a test.
    alpha : float
        The error rate to control.
    method : str
        ``"fdr_threshold"`` is Algorithm 2 of Sun, Ma and Xia (2024). Its fallback threshold
        ignores `alpha`; ``"fdr_guarded"`` raises that one until the estimated share of false
        discoveries is within `alpha`. With one or two tests, both are Benjamini-Hochberg. Any
        method of ``statsmodels.stats.multitest.multipletests`` is accepted too.
    signs : array_like, optional
        The estimates, or their signs, to split the discoveries by.

    Returns
    -------
    MultipleTests

    Raises
    ------
    DataError
        If `pvals` are not a vector of numbers from 0 to 1, or `signs` do not match them.
    OptionError
        If `alpha` is not between 0 and 1, or `method` is unknown. ``"maxT"`` needs a fit, and so
        ``results.multipletests``.

    Notes
    -----
    The fallback of ``"fdr_threshold"`` rejects at any level, so the adjusted p-values of its
    discoveries are capped at `alpha`.

    Examples
    --------
    >>> import confoundreg as cr
    >>> cr.multipletests([0.0001, 0.002, 0.4, 0.9]).reject
    array([ True,  True, False, False])
    """
    alpha = check_fraction("alpha", alpha)
    values = _as_vector("pvals", pvals)
    outside = values[(values < 0) | (values > 1)]
    if len(outside):
        raise DataError(f"pvals must lie between 0 and 1, but one is {outside[0]:g}.")
    labelled = isinstance(pvals, pd.Series)
    if labelled and isinstance(signs, pd.Series) and not signs.index.equals(pvals.index):
        raise DataError("pvals and signs have different indexes. Align them with reindex.")
    signs = None if signs is None else _as_vector("signs", signs)
    if signs is not None and len(signs) != len(values):
        raise DataError(f"signs has {len(signs)} values, but pvals has {len(values)}.")
    tested = ~np.isnan(values)
    names = pvals.index if labelled else pd.RangeIndex(len(values))
    decision = decide(values[tested], alpha, method)
    label = partial(pd.Series, index=names) if labelled else np.asarray
    return report(decision, tested, alpha, method, names, signs, label)
