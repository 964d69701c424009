"""Rules for the number of factors, and their estimation."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Bools, Floats
from confoundreg.estimation.shrinkage import Shrinkage
from confoundreg.estimation.spectrum import Spectrum
from confoundreg.exceptions import OptionError

RULES = ("auto", "eigenvalue_ratio", "bai_ng")
MAX_SEARCHED = 20
_MAX_WEIGHT = 10  # times the median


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


@dataclass(frozen=True)
class Confounding:
    """The transform that removes the confounding.

    Attributes
    ----------
    mixing : ndarray, columns x directions
        The combinations of the columns that make the transform's basis.
    choice : FactorChoice or None
        None if the transform is no projection off factors.
    """

    transform: Shrinkage
    mixing: Floats
    choice: FactorChoice | None

    def dominant(self, coordinates: Floats) -> Bools:
        """Mark the columns that make up most of a factor, given ``X' basis``."""
        if self.choice is None:
            return np.zeros(len(coordinates), bool)
        return np.asarray(np.any(coordinates * self.mixing > 0.5, axis=1))


def along_singular_vectors(
    spectrum: Spectrum, transform: Shrinkage, choice: FactorChoice | None
) -> Confounding:
    """Describe a transform whose basis is the leading left singular vectors."""
    squares = spectrum.values[: len(transform.kept)] ** 2
    return Confounding(transform, spectrum.x.products(transform.basis.T).T / squares, choice)


def _choose(spectrum: Spectrum, request: int | str, free_rows: int) -> FactorChoice:
    return choose_factors(request, spectrum.values, spectrum.rank, free_rows, *spectrum.x.shape)


def principal_factors(spectrum: Spectrum, request: int | str, free_rows: int) -> Confounding:
    """Estimate the factors as the paper does, by principal components."""
    choice = _choose(spectrum, request, free_rows)
    return along_singular_vectors(spectrum, spectrum.projection(choice.count), choice)


def _reweighted(spectrum: Spectrum, choice: FactorChoice) -> Confounding:
    """Take one step of generalised least squares, for the factors above the gap.

    Standardising gives the least weight to the columns that measure the factors best. This step
    undoes that, and leaves less confounding.
    """
    x, strong = spectrum.x, choice.eigenvalue_ratio
    mixing = x.products(spectrum.left(choice.count).T).T
    own_variance = np.maximum(1 - (mixing[:, :strong] ** 2).sum(axis=1) / x.shape[0], 1e-12)
    mixing[:, :strong] /= np.maximum(own_variance, np.median(own_variance) / _MAX_WEIGHT)[:, None]
    basis, triangle = np.linalg.qr(x.combine(mixing.T).T)
    signs = np.sign(np.diag(triangle))
    transform = Shrinkage(basis * signs, np.zeros(choice.count))
    return Confounding(transform, mixing @ np.linalg.inv(triangle) * signs, choice)


def adjusted_factors(
    spectrum: Spectrum, request: int | str, free_rows: int, standardized: bool
) -> Confounding:
    """Estimate the factors for the adjusted method."""
    choice = _choose(spectrum, request, free_rows)
    if standardized and choice.decisive and choice.count >= choice.eigenvalue_ratio:
        return _reweighted(spectrum, choice)
    return along_singular_vectors(spectrum, spectrum.projection(choice.count), choice)
