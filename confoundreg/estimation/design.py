"""From raw columns to the transformed designs that the lassos see. No response is involved."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.arrays import gram_matrix, lengths, subtract_product
from confoundreg.estimation.controls import Controls
from confoundreg.estimation.copies import find_copies
from confoundreg.estimation.factors import (
    MAX_SEARCHED,
    FactorChoice,
    choose_factors,
    reweight_factors,
)
from confoundreg.estimation.settings import Settings
from confoundreg.estimation.spectrum import Shrinkage, Spectrum, trim_count
from confoundreg.exceptions import DataError
from confoundreg.lasso.problem import Columns
from confoundreg.memory import require_memory

USABLE, CONSTANT, IN_CONTROLS, COPY, IN_FACTORS = range(5)
MAX_GRAM = 2000  # wider designs go without a p x p matrix where the method allows
_MIN_FREE_ROWS = 4


@dataclass(frozen=True)
class Transformed:
    """The usable columns after a transform: at unit length, and their lengths in user units."""

    transform: Shrinkage
    columns: Columns
    lengths: Floats


@dataclass(frozen=True)
class Design:
    """Everything that follows from the predictors before any lasso is run.

    Attributes
    ----------
    status, first, multiple : ndarray
        For every column: `USABLE` or why not, its first copy, and its multiple of that copy.
    initial, debiasing : Transformed
        The designs of the initial lasso and of the correction; often the same object.
    confounding : Shrinkage
        The transform whose removed part counts as confounding in predictions.
    loadings, weights : ndarray
        For every column x: ``x @ confounding.basis``, and the weights that make that basis.
    dominant : ndarray
        Columns that make up most of a factor by themselves.
    units : ndarray
        What each usable column was divided by before the decomposition.
    spectrum : Spectrum or None
        The decomposition, kept only for the method that needs it again.
    """

    raw: Floats
    controls: Controls
    status: Ints
    first: Ints
    multiple: Floats
    singular_values: Floats
    choice: FactorChoice | None
    initial: Transformed
    debiasing: Transformed
    confounding: Shrinkage
    loadings: Floats
    weights: Floats
    dominant: Ints
    units: Floats
    spectrum: Spectrum | None

    @property
    def usable(self) -> Ints:
        """Positions of the columns that enter the lassos."""
        return np.flatnonzero(self.status == USABLE)

    @property
    def free_rows(self) -> int:
        """The dimension left after the controls and the factors."""
        return len(self.raw) - self.controls.rank - (self.choice.count if self.choice else 0)


def check_memory(n: int, p: int, settings: Settings, threads: int) -> None:
    """Refuse a fit that cannot finish."""
    job = f"method={settings.method!r} on {n:,} rows and {p:,} predictors"
    numbers = 2 * n * p + 5 * min(n, p) ** 2
    alternative = "Use fewer rows or predictors, or a larger machine."
    if settings.traits.from_paper:
        per_thread = 7 if settings.method == "doubly_debiased" else 3
        numbers += (2 + per_thread * threads) * (p + n) * p
        alternative = "Use method='adjusted', which needs no p x p matrix."
    require_memory(numbers, job, alternative)


def _screen(raw: Floats, controls: Controls) -> tuple[Floats, Floats, Ints, Ints, Floats]:
    x, size, constant, absorbed = controls.residualize(raw)
    first, multiple = find_copies(x, size, np.flatnonzero(~absorbed))
    copy = first != np.arange(len(first))
    status = np.select([constant, absorbed, copy], [CONSTANT, IN_CONTROLS, COPY], USABLE)
    usable = status == USABLE
    if not usable.any():
        raise DataError("No predictor can be tested: all are constant or absorbed by the controls.")
    return x if usable.all() else x[:, usable], size[usable], status, first, multiple


def _shrink(x: Floats, transform: Shrinkage) -> tuple[Floats, Floats]:
    """Transform `x` in place; return the new lengths, and the old coordinates in the basis."""
    coordinates = transform.basis.T @ x
    subtract_product(x, transform.basis * (1 - transform.kept), coordinates)
    return lengths(x), coordinates


def normalise(
    x: Floats,
    size: Floats,
    gram: Floats | None,
    along: Floats,
    kept: Floats,
    with_gram: bool = True,
) -> Columns:
    """Scale transformed columns in place.

    Their Gram matrix and coordinates from before the transform save computing another Gram matrix,
    unless the transform left so little that the subtraction would lose digits.
    """
    x /= size
    if gram is None or np.any(size**2 < 1e-3 * np.diag(gram)):
        return Columns(x, gram_matrix(x) if with_gram else None)
    inverse = 1 / size
    scaled = gram * inverse
    scaled *= inverse[:, None]
    removed = along * inverse * np.sqrt(1 - kept**2)[:, None]
    scaled -= gram_matrix(removed)
    return Columns(x, scaled)


def _confounding(
    spectrum: Spectrum, choice: FactorChoice | None, settings: Settings
) -> tuple[Shrinkage, Floats]:
    """Return the transform that removes the confounding, and the weights that make its basis."""
    reweight = settings.standardize and not settings.traits.from_paper
    if choice and reweight and choice.decisive and choice.count >= choice.eigenvalue_ratio:
        basis, weights = reweight_factors(spectrum, choice.count, choice.eigenvalue_ratio)
        return Shrinkage(basis, np.zeros(choice.count)), weights
    if choice is None and settings.rho:
        transform = spectrum.trim(settings.rho)
    else:
        transform = spectrum.projection(choice.count if choice else 0)
    return transform, spectrum.x.T @ transform.basis / spectrum.values[: len(transform.kept)] ** 2


def _wants_gram(n: int, p: int, settings: Settings) -> bool:
    return settings.traits.from_paper or p <= max(n, MAX_GRAM)


def prepare_design(raw: Floats, controls: Controls, settings: Settings) -> Design:
    """Partial out, screen, scale, find the factors and transform."""
    n = len(raw)
    free_rows = n - controls.rank
    if free_rows < _MIN_FREE_ROWS:
        raise DataError(
            f"Too few rows: the intercept and controls use {controls.rank} of the {n}, and at "
            f"least {_MIN_FREE_ROWS} must be left."
        )
    x, size, status, first, multiple = _screen(raw, controls)
    p = x.shape[1]
    units = size / np.sqrt(n) if settings.standardize else np.ones(p)
    if settings.standardize:
        x /= units

    given = settings.n_factors if isinstance(settings.n_factors, int) else 0
    trimmed = trim_count(settings.rho or 0, n, p)
    spectrum = Spectrum(x, min(max(MAX_SEARCHED, given, trimmed) + 1, free_rows))
    choice = None
    if settings.n_factors is not None:
        choice = choose_factors(settings.n_factors, spectrum.values, spectrum.rank, free_rows, n, p)
    confounding, mixing = _confounding(spectrum, choice, settings)
    doubly = settings.method == "doubly_debiased"
    transforms = [confounding]
    if settings.rho:
        transforms = [
            spectrum.trim(settings.rho),
            spectrum.projection(0) if doubly else confounding,
        ]
    # The last transform works in place, unless the columns are needed again for F_j.
    arrays = [x if t is transforms[-1] and not doubly else x.copy("K") for t in transforms]
    shrunk = [_shrink(array, t) for array, t in zip(arrays, transforms, strict=True)]

    usable = np.flatnonzero(status == USABLE)
    coordinates = shrunk[0 if doubly else -1][1].T
    loadings, weights = np.zeros((2, len(status), len(confounding.kept)))
    loadings[usable], weights[usable] = coordinates * units[:, None], mixing / units[:, None]
    loadings = loadings[first] * multiple[:, None]
    dominant = usable[np.any(coordinates * mixing > 0.5, axis=1)] if choice else usable[:0]

    left = shrunk[-1][0] * units > 1e-7 * size
    status[usable[~left]] = IN_FACTORS
    keep = slice(None) if left.all() else left
    gram = None if spectrum.gram is None else spectrum.gram[keep][:, keep]
    designs = []
    for t, array, (length, along) in zip(transforms, arrays, shrunk, strict=True):
        with_gram = _wants_gram(n, p, settings)
        columns = normalise(array[:, keep], length[keep], gram, along[:, keep], t.kept, with_gram)
        designs.append(Transformed(t, columns, (length * units)[keep]))
    return Design(
        raw,
        controls,
        status,
        first,
        multiple,
        spectrum.values,
        choice,
        designs[0],
        designs[-1],
        confounding,
        loadings,
        weights,
        dominant,
        units[keep],
        spectrum if doubly else None,
    )


def apply_again(
    raw: Floats, controls: Controls, status: Ints, transform: Shrinkage, settings: Settings
) -> Transformed:
    """Rebuild a design's columns from the choices that a saved fit made."""
    x = controls.residualize(raw[:, status == USABLE])[0]
    size = _shrink(x, transform)[0]
    x /= size
    return Transformed(
        transform,
        Columns(x, gram_matrix(x) if _wants_gram(len(x), len(size), settings) else None),
        size,
    )
