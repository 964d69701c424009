"""A change to the scale of each statistic, which makes its p-value one that is known otherwise."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.inference.tails.saddlepoint import interpolate

_LATEST = 0.9  # share of the observed size from which the scale bends, at the latest
_LEAST = 1e-3  # keeps the map invertible


@dataclass(frozen=True)
class Bend:
    """For each statistic, a rising map that takes its `observed` size to its `target`.

    The map is the identity for smaller sizes, the further the less it has to change. So the
    interval of a strong effect stays as it is, and every interval agrees with its test.
    """

    observed: Floats
    target: Floats

    @classmethod
    def through(cls, observed: Floats, target: Floats) -> "Bend":
        """Make the maps. One whose target is NaN is the identity."""
        known = np.isfinite(target) & (observed > _LEAST)
        return cls(np.where(known, observed, 1.0), np.where(known, np.maximum(target, _LEAST), 1.0))

    def __getitem__(self, which: Ints) -> "Bend":
        return Bend(self.observed[which], self.target[which])

    def _knots(self) -> tuple[Floats, Floats]:
        knee = np.minimum(self.target**2 / self.observed, _LATEST * self.observed)
        start = [np.zeros(len(knee)), knee]
        return np.column_stack([*start, self.observed]), np.column_stack([*start, self.target])

    def apply(self, sizes: Floats) -> Floats:
        """Map one size for each statistic."""
        return interpolate(sizes[:, None], *self._knots())[:, 0]

    def invert(self, sizes: Floats) -> Floats:
        """Undo `apply`."""
        before, after = self._knots()
        return interpolate(sizes[:, None], after, before)[:, 0]
