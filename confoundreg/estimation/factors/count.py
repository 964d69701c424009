"""Rules for the number of factors."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.exceptions import OptionError

RULES = ("auto", "eigenvalue_ratio", "bai_ng")
MAX_SEARCHED = 20  # as in the paper
# A gap is decisive with this ratio, if Bai and Ng's answer is at most so many higher. The paper's
# simulation passes, and the real designs of benchmarks/validation.py do not.
_CLEAR_GAP = 2
_AGREEMENT = 3
# Too few factors are fatal and a few too many cost little, so doubt rounds up: on the HIV bed
# there, the ratio's one factor gives an FDR of 0.58, and six give 0.02.
_SPARE = 5
_PER_FACTOR = 10  # rows and columns; each spare factor takes its share of every real effect
# The eigenvalue that a confounder must have: that of three perfect measurements. The regressions of
# benchmarks/textbook.py stay below it, bar one, and ten confounded columns exceed it.
_LEAST_COMMON = 3
_ALIKE = 0.8  # the correlation within a polynomial, or between a dummy and its interactions
_MOST_ALIKE = 5  # more columns than this, all so alike, share a real factor


@dataclass(frozen=True)
class FactorChoice:
    """The number of factors, and how it was chosen.

    Attributes
    ----------
    count : int
    rule : str
        The rule that chose it, or ``"given"``.
    eigenvalue_ratio, bai_ng : int
        What each rule answers.
    gap : float
        The largest ratio of consecutive singular values.
    decisive : bool
        Whether that ratio is at least 2, and Bai and Ng's answer is at most 3 higher.
    """

    count: int
    rule: str
    eigenvalue_ratio: int
    bai_ng: int
    gap: float
    decisive: bool


def factor_limit(rank: int, free_rows: int) -> int:
    """Return the most factors that leave a design, and a residual, to work with."""
    return max(0, min(rank - 1, free_rows - 3))


def is_narrow(gram: Floats) -> bool:
    """Say whether no factor amounts to a few distinct columns, given X'X.

    The leading components of such a design are its polynomials, interactions and dummies. Removing
    them would remove the effects.
    """
    size = np.sqrt(np.diag(gram))
    correlations = gram / size / size[:, None]
    # The largest eigenvalue is at least a column's sum of squared correlations.
    if np.einsum("ij,ij->i", correlations, correlations).max() >= _LEAST_COMMON * _MOST_ALIKE:
        return False
    alike = np.abs(correlations) >= _ALIKE
    distinct = np.ones(len(gram), bool)
    for column in np.flatnonzero(alike.sum(axis=1) > 1):
        if distinct[column] and np.count_nonzero(alike[column] & distinct) <= _MOST_ALIKE:
            distinct &= ~alike[column]
            distinct[column] = True
    return bool(np.linalg.eigvalsh(correlations[np.ix_(distinct, distinct)])[-1] < _LEAST_COMMON)


def choose_factors(
    request: int | str, values: Floats, rank: int, free_rows: int, n: int, p: int, rest: float = 0
) -> FactorChoice:
    """Apply a rule to the singular values, or check a given count.

    If `values` are only the first, `rest` is the sum of the squares of the others.
    """
    limit = factor_limit(rank, free_rows)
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
            f"n_factors={request} is too many: with {free_rows} rows free of the controls and a "
            f"design of rank {rank}, the limit is {limit}."
        )
    return FactorChoice(request, "given", by_ratio, by_criterion, gap, decisive)
