"""Estimating the factors."""

from dataclasses import dataclass, replace

import numpy as np

from confoundreg._util.typing import Bools, Floats
from confoundreg.estimation.design.shrinkage import Shrinkage
from confoundreg.estimation.factors.count import FactorChoice, choose_factors, factor_limit
from confoundreg.estimation.factors.lone import lone_columns, surplus_near_copies
from confoundreg.estimation.factors.spectrum import Spectrum

DOMINANT = 0.5  # one column's share of a factor
_MAX_WEIGHT = 10  # times the median
_MAX_ROUNDS = 4  # of setting lone columns aside; each takes a decomposition
_EXCEPTIONAL = 0.2  # share of the columns
_PLAINLY_LONE = 0.8  # one column's share of a factor
_NEGLIGIBLE = 0.02  # share of a factor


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
    """

    transform: Shrinkage
    mixing: Floats
    choice: FactorChoice | None
    singular_values: Floats
    lone: Bools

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
    return choose_factors(request, spectrum.values, spectrum.rank, free_rows, *spectrum.shape)


def principal_factors(spectrum: Spectrum, request: int | str, free_rows: int) -> Confounding:
    """Estimate the factors as the paper does, by principal components."""
    choice = _choose(spectrum, request, free_rows)
    return along_singular_vectors(spectrum, spectrum.projection(choice.count), choice)


def _reweighted(spectrum: Spectrum, choice: FactorChoice) -> Confounding:
    """Take one step of generalised least squares, for the factors above the gap.

    Standardising gives the least weight to the columns that measure the factors best. This step
    undoes that, and leaves less confounding.
    """
    x = spectrum.x
    strong = choice.eigenvalue_ratio
    mixing = spectrum.coordinates(choice.count).copy("K")
    own_variance = np.maximum(1 - (mixing[:, :strong] ** 2).sum(axis=1) / x.shape[0], 1e-12)
    typical = np.median(own_variance[~spectrum.omitted])
    mixing[:, :strong] /= np.maximum(own_variance, typical / _MAX_WEIGHT)[:, None]
    basis, triangle = np.linalg.qr(x.combine(mixing.T).T)
    signs = np.sign(np.diag(triangle))
    transform = Shrinkage(basis * signs, np.zeros(choice.count))
    mixing = mixing @ np.linalg.inv(triangle) * signs
    return Confounding(transform, mixing, choice, spectrum.values, spectrum.omitted)


def _without_lone_columns(spectrum: Spectrum, request: int | str, free_rows: int) -> Spectrum:
    """Leave out the columns that make up a factor which "auto", or the request, would remove."""

    def leading_vectors(of: Spectrum) -> Floats:
        return of.right(max(_choose(of, rule, free_rows).count for rule in ("auto", request)))

    def without(lone: Bools, otherwise: Spectrum) -> Spectrum:
        if np.array_equal(lone, otherwise.omitted):
            return otherwise
        rest = otherwise.without(lone)
        too_many = not isinstance(request, str) and request > factor_limit(rest.rank, free_rows)
        return otherwise if too_many else rest

    spectrum = without(surplus_near_copies(spectrum.x, leading_vectors(spectrum)), spectrum)
    current = spectrum
    distinct = ~spectrum.omitted
    for _ in range(_MAX_ROUNDS):
        lone = current.omitted.copy()
        taking_part = ~current.omitted
        lone[taking_part] = lone_columns(leading_vectors(current)[taking_part])
        if np.array_equal(lone, current.omitted):
            return current
        if lone[distinct].mean() > 0.5:
            break
        current = without(lone, current)
    if current.omitted[distinct].mean() <= _EXCEPTIONAL:
        return current
    # Each round uncovers more, so small factors are the rule here. Only the plainest are spared.
    plainly = (leading_vectors(spectrum) ** 2).sum(axis=1) > _PLAINLY_LONE
    return without(spectrum.omitted | plainly, spectrum) if plainly.mean() <= 0.5 else spectrum


def adjusted_factors(
    spectrum: Spectrum, request: int | str, free_rows: int, standardized: bool
) -> Confounding:
    """Estimate the factors for the adjusted method, which takes no lone column for one."""
    searched = _without_lone_columns(spectrum, request, free_rows)
    choice = _choose(searched, request, free_rows)
    lone = searched.omitted
    # Lone columns whose own factors come after all of those removed do no harm in the estimate.
    if lone.any() and np.sum(spectrum.right(choice.count)[lone] ** 2) > _NEGLIGIBLE:
        spectrum = searched
    if standardized and choice.decisive and choice.count >= choice.eigenvalue_ratio:
        found = _reweighted(spectrum, choice)
    else:
        found = along_singular_vectors(spectrum, spectrum.projection(choice.count), choice)
    return replace(found, singular_values=searched.values, lone=lone)
