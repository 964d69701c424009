"""Estimating the factors."""

from dataclasses import dataclass, replace

import numpy as np

from confoundreg._util.arrays import lengths
from confoundreg._util.typing import Bools, Floats
from confoundreg.estimation.design.inverse import is_tall
from confoundreg.estimation.design.shrinkage import Shrinkage
from confoundreg.estimation.factors.analysis import Analysis, analyse
from confoundreg.estimation.factors.count import (
    FactorChoice,
    choose_factors,
    factor_limit,
    is_narrow,
)
from confoundreg.estimation.factors.lone import find_lone
from confoundreg.estimation.factors.spectrum import Spectrum
from confoundreg.matrix.columns import Matrix

DOMINANT = 0.5  # one column's share of a factor
_MAX_ROUNDS = 4  # of setting lone columns aside; each takes a decomposition
_MOST_LONE = 0.5  # share of the columns; past it, small factors are the rule and not the exception
_EXCEPTIONAL = 0.2  # the same for rounds after the first, if they never come to an end
# With no clear gap, the ratio rule answers 1 on most real designs. benchmarks/fair_beds.py gains
# from three scores, and more cost power.
_LEAST_SCORES = 3
_ABOVE_NOISE = 1.1  # times the largest eigenvalue of noise, which varies by a few percent
_SAME = 1e-3  # the angle within which a score adds no direction, but only its own error


@dataclass(frozen=True)
class Confounding:
    """The transform that removes the confounding.

    Attributes
    ----------
    mixing : ndarray, columns x directions
        The combinations of the columns that make the transform's basis.
    choice : FactorChoice or None
        None if the transform is no projection off factors.
    singular_values : ndarray
        Those from which the choice was made.
    lone : ndarray of bool
        The columns that were left out of that choice, since they would be factors by themselves.
    converged : bool
        False if a factor analysis ran out of rounds.
    """

    transform: Shrinkage
    mixing: Floats
    choice: FactorChoice | None
    singular_values: Floats
    lone: Bools
    converged: bool = True

    def dominant(self, coordinates: Floats) -> Bools:
        """Mark the columns that make up most of a factor, or would have, given ``X' basis``."""
        if self.choice is None:
            return np.zeros(len(coordinates), bool)
        return self.lone | np.any(coordinates * self.mixing > DOMINANT, axis=1)


def along_singular_vectors(
    spectrum: Spectrum, transform: Shrinkage, choice: FactorChoice | None
) -> Confounding:
    """Describe a transform whose basis is the leading left singular vectors."""
    count = len(transform.kept)
    mixing = spectrum.coordinates(count) / spectrum.values[:count] ** 2
    return Confounding(transform, mixing, choice, spectrum.values, spectrum.omitted)


def _choose(spectrum: Spectrum, request: int | str, free_rows: int) -> FactorChoice:
    n, p = spectrum.shape
    return choose_factors(request, spectrum.values, spectrum.rank, free_rows, n, p, spectrum.rest)


def principal_factors(spectrum: Spectrum, request: int | str, free_rows: int) -> Confounding:
    """Estimate the factors as the paper does, by principal components."""
    choice = _choose(spectrum, request, free_rows)
    return along_singular_vectors(spectrum, spectrum.projection(choice.count), choice)


def _without_lone_columns(spectrum: Spectrum, request: int | str, free_rows: int) -> Spectrum:
    """Leave out the columns that make up a factor which "auto", or the request, would remove."""
    fallback = spectrum
    for step in range(_MAX_ROUNDS):
        count = max(_choose(spectrum, rule, free_rows).count for rule in ("auto", request))
        right = spectrum.right(count) / np.sqrt(spectrum.signal_shares(count, free_rows))
        lone = find_lone(spectrum, right, spectrum.omitted)
        if np.array_equal(lone, spectrum.omitted):
            return spectrum
        if lone.mean() > _MOST_LONE:
            break
        spectrum = spectrum.without(lone)
        if not isinstance(request, str) and request > factor_limit(spectrum.rank, free_rows):
            break
        if step == 0 or lone.mean() <= _EXCEPTIONAL:
            fallback = spectrum
    # Each round uncovers more, and the factors of the few columns left would absorb those columns.
    return fallback


def _analyse_shared(spectrum: Spectrum, loadings: Floats) -> Analysis:
    """Run the factor analysis, and again without any few columns that took a factor over."""
    omitted = spectrum.omitted
    for _ in range(_MAX_ROUNDS):
        analysis = analyse(spectrum.correlate, loadings, omitted)
        # The best indicators get large shares by design, and a narrow confounder needs them.
        lone = find_lone(spectrum, analysis.right, omitted, DOMINANT)
        if np.array_equal(lone, omitted) or np.count_nonzero(~lone) <= 2 * loadings.shape[1]:
            break
        omitted = lone
    return analysis


def _orthonormal(x: Matrix, mixing: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of ``X @ mixing``, in order, and the mixing that makes it."""
    scores = x.combine(mixing.T).T
    new = np.abs(np.diag(np.linalg.qr(scores, "r"))) > _SAME * lengths(scores)
    basis, triangle = np.linalg.qr(scores[:, new])
    signs = np.sign(np.diag(triangle))
    return basis * signs, mixing[:, new] @ np.linalg.inv(triangle) * signs


def _count_scores(spectrum: Spectrum, choice: FactorChoice, free_rows: int) -> int:
    """Return how many factor-analysis scores to remove."""
    wanted = min(max(choice.eigenvalue_ratio, _LEAST_SCORES), choice.count)
    if choice.decisive:
        return wanted
    # Where there is only noise to analyse, a factor settles on some column, and removes it.
    n, p = spectrum.shape
    noise_edge = n * (1 + np.sqrt(p / free_rows)) ** 2  # of Marchenko and Pastur
    wanted = min(wanted, int(np.count_nonzero(spectrum.values**2 > _ABOVE_NOISE * noise_edge)))
    # Beside the components, they must leave at least half of the design's rank.
    return max(0, min(wanted, factor_limit(spectrum.rank, free_rows) // 2 - choice.count))


def _lacks_common_factor(spectrum: Spectrum, free_rows: int) -> bool:
    """Say whether least squares can be had, and no factor reaches more than a few columns."""
    n, p = spectrum.shape
    return spectrum.gram is not None and is_tall(n, free_rows, p) and is_narrow(spectrum.gram)


def adjusted_factors(
    spectrum: Spectrum, request: int | str, free_rows: int, standardized: bool
) -> Confounding:
    """Estimate the factors for the adjusted method, which takes no lone column for one.

    Where a clear gap shows that a factor model holds, its scores replace the leading principal
    components. Elsewhere either may be the nearer to the confounders, so both are removed.
    """
    if request == "auto" and _lacks_common_factor(spectrum, free_rows):
        choice = replace(_choose(spectrum, request, free_rows), count=0, decisive=False)
        return along_singular_vectors(spectrum, spectrum.projection(0), choice)
    spectrum = _without_lone_columns(spectrum, request, free_rows)
    found = principal_factors(spectrum, request, free_rows)
    assert found.choice is not None
    choice = found.choice
    count = _count_scores(spectrum, choice, free_rows) if standardized else 0
    mixing = found.mixing
    if count:
        analysis = _analyse_shared(spectrum, spectrum.coordinates(choice.count)[:, :count])
        found = replace(found, converged=analysis.converged)
        if choice.decisive:
            mixing = np.hstack([analysis.mixing, mixing[:, count:]])
        else:
            mixing = np.hstack([mixing, analysis.mixing])
    elif spectrum.is_whole:
        # The mixing of a whole decomposition makes its vectors exactly.
        return found
    basis, mixing = _orthonormal(spectrum.x, mixing)
    transform = Shrinkage(basis, np.zeros(basis.shape[1]))
    return replace(found, transform=transform, mixing=mixing)
