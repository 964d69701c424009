"""Rules for the number of factors."""

from dataclasses import dataclass, field

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.exceptions import OptionError

RULES = ("auto", "weights", "eigenvalue_ratio", "bai_ng")
MAX_SEARCHED = 20  # as in the paper
# A gap is decisive with this ratio, if Bai and Ng's answer is at most so many higher. The paper's
# simulation passes, and the real designs of benchmarks/validation.py do not.
_CLEAR_GAP = 2
_AGREEMENT = 3
# For the paper's methods, "auto" rounds up, since too few factors are fatal: on the HIV bed there,
# the ratio's one factor gives an FDR of 0.58, and six give 0.02.
_SPARE = 5
_PER_FACTOR = 10  # rows and columns; each spare factor takes its share of every real effect


@dataclass(frozen=True)
class FactorChoice:
    """The number of factors, and how it was chosen.

    Attributes
    ----------
    count : int
        Where the response decides, the number of directions with a weight below 1.
    rule : str
        The rule that chose it, or ``"given"``.
    eigenvalue_ratio, bai_ng : int
        What each rule answers.
    gap : float
        The largest ratio of consecutive singular values.
    decisive : bool
        Whether that ratio is at least 2, and Bai and Ng's answer is at most 3 higher.
    evidence : float or None
        The evidence of confounding, on the scale of twice a log Bayes factor. Under ``"auto"``,
        nothing is removed unless it is at least 8.
        None for a count or another rule, and in results that release 0.3.0 or an earlier one saved.
    verdict : {"strong", "unclear", "none", "unseen"} or None
        With `evidence`: that in a word. ``"unseen"`` means that the columns have no common factor,
        or are fewer than 10, so that no confounder could show.
    weights : tuple of float
        With `evidence`: what each of the `count` directions was multiplied by. A weight of 0 would
        remove it, and 1 would leave it.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> cr.ConfoundedOLS.from_formula("y ~ .", data).fit().factor_choice.verdict
    'strong'
    """

    count: int
    rule: str
    eigenvalue_ratio: int
    bai_ng: int
    gap: float
    decisive: bool
    evidence: float | None = field(default=None, repr=False)
    verdict: str | None = field(default=None, repr=False)
    weights: tuple[float, ...] = field(default=(), repr=False)


def factor_limit(rank: int, df_null: int) -> int:
    """Return the most factors that leave a design, and a residual, to work with."""
    return max(0, min(rank - 1, df_null - 3))


def choose_factors(
    request: int | str, values: Floats, rank: int, df_null: int, n: int, p: int, rest: float = 0
) -> FactorChoice:
    """Apply a rule to the singular values, or check a given count.

    If `values` are only the first, `rest` is the sum of the squares of the others.
    """
    limit = factor_limit(rank, df_null)
    most = min(MAX_SEARCHED, min(n, p) // 2, limit)
    ratios = values[:most] / values[1 : most + 1]
    by_ratio = int(np.argmax(ratios)) + 1 if most else 0
    gap = float(np.max(ratios, initial=1))

    unexplained = np.cumsum(values[::-1] ** 2)[::-1][: most + 1] + rest
    price = (n + p) / (n * p) * np.log(min(n, p))
    by_criterion = int(np.argmin(np.log(unexplained) + price * np.arange(most + 1)))

    decisive = gap >= _CLEAR_GAP and by_criterion <= by_ratio + _AGREEMENT
    if decisive:
        auto = max(by_ratio, by_criterion)
    else:
        generous = max(by_criterion, by_ratio + _SPARE)
        affordable = min(generous, min(n, p) // _PER_FACTOR, limit)
        auto = max(by_ratio, affordable)
    if isinstance(request, str):
        count = {"auto": auto, "eigenvalue_ratio": by_ratio, "bai_ng": by_criterion}[request]
        return FactorChoice(count, request, by_ratio, by_criterion, gap, decisive)
    if request > limit:
        raise OptionError(
            f"n_factors={request} is too many: with {df_null} rows free of the controls and a "
            f"design of rank {rank}, the limit is {limit}."
        )
    return FactorChoice(request, "given", by_ratio, by_criterion, gap, decisive)
