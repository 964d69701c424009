"""The methods. Each holds the steps in which it departs from the others, and its options."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from confoundreg._util.memory import require_memory
from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.correction import Correction, correct_adjusted, published_df
from confoundreg.debias.initial import InitialFit, fit_by_cv, fit_by_gcv
from confoundreg.debias.nodewise.lassos import seconds_per_node
from confoundreg.debias.nodewise.residuals import (
    NodewiseResiduals,
    doubly_debiased_residuals,
    nodewise_residuals,
)
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.count import MAX_SEARCHED
from confoundreg.deconfound.design import Design, Transforms
from confoundreg.deconfound.directions import (
    MOST_DIRECTIONS,
    adjusted_factors,
    along_singular_vectors,
    candidate_directions,
    principal_factors,
)
from confoundreg.deconfound.predictors import PANEL_CELLS, Predictors
from confoundreg.deconfound.spectrum import (
    MOST_ROUNDS,
    NUMBERS_PER_ENTRY,
    Spectrum,
    block_width,
    is_faster,
    leading_spectrum,
    trim_count,
)
from confoundreg.linalg.columns import hold
from confoundreg.linalg.compact import CompactMatrix, Exog
from confoundreg.linalg.lasso import get_solver

MAX_GRAM = 2000  # a p x p matrix takes 32 MB here; wider designs go without if the method can
# What a fit holds besides the design, in float64 values. benchmarks/genomes.py shows the peaks.
_NUMBERS_PER_COLUMN = 40
_NUMBERS_PER_LOADING = 5
_NUMBERS_PER_NODE = 100
_USUAL_FACTORS = 8
_BLOCKS_IN_FLIGHT = 8  # of Lanczos vectors, besides those that are kept
_SECONDS_PER_CUBE = 4e-10  # of p, to decompose and invert X'X on one core
# The paper's choices.
_FOLDS = 10
_RHO = 0.3
_NO_FACTORS = {"n_factors": "it removes no factors"}
_NO_TRIM = {"rho": "it does not use the Trim transform"}
_AS_PUBLISHED = {
    "cov_type": "robust errors need method='adjusted'",
    "screen": "screening needs method='adjusted'",
    "tails": "its p-values are as published; empirical tails need method='adjusted'",
}


class Method(ABC):
    """The steps of Algorithm 1 that differ between methods.

    Attributes
    ----------
    defaults : dict
        The value of each option of ``fit_inference`` that has one.
    unusable : dict
        For each option that the method cannot use, the reason.
    seconds_per_response : float
        A rough time, for cutting a simulation into blocks.
    as_published : bool
        Whether it is one of the paper's, and so gets none of this project's corrections.
    """

    name: ClassVar[str]
    defaults: ClassVar[Mapping[str, object]]
    unusable: ClassVar[Mapping[str, str]]
    seconds_per_response: ClassVar[float]
    as_published: ClassVar[bool] = True

    @property
    def has_sets(self) -> bool:
        """Whether its fits have discovery sets."""
        return not self.as_published

    @property
    def has_robust_errors(self) -> bool:
        """Whether it takes every covariance type."""
        return "cov_type" not in self.unusable

    def refusals(self, given: set[str]) -> dict[str, str]:
        """Give the reason for each option that could not be used beside those `given`."""
        return dict(self.unusable)

    @abstractmethod
    def check_memory(self, raw: Exog, settings: Settings, threads: int) -> None:
        """Refuse a fit that cannot finish."""

    def expands(self, settings: Settings) -> bool:
        """Say whether compact data must be held as float64."""
        return True

    def advice_on_time(self, n: int, p: int, settings: Settings, threads: int) -> str | None:
        """Say how to avoid a long wait, if one is coming and can be avoided."""
        return None

    @abstractmethod
    def wants_gram(self, n: int, p: int, screen: bool) -> bool:
        """Say whether the lassos should have X'X."""

    @abstractmethod
    def choose_transforms(self, settings: Settings, x: Predictors, df_null: int) -> Transforms:
        """Decide what to remove from the design."""

    def nodewise_residuals(
        self, design: Design, nodes: Ints, settings: Settings, workers: Workers
    ) -> NodewiseResiduals:
        """Find the node-wise residual z_j of some of the usable columns."""
        return nodewise_residuals(design, nodes, settings, workers)

    @abstractmethod
    def tune_initial(
        self, design: Design, y: Floats, settings: Settings, workers: Workers
    ) -> InitialFit:
        """Choose the initial lasso's penalty, and fit it."""

    @abstractmethod
    def correct(self, design: Design, z: NodewiseResiduals, support: Ints) -> Correction:
        """Say how to divide and scale z_j'r."""

    def reported_resid(self, initial_resid: Floats, debiasing_resid: Floats) -> Floats:
        """Pick the residual from which the confounding has been removed."""
        return debiasing_resid


def _values_needed(settings: Settings, n: int, p: int) -> int:
    """Return how many singular values the factor rules and Trim look at."""
    given = settings.n_factors if isinstance(settings.n_factors, int) else 0
    given = MOST_DIRECTIONS if settings.weighs else given
    return max(MAX_SEARCHED, given, trim_count(settings.rho or 0, n, p)) + 1


def _decompose(x: Predictors, settings: Settings, df_null: int) -> Spectrum:
    """Find all the singular values."""
    return Spectrum(x, min(_values_needed(settings, *x.shape), df_null))


class Adjusted(Method):
    """Algorithm 1 with this project's finite-sample corrections."""

    name = "adjusted"
    defaults: ClassVar = {
        "n_factors": "auto",
        "standardize": True,
        "tails": "empirical",
        "nodewise_constant": 1.0,
    }
    unusable: ClassVar = {"cv": "it does not cross-validate", **_NO_TRIM}
    seconds_per_response = 0.02
    as_published = False

    def check_memory(self, raw: Exog, settings: Settings, threads: int) -> None:
        """Allow for the design, its decomposition, and each column's numbers."""
        n, p = raw.shape
        factor_count = settings.n_factors if isinstance(settings.n_factors, int) else _USUAL_FACTORS
        per_column = _NUMBERS_PER_COLUMN + _NUMBERS_PER_LOADING * factor_count
        with_gram = self.wants_gram(n, p, settings.screen)
        remedy = "Use fewer rows or predictors, or a larger machine."
        if not isinstance(raw, CompactMatrix):
            design = 2 * n * p
            remedy += " Large int8 and float32 arrays are read in blocks, and need far less."
        elif self.expands(settings):
            design = 3 * n * p
            remedy = "Use solver='native', which reads the data in blocks."
        else:
            design = 3 * max(PANEL_CELLS, n * p // 16 if p <= n and with_gram else 0)
        if not settings.screen and not with_gram:
            design += _NUMBERS_PER_NODE * len(settings.terms)
        if not settings.screen and p > MAX_GRAM:
            remedy += " screen=True needs less too."
        decomposition = NUMBERS_PER_ENTRY * min(n, p) ** 2
        if self._by_passes(settings, n, p):
            width = block_width(_values_needed(settings, n, p))
            decomposition = width * (p + n * (MOST_ROUNDS + _BLOCKS_IN_FLIGHT))
        require_memory(
            design + decomposition + per_column * p,
            f"method={self.name!r} on {n:,} rows and {p:,} predictors",
            remedy,
        )

    def expands(self, settings: Settings) -> bool:
        """Read in blocks, which only the native solver can."""
        return settings.solver != "native"

    def advice_on_time(self, n: int, p: int, settings: Settings, threads: int) -> str | None:
        """Point to screening when the node-wise lassos, or X'X, will take over a minute."""
        if settings.screen or p <= MAX_GRAM:
            return None
        seconds = len(settings.terms) * seconds_per_node(n, p)
        if self.wants_gram(n, p, screen=False):
            # X'X is symmetric, so it takes half the products of a lasso for every column.
            seconds = p * seconds_per_node(n, p) / 2 + _SECONDS_PER_CUBE * p**3
        minutes = seconds / threads / 60
        if minutes <= 1:
            return None
        wait = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
        return (
            f"Estimating all {len(settings.terms):,} terms may take "
            f"{wait if minutes >= 2 else 'over a minute'}. fit_inference(screen=True) is far "
            "faster: it estimates only the columns that the initial lasso selects, which as a "
            "rule hold all the discoveries."
        )

    def wants_gram(self, n: int, p: int, screen: bool) -> bool:
        """Use X'X where it is small, or no larger than the design and needed for every column."""
        return p <= MAX_GRAM or (p <= n and not screen)

    def _by_passes(self, settings: Settings, n: int, p: int) -> bool:
        """Say whether to find the leading singular values alone."""
        needed = _values_needed(settings, n, p)
        return not self.wants_gram(n, p, settings.screen) and is_faster(n, p, needed)

    def choose_transforms(self, settings: Settings, x: Predictors, df_null: int) -> Transforms:
        """Find the directions to weigh, or else project the factors out of both kinds of lasso."""
        assert settings.n_factors is not None
        n, p = x.shape
        with_gram = self.wants_gram(n, p, settings.screen)
        if not with_gram and self._by_passes(settings, df_null, p):
            spectrum = leading_spectrum(x, _values_needed(settings, n, p))
        else:
            spectrum = _decompose(x, settings, df_null)
        if settings.weighs:
            found = candidate_directions(spectrum, df_null, settings.standardize)
        else:
            found = adjusted_factors(spectrum, settings.n_factors, df_null, settings.standardize)
        return Transforms(
            gram=spectrum.gram,
            confounding=found,
            initial=found.transform,
            debiasing=found.transform,
            with_gram=with_gram,
        )

    def tune_initial(
        self, design: Design, y: Floats, settings: Settings, workers: Workers
    ) -> InitialFit:
        """Use generalised cross-validation."""
        solver = get_solver(settings.solver)
        return fit_by_gcv(solver, design.initial.columns, y, design.df_distinct)

    def correct(self, design: Design, z: NodewiseResiduals, support: Ints) -> Correction:
        """Allow for the columns that the initial lasso selected."""
        return correct_adjusted(design, z, support)


class _Published(Method):
    """What the paper's four methods share: cross-validation, and p x p matrices."""

    seconds_per_response = 0.3
    _matrices_per_thread = 3

    def refusals(self, given: set[str]) -> dict[str, str]:
        refusals = super().refusals(given)
        for option in sorted(given & {"initial_params", "initial_penalty"}):
            refusals.setdefault("cv", f"{option} leaves nothing to tune")
        return refusals

    def check_memory(self, raw: Exog, settings: Settings, threads: int) -> None:
        n, p = raw.shape
        matrices = 2 + self._matrices_per_thread * threads
        copies = 3 if isinstance(raw, CompactMatrix) else 2
        require_memory(
            copies * n * p + NUMBERS_PER_ENTRY * min(n, p) ** 2 + matrices * (p + n) * p,
            f"method={self.name!r} on {n:,} rows and {p:,} predictors",
            "Use method='adjusted', which needs no p x p matrix.",
        )

    def wants_gram(self, n: int, p: int, screen: bool) -> bool:
        return True

    def tune_initial(
        self, design: Design, y: Floats, settings: Settings, workers: Workers
    ) -> InitialFit:
        assert settings.folds is not None
        solver = get_solver(settings.solver)
        folds = settings.folds[design.controls.rows]
        return fit_by_cv(solver, hold(design.initial.columns), y, folds, workers)


class Decorrelate(_Published):
    """The paper's Algorithm 1."""

    name = "decorrelate"
    defaults: ClassVar[Mapping[str, object]] = {"n_factors": "eigenvalue_ratio", "cv": _FOLDS}
    unusable: ClassVar[Mapping[str, str]] = {**_AS_PUBLISHED, **_NO_TRIM}

    def choose_transforms(self, settings: Settings, x: Predictors, df_null: int) -> Transforms:
        """Project the factors out for the correction. The initial lasso may use Trim instead."""
        assert settings.n_factors is not None
        spectrum = _decompose(x, settings, df_null)
        found = principal_factors(spectrum, settings.n_factors, df_null)
        return Transforms(
            gram=spectrum.gram,
            confounding=found,
            initial=found.transform if settings.rho is None else spectrum.trim(settings.rho),
            debiasing=found.transform,
            with_gram=True,
        )

    def correct(self, design: Design, z: NodewiseResiduals, support: Ints) -> Correction:
        """Take sigma / |z_j| as the standard error."""
        spread = z.zx / np.sqrt(z.zz)
        return Correction(z.zx, spread, published_df(design, support))


class DecorrelateTrim(Decorrelate):
    """Algorithm 1, with the initial lasso on the Trim transform."""

    name = "decorrelate_trim"
    defaults: ClassVar = {**Decorrelate.defaults, "rho": _RHO}
    unusable: ClassVar = _AS_PUBLISHED


class Standard(_Published):
    """The debiased lasso, which ignores confounding."""

    name = "standard"
    defaults: ClassVar[Mapping[str, object]] = {"cv": _FOLDS}
    unusable: ClassVar[Mapping[str, str]] = {**_NO_FACTORS, **_AS_PUBLISHED, **_NO_TRIM}

    def choose_transforms(self, settings: Settings, x: Predictors, df_null: int) -> Transforms:
        """Leave the design as it is for the correction. The initial lasso may use Trim."""
        spectrum = _decompose(x, settings, df_null)
        identity = spectrum.projection(0)
        removed = identity if settings.rho is None else spectrum.trim(settings.rho)
        return Transforms(
            gram=spectrum.gram,
            confounding=along_singular_vectors(spectrum, removed, None),
            initial=removed,
            debiasing=identity,
            with_gram=True,
        )

    def correct(self, design: Design, z: NodewiseResiduals, support: Ints) -> Correction:
        """Take the exact standard error, sigma |z_j| / z_j'x_j."""
        return Correction(z.zx, np.sqrt(z.zz), published_df(design, support))

    def reported_resid(self, initial_resid: Floats, debiasing_resid: Floats) -> Floats:
        """Pick the initial lasso's, since the correction's design is not transformed."""
        return initial_resid


class DoublyDebiased(Standard):
    """The doubly debiased lasso of Guo, Cevid and Buhlmann (2022)."""

    name = "doubly_debiased"
    defaults: ClassVar = {"cv": _FOLDS, "rho": _RHO}
    unusable: ClassVar = {
        **_NO_FACTORS,
        **_AS_PUBLISHED,
        "nodewise_penalty": "it tunes each column's penalty itself",
        "nodewise_constant": "it tunes each column's penalty itself",
    }
    _matrices_per_thread = 7

    def refusals(self, given: set[str]) -> dict[str, str]:
        """Accept ``cv`` beside any initial fit, since the node-wise lassos use it too."""
        return dict(self.unusable)

    def nodewise_residuals(
        self, design: Design, nodes: Ints, settings: Settings, workers: Workers
    ) -> NodewiseResiduals:
        """Trim the design afresh for each column."""
        return doubly_debiased_residuals(design, nodes, settings, workers)


METHODS: dict[str, Method] = {
    method.name: method
    for method in (Adjusted(), Decorrelate(), DecorrelateTrim(), DoublyDebiased(), Standard())
}
