"""Estimating the factors: some number to project out, or the directions for a response to weigh."""

from dataclasses import dataclass, replace

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.deconfound.count import FactorChoice, choose_factors, factor_limit
from confoundreg.deconfound.factor_analysis import analyse
from confoundreg.deconfound.shrinkage import Shrinkage, orthonormalise
from confoundreg.deconfound.spectrum import Spectrum
from confoundreg.linalg.arrays import lengths

# With no clear gap, the ratio rule answers 1 on most real designs. benchmarks/fair_beds.py gains
# from three scores, and more cost power.
_LEAST_SCORES = 3
_ABOVE_NOISE = 1.1  # times the largest eigenvalue of noise, which varies by a few percent
_SAME = 1e-3  # the angle within which a score adds no direction, but only its own error
MOST_DIRECTIONS = 30  # with 20, wheat's strong held-out confounder has an FDR of 0.19, not 0.14
_FEWEST_COLUMNS = 10  # fewer cannot show a confounder apart from their own effects
# Of a column's variance. Removing so much would leave an effect under a third of its z-score.
# Without this rule, a column in large units passes for a factor: tests/fitting/test_treatments.py.
_REPRODUCED = 0.9
# With many rows, every slight correlation is beyond chance. This is the eigenvalue of two columns
# correlated at a half. With weaker directions, the loans' own effects pass for confounding in
# benchmarks/correlated.py; at 2, three confounders in 15 columns are often missed.
_LEAST_EIGENVALUE = 1.5
_CANDIDATE_ROUNDS = 8  # of factor analysis, each two passes over the data; more change no rate


@dataclass(frozen=True)
class Directions:
    """An orthonormal `basis`, strongest first, and the `score_coef` of the columns that makes it.

    `eigenvalues` are the columns' sums of squares along them.
    """

    basis: Floats
    score_coef: Floats
    eigenvalues: Floats

    def first(self, count: int) -> "Directions":
        """Keep the strongest."""
        return Directions(
            self.basis[:, :count], self.score_coef[:, :count], self.eigenvalues[:count]
        )


@dataclass(frozen=True)
class Confounding:
    """The transform that removes the confounding.

    Attributes
    ----------
    score_coef : ndarray, columns x directions
        The combinations of the columns that make the transform's basis.
    choice : FactorChoice or None
        None if the transform is no projection off factors.
    singular_values : ndarray
        Those from which the choice was made.
    converged : bool
        False if a factor analysis ran out of rounds.
    candidates : tuple of Directions
        Under "auto", the sets among which each response chooses. The transform is then I.
    """

    transform: Shrinkage
    score_coef: Floats
    choice: FactorChoice | None
    singular_values: Floats
    converged: bool = True
    candidates: tuple[Directions, ...] = ()


def along_singular_vectors(
    spectrum: Spectrum, transform: Shrinkage, choice: FactorChoice | None
) -> Confounding:
    """Describe a transform whose basis is the leading left singular vectors."""
    count = len(transform.kept)
    score_coef = spectrum.coordinates(count) / spectrum.values[:count] ** 2
    return Confounding(transform, score_coef, choice, spectrum.values)


def _choose(spectrum: Spectrum, request: int | str, df_null: int) -> FactorChoice:
    n, p = spectrum.shape
    return choose_factors(request, spectrum.values, spectrum.rank, df_null, n, p, spectrum.rest)


def principal_factors(spectrum: Spectrum, request: int | str, df_null: int) -> Confounding:
    """Estimate the factors as the paper does, by principal components."""
    choice = _choose(spectrum, request, df_null)
    return along_singular_vectors(spectrum, spectrum.projection(choice.count), choice)


def _orthonormal_scores(scores: Floats, score_coef: Floats) -> tuple[Floats, Floats]:
    """Make `scores`, X @ score_coef, orthonormal in order. Return them, and their coefficients."""
    new = np.abs(np.diag(np.linalg.qr(scores, "r"))) > _SAME * lengths(scores)
    basis, triangle = orthonormalise(scores[:, new])
    return basis, score_coef[:, new] @ triangle


def _noise_edge(spectrum: Spectrum, df_null: int, least: float = 1) -> float:
    """Return the largest eigenvalue of independent columns: Marchenko and Pastur's (equation 4)."""
    typical = np.median(spectrum.x.lengths) ** 2  # a column in other units would swamp the mean
    return float(typical * max((1 + np.sqrt(spectrum.shape[1] / df_null)) ** 2, least))


def _count_scores(spectrum: Spectrum, choice: FactorChoice, df_null: int) -> int:
    """Return how many factor-analysis scores to remove."""
    wanted = min(max(choice.eigenvalue_ratio, _LEAST_SCORES), choice.count)
    if choice.decisive:
        return wanted
    # Where there is only noise to analyse, a factor settles on some column, and removes it.
    edge = _ABOVE_NOISE * _noise_edge(spectrum, df_null)
    wanted = min(wanted, int(np.count_nonzero(spectrum.values**2 > edge)))
    # Beside the components, they must leave at least half of the design's rank.
    return max(0, min(wanted, factor_limit(spectrum.rank, df_null) // 2 - choice.count))


def adjusted_factors(
    spectrum: Spectrum, request: int | str, df_null: int, standardized: bool
) -> Confounding:
    """Estimate the factors that the adjusted method projects out, given their number or its rule.

    Where a clear gap shows that a factor model holds, its scores replace the leading principal
    components. Elsewhere either may be the nearer to the confounders, so both are removed.
    """
    found = principal_factors(spectrum, request, df_null)
    assert found.choice is not None
    choice = found.choice
    count = _count_scores(spectrum, choice, df_null) if standardized else 0
    score_coef = found.score_coef
    if count:
        start = spectrum.coordinates(choice.count)[:, :count]
        of_factors, converged = analyse(spectrum.correlate, start)
        found = replace(found, converged=converged)
        if choice.decisive:
            score_coef = np.hstack([of_factors, score_coef[:, count:]])
        else:
            score_coef = np.hstack([score_coef, of_factors])
    elif spectrum.is_whole:
        # The coefficients of a whole decomposition make its vectors exactly.
        return found
    basis, score_coef = _orthonormal_scores(spectrum.x.combine(score_coef.T).T, score_coef)
    return replace(
        found, transform=Shrinkage(basis, np.zeros(basis.shape[1])), score_coef=score_coef
    )


def _common_components(spectrum: Spectrum, count: int, edge: float) -> tuple[Floats, Floats]:
    """Return the eigenvalues and the rotation of those components that are common to the columns.

    A column that the components reproduce is no sign of a factor behind it: a few near-duplicates
    make a component by themselves, and their effect would pass for confounding. So the components
    are ranked on the other columns, which must be at least half.
    """
    loadings = spectrum.coordinates(count)
    explained = np.sum(loadings**2, axis=1) / spectrum.x.lengths**2
    others = loadings[explained <= max(_REPRODUCED, np.median(explained))]
    eigenvalues, rotation = np.linalg.eigh(others.T @ others)
    common = np.flatnonzero(eigenvalues > edge)[::-1]
    rotation = rotation[:, common]
    signs = np.sign(rotation[np.abs(rotation).argmax(axis=0), np.arange(len(common))])
    return eigenvalues[common], rotation * signs


def candidate_directions(spectrum: Spectrum, df_null: int, standardized: bool) -> Confounding:
    """Remove nothing yet, and find the directions along which a response may be confounded.

    One set is the principal components. In the other, factor-analysis scores replace the first.
    """
    choice = _choose(spectrum, 0, df_null)
    nothing = along_singular_vectors(spectrum, spectrum.projection(0), choice)
    size = min(df_null, spectrum.shape[1])
    edge = _noise_edge(spectrum, df_null, _LEAST_EIGENVALUE)
    above_noise = int(np.count_nonzero(spectrum.values**2 > edge))
    # At most a quarter of the design, so that the rest can tell confounding from effects.
    count = min(above_noise, MOST_DIRECTIONS, size // 4, spectrum.rank - 1)
    if size < _FEWEST_COLUMNS or count < 1:
        return nothing
    eigenvalues, rotation = _common_components(spectrum, count, edge)
    if not len(eigenvalues):
        return nothing
    loadings = spectrum.coordinates(count)
    score_coef = loadings / spectrum.values[:count] ** 2 @ rotation
    components = np.arange(len(eigenvalues))
    sets = [components]
    if standardized:
        leading = max(choice.eigenvalue_ratio, _LEAST_SCORES)
        start = loadings @ rotation[:, :leading]
        of_factors = analyse(spectrum.correlate, start, _CANDIDATE_ROUNDS)[0]
        score_coef = np.hstack([score_coef, of_factors])
        sets.append(np.r_[len(components) : score_coef.shape[1], components[leading:]])
    scores = spectrum.x.combine(score_coef.T).T
    bases = [_orthonormal_scores(scores[:, own], score_coef[:, own]) for own in sets]
    candidates = [Directions(*one, eigenvalues[: one[0].shape[1]]) for one in bases]
    return replace(nothing, candidates=tuple(candidates))
