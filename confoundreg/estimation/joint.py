"""Covariances, contrasts and the largest statistic, built only for the terms involved."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.arrays import chunks, gram_matrix, lengths
from confoundreg.estimation.fit import Fit
from confoundreg.exceptions import OptionError
from confoundreg.memory import require_memory

_SINGULAR = 1e-10
_PRODUCT = 2**21  # numbers in a block of the bootstrap


def _directions(fit: Fit, terms: Ints, dtype: type = np.float64) -> Floats:
    """Return unit rows whose inner products are the correlations of some testable terms."""
    influence, scores = fit.influence, fit.prepared.scores
    which = (np.cumsum(fit.prepared.testable) - 1)[terms]
    width = influence.vectors(scores.vectors(which[:1])).shape[1]
    rows: Floats = np.empty((len(which), width), dtype)
    for block in chunks(len(which), len(fit.resid)):
        vectors = influence.vectors(scores.vectors(which[block]))
        size = np.maximum(lengths(vectors.T), np.finfo(float).tiny)
        rows[block] = vectors * (fit.signs[which[block]] / size)[:, None]
    return rows


def covariance(fit: Fit, terms: Ints) -> Floats:
    """Return a block of the covariance matrix, with NaN for terms that have none."""
    require_memory(
        3 * len(terms) ** 2,
        f"The covariance of {len(terms):,} terms",
        "Ask for a block with column=, or use t_test or wald_test.",
    )
    bse = fit.estimates.bse[terms]
    finite = np.isfinite(bse)
    block = np.full((len(terms), len(terms)), np.nan)
    if finite.any():
        rows = _directions(fit, terms[finite]) * bse[finite, None]
        block[np.ix_(finite, finite)] = gram_matrix(rows.T)
    np.fill_diagonal(block, bse**2)
    return block


def contrast_vectors(fit: Fit, terms: Ints, weights: Floats) -> Floats:
    """Return rows whose inner products are the covariances of ``weights @ params[terms]``."""
    return (weights * fit.estimates.bse[terms]) @ _directions(fit, terms)


def contrast_errors(fit: Fit, terms: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Return the standard error of each contrast, and its degrees of freedom."""
    vectors = contrast_vectors(fit, terms, weights)
    errors = lengths(vectors.T)
    if np.any(errors <= 1e-7 * np.abs(weights) @ fit.estimates.bse[terms]):
        raise OptionError(
            "A contrast has no estimated variance: the estimates in it are perfectly correlated, "
            "so the data cannot test it."
        )
    concentration = ((vectors / errors[:, None]) ** 4).sum(axis=1)
    return errors, fit.influence.degrees_of_freedom(concentration, 1)


def wald(fit: Fit, terms: Ints, weights: Floats, effects: Floats) -> tuple[float, float, float]:
    """Return the Wald statistic, the same on the F scale, and the F's second degrees of freedom."""
    count, spec = len(weights), fit.prepared.settings.covariance
    design = fit.prepared.design
    rank = int(min(design.free_rows, len(design.usable) - design.n_factors, spec.max_rank))
    if count <= rank:
        vectors = contrast_vectors(fit, terms, weights)
        errors = np.maximum(lengths(vectors.T), np.finfo(float).tiny)
        left, values, right = np.linalg.svd(vectors / errors[:, None], full_matrices=False)
        rank = int(np.sum(values**2 > _SINGULAR))
    if count > rank:
        raise OptionError(
            f"The {count} constraints cannot be tested jointly: their covariance has rank at most "
            f"{rank}. Test a smaller group with no redundant constraint, or use "
            "multipletests(method='maxT')."
        )
    statistic = float(np.sum(((effects / errors) @ left / values) ** 2))
    if not spec.robust:
        return statistic, statistic / count, fit.estimates.df_resid
    # Inverting a noisy covariance inflates the statistic, as in Hotelling's T-squared.
    df = float(fit.influence.degrees_of_freedom(np.sum(lengths(right) ** 4), count))
    if df - count + 1 < 1 - 1e-9:
        raise OptionError(
            f"The {count} constraints cannot be tested jointly: the robust covariance has an "
            f"effective rank of only {df:.0f}. Test a smaller group, or use "
            "multipletests(method='maxT')."
        )
    return statistic, statistic * (df - count + 1) / (df * count), df - count + 1


@dataclass(frozen=True)
class SmallestP:
    """Draws, in rising order, of the smallest of `count` p-values when every null holds."""

    draws: Floats
    count: int

    def adjust(self, pvalues: Floats) -> Floats:
        """Return single-step adjusted p-values."""
        simulated = (1 + np.searchsorted(self.draws, pvalues, "right")) / (1 + len(self.draws))
        # Sidak's bound holds for any Gaussian correlation, and resolves what the draws cannot.
        return np.clip(simulated, pvalues, -special.expm1(special.xlog1py(self.count, -pvalues)))

    def level(self, alpha: float) -> float:
        """Return the level at which to run each test for a family-wise error rate of `alpha`."""
        rank = int(alpha * (1 + len(self.draws)) + 1e-9)
        sidak = -np.expm1(np.log1p(-alpha) / self.count)
        return float(np.clip(self.draws[rank - 1] if rank else 0.0, sidak, alpha))


def bootstrap_smallest_p(fit: Fit, reps: int, rng: np.random.Generator) -> SmallestP:
    """Run the Gaussian multiplier bootstrap, with one multiplier to each row, cluster or window."""
    count = int(fit.prepared.family.sum())
    if fit.prepared.settings.screen:
        # The correlations of the screened-out terms are unknown, which leaves Sidak's bound.
        return SmallestP(np.empty(0), count)
    terms = np.flatnonzero(fit.prepared.testable)
    rows = _directions(fit, terms, np.float32)
    largest = np.zeros(reps)
    for draws in chunks(reps, rows.shape[1], _PRODUCT):
        shape = len(largest[draws]), rows.shape[1]
        multipliers = rng.standard_normal(shape, np.float32)
        for block in chunks(len(rows), len(multipliers), _PRODUCT):
            product = multipliers @ rows[block].T
            largest[draws] = np.maximum(largest[draws], np.abs(product, out=product).max(axis=1))
    return SmallestP(np.sort(2 * special.ndtr(-largest)), count)
