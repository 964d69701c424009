"""Weighting the rows, and partialling out the intercept, numeric controls and fixed effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.deconfound.fixed_effects import FixedEffects, KeptRows, is_nested
from confoundreg.exceptions import DataError
from confoundreg.linalg.arrays import indicators, lengths, subtract_product

_ROUNDING = 4 * np.finfo(float).eps  # the relative error of a few operations
ABSORBED = 1e-7  # share of a column's length; single-precision storage leaves less than this
_MOST_SPANNED = 64  # levels; with more, sums within levels are faster than a product with a basis


@dataclass(frozen=True)
class ControlFit:
    """One set of least-squares coefficients for the controls, with a last axis if of columns."""

    constant: float | Floats
    slopes: Floats
    levels: tuple[Floats, ...]

    def predict(self, numeric: Floats, effects: tuple[Ints, ...]) -> Floats:
        """Evaluate the fit on new rows."""
        shifts = (values[codes] for values, codes in zip(self.levels, effects, strict=True))
        return sum(shifts, self.constant + numeric @ self.slopes)


class Controls:
    """The map from the user's rows to those that the lassos see.

    It leaves out singletons, multiplies each row by the square root of its weight, and projects
    off everything that is partialled out. What follows it is unweighted least squares.

    Parameters
    ----------
    numeric : ndarray
        The numeric controls, n x k.
    effects : tuple of ndarray
        The codes of each set of fixed effects.
    intercept : bool
        Whether to remove a constant.
    weights : ndarray, optional
        Positive, and inversely proportional to the rows' variances, as in statsmodels' WLS.
    drop_singletons : bool
        Whether to leave out the rows that are alone in a level. They are fitted exactly, so they
        say nothing, but they would count as rows and as clusters.

    Attributes
    ----------
    kept : KeptRows
        The rows that the lassos see.
    rows : ndarray
        Their positions.
    weights : ndarray
        The weights of those rows; all 1 if none were given.
    effects : tuple of ndarray
        The fixed effects on those rows, numbered afresh.
    rank : int
        The dimension removed from those rows, the intercept included.
    n_singletons : int
        The number of rows left out.
    """

    def __init__(
        self,
        numeric: Floats,
        effects: tuple[Ints, ...],
        intercept: bool,
        weights: Floats | None = None,
        drop_singletons: bool = True,
    ) -> None:
        self.intercept = intercept
        self.drop_singletons = drop_singletons
        self.kept = KeptRows(effects, len(numeric), drop_singletons)
        self.rows = self.kept.rows
        self.effects = self.kept.effects
        self.n_singletons = self.kept.n_singletons
        self._numeric = numeric
        self._weighted = weights is not None
        self.weights = np.ones(self.nobs) if weights is None else weights[self.rows]
        self._root = np.sqrt(self.weights)
        self._shares = self.weights / self.weights.sum()
        self._centred = intercept or bool(effects)
        self._projection = FixedEffects(self.effects, self._root) if effects else None
        self._nested_ranks: dict[bytes, int] = {}

        self._basis = np.empty((self.nobs, 0))
        x, size, noise, _ = self._residualize(numeric)
        useful = size > noise
        left, values, right = np.linalg.svd(x[:, useful] / size[useful], full_matrices=False)
        # Polynomials in a year are nearly collinear, yet each must be removed.
        before = lengths(numeric[self.rows] * self._root[:, None])
        keep = values > 1e-11 + 10 * _ROUNDING * np.max(before[useful] / size[useful], initial=0)
        self._basis = left[:, keep]
        self._to_slopes = np.zeros((numeric.shape[1], keep.sum()))
        self._to_slopes[useful] = right[keep].T / values[keep] / size[useful, None]
        categorical = self._projection.rank if self._projection else int(intercept)
        self.rank = int(keep.sum()) + categorical

    @property
    def nobs(self) -> int:
        """The number of rows that the lassos see."""
        return len(self.rows)

    @cached_property
    def span(self) -> Floats | None:
        """An orthonormal basis of all that is removed from `weigh`'s rows, if it is small."""
        if sum(codes.max() + 1 for codes in self.effects) > _MOST_SPANNED:
            return None
        dummies = [indicators(codes).toarray() for codes in self.effects]
        weighted = np.vstack([np.ones(self.nobs), *dummies]) * self._root
        left = np.linalg.svd(weighted.T, full_matrices=False)[0]
        return np.hstack([left[:, : self.rank - self._basis.shape[1]], self._basis])

    def weigh(self, x: Floats) -> Floats:
        """Leave out the singletons and weight the other rows. It may overwrite the columns `x`."""
        if self.n_singletons:
            x = x[self.rows]
        if self._weighted:
            x *= self._root[:, None]
        return x

    def _project(self, x: Floats) -> None:
        """Remove the fixed effects and the numeric controls from weighted, centred columns."""
        if self._projection:
            self._projection.remove(x)
        subtract_product(x, self._basis, self._basis.T @ x)

    def _residualize(self, raw: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        if self.n_singletons:
            raw = raw[self.rows]
        n, p = raw.shape
        # Shifting by a value of the column itself first keeps a large offset from costing digits.
        offset = raw[0].astype(float) if self._centred else np.zeros(p)
        x = np.subtract(raw, offset, order="F" if p > n else "K")
        if self._centred:
            x -= self._shares @ x
        if self._weighted:
            x *= self._root[:, None]
        spread = size = lengths(x)
        if not np.isfinite(spread).all():
            raise DataError("Some values are too large to square (about 1e150). Rescale them.")
        if self._projection or self._basis.size:
            self._project(x)
            size = lengths(x)
        noise = _ROUNDING * np.sqrt(self.weights.sum()) * np.abs(offset) + ABSORBED * spread
        return x, size, noise, spread

    def residualize(self, raw: Floats) -> tuple[Floats, Floats, Bools, Bools]:
        """Return new residual columns, their lengths, and which were constant or absorbed.

        `raw` has all the user's rows. The residuals are on `rows`, times the roots of `weights`.
        """
        x, size, noise, spread = self._residualize(raw)
        constant = spread <= noise
        if self.n_singletons:
            # A column that varies among the singletons alone is absorbed, but is no constant.
            singletons = np.delete(raw[:, constant], self.rows, axis=0)
            constant[constant] = np.isclose(singletons, raw[self.rows[0], constant]).all(axis=0)
        return x, size, constant, size <= noise

    def restore(self, resid: Floats) -> Floats:
        """Put a vector or columns back on the user's rows and units, with 0 for singletons."""
        restored = np.zeros((len(self._numeric), *resid.shape[1:]))
        restored[self.rows] = (resid.T / self._root).T
        return restored

    def pull_back(self, vectors: Floats) -> Floats:
        """Return the rows u for which ``u @ raw`` is ``vectors @ residualize(raw)[0]``."""
        x = np.array(np.atleast_2d(vectors).T, float)
        self._project(x)
        x *= self._root[:, None]
        if self._centred:
            x -= np.outer(self._shares, x.sum(axis=0))
        pulled = np.zeros((x.shape[1], len(self._numeric)))
        pulled[:, self.rows] = x.T
        return pulled.reshape(*vectors.shape[:-1], len(self._numeric))

    def fit(self, y: Floats) -> ControlFit:
        """Regress a vector or columns, on all the user's rows, on the controls."""
        rows = self.rows
        centred = y[rows] - self._shares @ y[rows] if self._centred else y[rows]
        slopes = self._to_slopes @ (self._basis.T @ (self._root * centred.T).T)
        rest = y - self._numeric @ slopes
        constant = self._shares @ rest[rows] if self._centred else 0.0
        rest -= constant
        weighted = (self._root * rest[rows].T).T
        levels = self._projection.levels(weighted) if self._projection else []
        return ControlFit(constant, slopes, self.kept.all_levels(levels, rest))

    def noise_ratio(self, resid: Floats) -> float:
        """Return the noise variance that a typical column meets, over the residuals' mean square.

        A column lies mostly in the rows of large weight. The ratio is about 1 for precision
        weights, and can be far from it for sampling weights.
        """
        return float(self.nobs * (self._shares @ resid**2) / (resid @ resid))

    def coefficient_rows(self) -> tuple[Floats, Bools]:
        """Return the rows that turn a weighted response into `fit`'s constant and slopes.

        Then mark the coefficients that are identified. Fixed effects absorb the constant.
        """
        slopes = self._to_slopes @ self._basis.T
        numeric = self._numeric[self.rows]
        constant = self._shares / self._root - self._shares @ numeric @ slopes
        rows = np.vstack([constant, slopes])
        # A coefficient is identified if the fit of its own column gives it 1.
        columns = np.column_stack([np.ones(self.nobs), numeric]) * self._root[:, None]
        identified = np.isclose(np.einsum("ij,ji->i", rows, columns), 1, atol=1e-4)
        identified[0] = self.intercept and not self.effects
        return rows, identified

    @cached_property
    def _leverage(self) -> Floats:
        base = self._projection.leverage() if self._projection else self.intercept * self._shares
        return base + (self._basis**2).sum(axis=1)

    def leverage(self) -> Floats:
        """Return the diagonal of the hat matrix, on `rows`."""
        return self._leverage

    def nested_rank(self, clusterings: list[Ints]) -> int:
        """Return how much of `rank`, beyond a constant, is spent within single clusters.

        That is fixed effects whose levels each lie in one cluster, and numeric controls that are
        0 outside one cluster, such as a firm's own trend. Each clustering has codes for `rows`.
        """
        key = b"".join(groups.tobytes() for groups in clusterings)
        if key not in self._nested_ranks:
            self._nested_ranks[key] = self._find_nested_rank(clusterings)
        return self._nested_ranks[key]

    def _find_nested_rank(self, clusterings: list[Ints]) -> int:
        numeric = self._numeric[self.rows]
        effects = tuple(
            codes
            for codes in self.effects
            if any(is_nested(codes, groups) for groups in clusterings)
        )
        local = [
            any(len(np.unique(groups[column != 0])) == 1 for groups in clusterings)
            for column in numeric.T
        ]
        if len(effects) == len(self.effects) and all(local):
            return self.rank - self._centred
        nested = Controls(numeric[:, local], effects, self._centred, drop_singletons=False)
        return nested.rank - self._centred
