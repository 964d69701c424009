"""The transform F, which removes or shrinks some directions among the rows."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats


@dataclass(frozen=True)
class Shrinkage:
    """The symmetric map F that multiplies each column of `basis` by its weight in `kept`.

    F whitens errors whose variance along a direction is v = 1 / kept^2 times the noise's, so least
    squares after it is generalised least squares. A weight of 1 changes nothing. A weight of 0 is a
    projection, and only that takes a dimension from the whitened errors.
    """

    basis: Floats
    kept: Floats

    @classmethod
    def identity(cls, n: int) -> "Shrinkage":
        """Return the map that leaves n rows as they are."""
        return cls(np.empty((n, 0)), np.empty(0))

    @classmethod
    def whitening(cls, effects: Floats) -> "Shrinkage":
        """Return F for errors with the covariance I + GG', where G is `effects`."""
        basis, values, _ = np.linalg.svd(effects, full_matrices=False)
        return cls(basis, 1 / np.sqrt(1 + values**2))

    def _scale(self, y: Floats, factors: Floats) -> Floats:
        return y - self.basis @ ((1 - factors) * (y.T @ self.basis)).T

    def apply(self, y: Floats) -> Floats:
        """Transform a vector, or the columns of a matrix."""
        return self._scale(y, self.kept)

    def undo(self, y: Floats) -> Floats:
        """Invert `apply`, except that what it projected out cannot come back."""
        if not self.kept.any():
            return y
        return self._scale(y, 1 / np.where(self.kept > 0, self.kept, 1))

    @property
    def removed(self) -> Floats:
        """The share of each direction's sum of squares that F takes away: 1 - 1 / v."""
        return 1 - self.kept**2

    @property
    def projected(self) -> Floats:
        """The directions with a weight of 0: the fixed effects of the mixed model."""
        return self.basis[:, self.kept == 0]

    @property
    def random_effects(self) -> Floats:
        """The other directions, each times sqrt(v - 1): the G of `whitening`."""
        soft = self.kept > 0
        return self.basis[:, soft] * (np.sqrt(self.removed[soft]) / self.kept[soft])

    @property
    def df(self) -> int:
        """The degrees of freedom that the whitened errors have lost."""
        return int(np.count_nonzero(self.kept == 0))

    @property
    def leverage(self) -> Floats:
        """The share of its variance that each whitened error has lost."""
        return (self.projected**2).sum(axis=1)

    def reweighted(self, directions: Floats) -> tuple["Shrinkage", Floats]:
        """Return F for the same effects, where other row weights turn `basis` to `directions`.

        Then the matrix that makes its basis of those directions.
        """
        acting = self.kept < 1
        basis, triangle = orthonormalise(directions[:, acting])
        # Each effect's ridge penalty, 1 / (v - 1), is the same under any row weights.
        root = (self.kept[acting] / np.sqrt(self.removed[acting]))[:, None] * triangle
        penalties, rotation = np.linalg.eigh(root.T @ root)
        penalties[: self.df] = 0
        kept = np.sqrt(np.abs(penalties) / (1 + penalties))
        return Shrinkage(basis @ rotation, kept), np.eye(len(acting))[
            :, acting
        ] @ triangle @ rotation


def orthonormalise(directions: Floats) -> tuple[Floats, Floats]:
    """Make the columns orthonormal, in order. Return them, and the triangle that does so."""
    basis, triangle = np.linalg.qr(directions)
    signs = np.sign(np.diag(triangle))
    return basis * signs, np.linalg.inv(triangle) * signs
