"""The linear maps that remove or shrink some directions among the rows."""

from dataclasses import dataclass

from confoundreg._util.typing import Floats


@dataclass(frozen=True)
class Shrinkage:
    """The symmetric map that multiplies each column of `basis` by its entry of `kept`."""

    basis: Floats
    kept: Floats

    def apply(self, y: Floats) -> Floats:
        """Transform a vector, or the columns of a matrix."""
        return y - self.basis @ ((1 - self.kept) * (y.T @ self.basis)).T
