"""Covariances, contrasts and the largest statistic, built only for the terms involved."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.exceptions import OptionError
from confoundreg.inference.covariance.influence import InfluenceVectors
from confoundreg.inference.reference import Reference
from confoundreg.inference.tails import make_profiles
from confoundreg.linalg.arrays import chunks, gram_matrix, lengths

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix that is only rounding
_PRODUCT = 2**21  # numbers in a block of the bootstrap: 8 MiB
_TINY = np.finfo(float).tiny


def _signed_residuals(fit: Fit, terms: Ints) -> Floats:
    """Return, as rows, the z_j of some testable terms, with the signs of their a_j."""
    which = (np.cumsum(fit.prepared.testable) - 1)[terms]
    return fit.nodewise.vectors(which) * fit.signs[which, None]


def _plain_root(fit: Fit, terms: Ints) -> Floats:
    """Return the symmetric root of some estimates' correlation matrix under plain errors."""
    z = _signed_residuals(fit, terms)
    left, values, _ = np.linalg.svd(z / lengths(z.T)[:, None], full_matrices=False)
    return (left * values) @ left.T


def _influence_blocks(fit: Fit, terms: Ints) -> Iterator[tuple[InfluenceVectors, Floats]]:
    """Yield some testable terms' influence vectors and floors, each up to a positive factor."""
    influence = fit.influence
    for block in chunks(len(terms), len(fit.resid)):
        z = _signed_residuals(fit, terms[block])
        yield influence.vectors(z), influence.floors(z)


def _term_vectors(fit: Fit, terms: Ints) -> InfluenceVectors:
    """Return the influence vectors of some testable terms, in the units of their estimates."""
    blocks, parts = zip(*_influence_blocks(fit, terms), strict=True)
    added = np.vstack([block.added for block in blocks])
    subtracted = np.vstack([block.subtracted for block in blocks])
    floors = np.concatenate(parts)
    vectors = InfluenceVectors(added, subtracted)
    short = terms[floors > vectors.variances]
    if len(short):
        # Terms may owe their floors to the same rows, as all levels do to a rare reference level.
        vectors = vectors.raised_to(floors, _plain_root(fit, short))
    sizes = np.sqrt(np.maximum(vectors.variances, _TINY))
    return vectors.scaled(fit.estimates.bse[terms] / sizes)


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
        rows = _term_vectors(fit, terms[finite]).root()
        block[np.ix_(finite, finite)] = gram_matrix(rows.T)
    np.fill_diagonal(block, bse**2)
    return block


def contrast_vectors(fit: Fit, terms: Ints, weights: Floats) -> Floats:
    """Return rows whose inner products are the covariances of ``weights @ params[terms]``."""
    return _term_vectors(fit, terms).combined(weights).root()


def contrast_errors(fit: Fit, terms: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Return the standard error of each contrast, and its degrees of freedom."""
    vectors = _term_vectors(fit, terms).combined(weights)
    errors = np.sqrt(vectors.variances)
    if np.any(errors <= 1e-7 * np.abs(weights) @ fit.estimates.bse[terms]):
        raise OptionError(
            "A contrast has no estimated variance: the estimates in it are perfectly correlated, "
            "so the data cannot test it."
        )
    concentration = vectors.scaled(1 / errors).concentrations
    return errors, fit.influence.degrees_of_freedom(concentration, 1)


def wald(fit: Fit, terms: Ints, weights: Floats, effects: Floats) -> tuple[float, float, float]:
    """Return the Wald statistic, the same on the F scale, and the F's second degrees of freedom."""
    count = len(weights)
    spec = fit.settings.covariance
    design = fit.design
    rank = int(min(design.df_null, len(design.usable) - design.transform.df, spec.max_rank))
    if count <= rank:
        vectors = _term_vectors(fit, terms).combined(weights)
        errors = np.sqrt(np.maximum(vectors.variances, _TINY))
        vectors = vectors.scaled(1 / errors)
        left, values, _ = np.linalg.svd(vectors.root(), full_matrices=False)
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
    whitened = (left / values).T @ vectors.added
    df = float(fit.influence.degrees_of_freedom(np.sum(lengths(whitened) ** 4), count))
    if df - count + 1 < 1 - 1e-9:
        raise OptionError(
            f"The {count} constraints cannot be tested jointly: the robust covariance has an "
            f"effective rank of only {df:.0f}. Test a smaller group, or use "
            "multipletests(method='maxT')."
        )
    return statistic, statistic * (df - count + 1) / (df * count), df - count + 1


def _any_of(chance: Floats | float, count: float) -> Floats:
    """Return the chance that any of `count` independent events happens: Sidak's formula."""
    return -special.expm1(special.xlog1py(count, -chance))


def _holm(pvalues: Floats) -> Floats:
    """Return Holm's adjusted p-values, without the garbage collection that statsmodels forces."""
    order = np.argsort(pvalues)
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)


@dataclass(frozen=True)
class SmallestP:
    """Draws, in rising order, of the smallest of `count` p-values when every null holds.

    The family is treated as `excess` independent families of that kind.
    """

    draws: Floats
    count: int
    excess: float = 1.0

    def adjust(self, pvalues: Floats) -> Floats:
        """Return single-step adjusted p-values, or Holm's where those are smaller."""
        simulated = (1 + np.searchsorted(self.draws, pvalues, "right")) / (1 + len(self.draws))
        # Sidak's bound holds for any Gaussian correlation, and resolves what the draws cannot.
        single = _any_of(np.clip(simulated, pvalues, _any_of(pvalues, self.count)), self.excess)
        # Either is a valid test of any set of nulls by its smallest p-value, so the better is too.
        return np.minimum(single, _holm(pvalues))

    def level(self, alpha: float) -> float:
        """Return the level at which to run each test for a family-wise error rate of `alpha`."""
        bonferroni = alpha / self.count
        alpha = float(_any_of(alpha, 1 / self.excess))
        rank = int(alpha * (1 + len(self.draws)) + 1e-9)
        sidak = _any_of(alpha, 1 / self.count)
        return max(float(np.clip(self.draws[rank - 1] if rank else 0.0, sidak, alpha)), bonferroni)


def _excess(fit: Fit, count: int) -> float:
    """Return how many times larger to count a family whose errors are robust.

    Two things make the plain bootstrap liberal, and both fade with the degrees of freedom. It
    takes the noise in the estimated correlations for real correlation. And unequal or dependent
    rows let the lassos overfit, which widens the statistics by a percent or two: nothing to one
    test, but a third more errors in the far tail. The constants are from simulation.
    """
    if not fit.settings.covariance.robust:
        return 1.0
    df = fit.estimates.df[np.isfinite(fit.estimates.df)]
    typical = float(np.median(df)) if len(df) else 1.0
    return float(count ** min(7 / typical, 0.08))


def _unit_rows(fit: Fit, terms: Ints) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return rows whose inner products are the correlations that the bootstrap draws from.

    Then the standard deviation of the part that each statistic has to itself, through its floor.
    """
    # A difference of covariances cannot be drawn from, so two-way clusters use the sum.
    rows = []
    own = []
    for vectors, floors in _influence_blocks(fit, terms):
        shared = lengths(vectors.added.T) ** 2
        total = np.maximum(np.maximum(shared, floors), _TINY)
        rows.append((vectors.added / np.sqrt(total)[:, None]).astype(np.float32))
        own.append(np.sqrt(1 - shared / total).astype(np.float32))
    return np.vstack(rows), np.concatenate(own)


def bootstrap_smallest_p(fit: Fit, reps: int, rng: np.random.Generator) -> SmallestP:
    """Run the Gaussian multiplier bootstrap, with one multiplier to each row, cluster or window."""
    count = int(fit.prepared.family.sum())
    if fit.settings.screen:
        # The correlations of the screened-out terms are unknown, which leaves Sidak's bound.
        return SmallestP(np.empty(0), count, _excess(fit, count))
    rows, own = _unit_rows(fit, np.flatnonzero(fit.prepared.testable))
    largest = np.zeros(reps)
    for draws in chunks(reps, rows.shape[1], _PRODUCT):
        shape = len(largest[draws]), rows.shape[1]
        multipliers = rng.standard_normal(shape, np.float32)
        for block in chunks(len(rows), len(multipliers), _PRODUCT):
            product = multipliers @ rows[block].T
            floored = np.flatnonzero(own[block])
            noise = rng.standard_normal((len(product), len(floored)), np.float32)
            product[:, floored] += noise * own[block][floored]
            largest[draws] = np.maximum(largest[draws], np.abs(product, out=product).max(axis=1))
    return SmallestP(np.sort(2 * special.ndtr(-largest)), count, _excess(fit, count))


def contrast_reference(fit: Fit, terms: Ints, weights: Floats, errors: Floats) -> Reference:
    """Give each contrast the tails of its own vector z, and its terms' largest widening."""
    estimates = fit.estimates
    involved = weights != 0
    widening = np.where(involved, estimates.reference(terms).widening, 1).max(axis=1)
    if estimates.noise is None or estimates.profiles is None:
        return Reference(widening, None, None)
    rare = estimates.profiles.rare[np.searchsorted(estimates.estimated, terms)]
    vectors = contrast_vectors(fit, terms, weights) / errors[:, None]
    profiles = make_profiles(vectors, (involved & rare).any(axis=1))
    return Reference(widening, None, estimates.noise.table(profiles))
