"""Partialling out the intercept, numeric controls and fixed effects."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from confoundreg._typing import Bools, Floats, Ints
from confoundreg.estimation.arrays import (
    chunks,
    indicators,
    inverse_root,
    lengths,
    subtract_product,
)
from confoundreg.exceptions import DataError
from confoundreg.memory import require_memory

_ROUNDING = 4 * np.finfo(float).eps
_ABSORBED = 1e-7  # share of a column's length; single-precision storage leaves less than this


@dataclass(frozen=True)
class ControlFit:
    """One set of least-squares coefficients for the controls."""

    constant: float
    slopes: Floats
    levels: tuple[Floats, ...]

    def predict(self, numeric: Floats, effects: tuple[Ints, ...]) -> Floats:
        """Evaluate the fit on new rows."""
        shifts = (values[codes] for values, codes in zip(self.levels, effects, strict=True))
        return sum(shifts, self.constant + numeric @ self.slopes)


class _FixedEffects:
    """Exact projection off several categorical variables, without dense dummies.

    The one with most levels is removed by group means. The others are solved from their normal
    equations after that, which also gives the exact rank.
    """

    def __init__(self, effects: tuple[Ints, ...]) -> None:
        self._sizes = [int(codes.max()) + 1 for codes in effects]
        self._largest = int(np.argmax(self._sizes))
        self._codes = effects[self._largest]
        self._counts = np.bincount(self._codes)
        self._means = indicators(self._codes)
        self._means.data /= self._counts.repeat(self._counts)
        others = [indicators(codes) for i, codes in enumerate(effects) if i != self._largest]
        blocks = others or [sparse.csr_array((0, len(self._codes)))]
        self._dummies = sparse.csr_array(sparse.vstack(blocks).T)
        self._shares = self._means @ self._dummies
        width = self._dummies.shape[1]
        require_memory(
            5 * width**2,
            f"Removing {width:,} fixed-effect levels beyond the largest set",
            "Use fewer or coarser categorical controls.",
        )
        between = self._shares.T @ self._shares.multiply(self._counts[:, None])
        gram = (self._dummies.T @ self._dummies - between).toarray()
        scale = np.sqrt(self._dummies.sum(axis=0))[:, None]
        self._root = inverse_root(gram / scale / scale.T) / scale
        self.rank = len(self._counts) + self._root.shape[1]

    def remove(self, x: Floats) -> tuple[Floats, Floats]:
        """Residualise in place; return the coefficients of the largest set and of the others."""
        means = self._means @ x
        x -= means[self._codes]
        rest = self._root @ (self._root.T @ (self._dummies.T @ x))
        if len(rest):
            shift = self._shares @ rest
            x -= self._dummies @ rest - shift[self._codes]
            means -= shift
        return means, rest

    def levels(self, y: Floats) -> tuple[Floats, ...]:
        means, rest = self.remove(y[:, None].copy())
        sizes = np.delete(self._sizes, self._largest)
        levels = np.split(rest[:, 0], np.cumsum(sizes))[:-1]
        levels.insert(self._largest, means[:, 0])
        return tuple(levels)

    def leverage(self) -> Floats:
        leverage = 1 / self._counts[self._codes]
        for rows in chunks(len(leverage), self._root.shape[1]):
            basis = (self._dummies[rows] - self._shares[self._codes[rows]]) @ self._root
            leverage[rows] += (basis**2).sum(axis=1)
        return leverage


class Controls:
    """The projection off everything that is partialled out.

    Attributes
    ----------
    rows : ndarray
        The positions of the rows that the lassos see.
    rank : int
        The dimension removed, the intercept included.
    """

    def __init__(self, numeric: Floats, effects: tuple[Ints, ...], intercept: bool) -> None:
        self.intercept = intercept
        self.rows = np.arange(len(numeric))
        self._centred = intercept or bool(effects)
        self._effects = _FixedEffects(effects) if effects else None
        self._numeric = numeric
        self._basis = np.empty((len(numeric), 0))
        x, size, noise, _ = self._residualize(numeric)
        useful = size > noise
        left, values, right = np.linalg.svd(x[:, useful] / size[useful], full_matrices=False)
        # Polynomials in a year are nearly collinear, yet each must be removed.
        keep = values > 1e-11 + 10 * _ROUNDING * np.max(
            lengths(numeric)[useful] / size[useful], initial=0
        )
        self._basis = left[:, keep]
        self._to_slopes = np.zeros((numeric.shape[1], keep.sum()))
        self._to_slopes[useful] = right[keep].T / values[keep] / size[useful, None]
        self.rank = int(keep.sum()) + (self._effects.rank if self._effects else int(intercept))

    @property
    def nobs(self) -> int:
        """The number of rows that the lassos see."""
        return len(self.rows)

    def restore(self, resid: Floats) -> Floats:
        """Put residuals back on the user's rows, in the user's units."""
        return resid

    def _residualize(self, raw: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        n, p = raw.shape
        # Shifting by a value of the column itself first keeps a large offset from costing digits.
        offset = raw[0] if self._centred else np.zeros(p)
        x = np.subtract(raw, offset, order="F" if p > n else "K")
        if self._centred:
            x -= np.full(n, 1 / n) @ x
        spread = size = lengths(x)
        if not np.isfinite(spread).all():
            raise DataError("Some values are too large to square (about 1e150). Rescale them.")
        if self._effects or self._basis.size:
            if self._effects:
                for block in chunks(p, n):
                    self._effects.remove(x[:, block])
            subtract_product(x, self._basis, self._basis.T @ x)
            size = lengths(x)
        noise = _ROUNDING * np.sqrt(n) * np.abs(offset) + _ABSORBED * spread
        return x, size, noise, spread

    def residualize(self, raw: Floats) -> tuple[Floats, Floats, Bools, Bools]:
        """Return new residual columns, their lengths, and which were constant or absorbed."""
        x, size, noise, spread = self._residualize(raw)
        return x, size, spread <= noise, size <= noise

    def fit(self, y: Floats) -> ControlFit:
        """Regress `y` on the controls."""
        centred = y - y.mean() if self._centred else y
        slopes = self._to_slopes @ (self._basis.T @ centred)
        rest = y - self._numeric @ slopes
        constant = float(rest.mean()) if self._centred else 0.0
        levels = self._effects.levels(rest - constant) if self._effects else ()
        return ControlFit(constant, slopes, levels)

    def leverage(self) -> Floats:
        """Return the diagonal of the hat matrix."""
        base = self._effects.leverage() if self._effects else self.intercept / len(self._basis)
        return base + (self._basis**2).sum(axis=1)
