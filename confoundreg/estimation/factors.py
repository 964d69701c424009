"""Rules for the number of factors."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats
from confoundreg.exceptions import OptionError

RULES = ("auto", "eigenvalue_ratio", "bai_ng")
MAX_SEARCHED = 20


@dataclass(frozen=True)
class FactorChoice:
    """The count in use, the rule that chose it, and what each rule answered."""

    count: int
    rule: str
    eigenvalue_ratio: int
    bai_ng: int
    gap: float
    decisive: bool


def factor_limit(rank: int, free_rows: int) -> int:
    """Return the most factors that leave a design, and a residual, to work with."""
    return max(0, min(rank - 1, free_rows - 3))


def choose_factors(
    request: int | str, values: Floats, rank: int, free_rows: int, n: int, p: int
) -> FactorChoice:
    """Apply a rule to the singular values, or check a given count."""
    limit = factor_limit(rank, free_rows)
    most = min(MAX_SEARCHED, min(n, p) // 2, limit)
    ratios = values[:most] / values[1 : most + 1]
    by_ratio = int(np.argmax(ratios)) + 1 if most else 0
    gap = float(np.max(ratios, initial=1))

    unexplained = np.cumsum(values[::-1] ** 2)[::-1][: most + 1]
    price = (n + p) / (n * p) * np.log(min(n, p))
    by_criterion = int(np.argmin(np.log(unexplained) + price * np.arange(most + 1)))

    decisive = gap >= 2 and by_criterion <= by_ratio + 3
    if decisive:
        auto = max(by_ratio, by_criterion)
    else:
        # Too few factors are fatal and a few too many cost little, so doubt rounds up.
        auto = max(by_ratio, min(max(by_criterion, by_ratio + 5), min(n, p) // 10, limit))

    if isinstance(request, str):
        count = {"auto": auto, "eigenvalue_ratio": by_ratio, "bai_ng": by_criterion}[request]
        return FactorChoice(count, request, by_ratio, by_criterion, gap, decisive)
    if request > limit:
        raise OptionError(
            f"n_factors={request} is too many: with {free_rows} rows free of the controls and a "
            f"design of rank {rank}, the limit is {limit}."
        )
    return FactorChoice(request, "given", by_ratio, by_criterion, gap, decisive)
