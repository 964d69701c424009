"""The inverse of X'X, for tall designs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from confoundreg._util.arrays import inverse_root
from confoundreg._util.typing import Bools, Floats

# Rows for each column, of which fixed effects may take half. With four, least squares' errors are
# 15% above those of a fit that knew which columns matter.
_TALL = 4
_SINGULAR = 1e-13  # an eigenvalue: above rounding, and below that of a cubic in the calendar year
_TAKES_PART = 1e-5  # the share of a column's own direction that lies among the dependencies


def is_tall(nobs: int, free_rows: int, p: int) -> bool:
    """Say whether the rows are so many that least squares costs little precision."""
    return nobs >= _TALL * p and free_rows >= _TALL * p / 2


@dataclass(frozen=True)
class InverseGram:
    """A generalised inverse, ``root @ root.T``, for which ``X @ root`` is orthonormal.

    Attributes
    ----------
    identified : ndarray of bool
        The columns that are no combination of the others.
    """

    root: Floats
    identified: Bools

    @classmethod
    def of(cls, gram: Floats) -> "InverseGram":
        """Invert X'X."""
        size = np.sqrt(np.diag(gram))
        root = inverse_root(gram / size / size[:, None], _SINGULAR)
        identified = np.ones(len(gram), bool)
        if root.shape[1] < len(gram):
            # These columns are eigenvectors, each over the root of its eigenvalue.
            identified = (root**2 / (root**2).sum(axis=0)).sum(axis=1) > 1 - _TAKES_PART
        return cls(root / size[:, None], identified)

    @property
    def rank(self) -> int:
        """The rank of X."""
        return self.root.shape[1]

    @cached_property
    def matrix(self) -> Floats:
        """The inverse itself."""
        return self.root @ self.root.T
