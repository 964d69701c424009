"""How the factor step reads the predictors, so that they need never be held as float64."""

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from confoundreg._util.typing import Bools, Floats
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.linalg.arrays import gram_matrix, lengths, subtract_product
from confoundreg.linalg.columns import Columns, HeldColumns, HeldMatrix, Matrix
from confoundreg.linalg.compact import Exog

PANEL_CELLS = 2**22  # how much of a compact design is held as float64 at once


class Predictors(Matrix, Protocol):
    """Columns with the controls partialled out. A step that makes new ones may use these up."""

    @property
    def lengths(self) -> Floats:
        """The length of each column."""

    def row_products(self, vectors: Floats, single: bool, used: Bools | None = None) -> Floats:
        """Return ``vectors @ X @ X'``, each with its own columns `used`. `single` may do."""

    def smaller_gram(self) -> Floats:
        """Return X'X if p <= n, and XX' otherwise."""

    def condensed(self) -> Floats:
        """Return a matrix that has the same singular values and left singular vectors."""

    def select(self, keep: Bools, divisors: Floats) -> "Predictors":
        """Keep some columns, and divide each of those by a number."""

    def copy(self) -> "Predictors":
        """Return predictors that can be used up without harm to these."""

    def shrink(self, transform: Shrinkage) -> "Shrunk":
        """Apply a transform to every column."""

    def as_columns(self, gram: Floats | None) -> Columns:
        """Hand columns of unit length to the lassos."""


@dataclass(frozen=True)
class Shrunk:
    """Transformed predictors, their lengths, and ``basis' X`` from before the transform."""

    predictors: Predictors
    lengths: Floats
    coordinates: Floats


@dataclass(frozen=True)
class Partialled:
    """What the controls leave of the predictors, its lengths, and where that is nothing."""

    predictors: Predictors
    lengths: Floats
    constant: Bools
    absorbed: Bools


class HeldPredictors(HeldMatrix):
    """`Predictors` that are held as an array, which each step overwrites."""

    @property
    def lengths(self) -> Floats:
        """The length of each column."""
        return lengths(self.x)

    def row_products(self, vectors: Floats, single: bool, used: Bools | None = None) -> Floats:
        """Return ``vectors @ X @ X'``."""
        return (vectors @ self.x * (used is None or used)) @ self.x.T

    def smaller_gram(self) -> Floats:
        """Return X'X if p <= n, and XX' otherwise."""
        n, p = self.shape
        return gram_matrix(self.x if p <= n else self.x.T)

    def condensed(self) -> Floats:
        """Return the array itself."""
        return self.x

    def select(self, keep: Bools, divisors: Floats) -> "HeldPredictors":
        """Keep some columns, and divide each of those by a number."""
        x = self.x if keep.all() else self.x[:, keep]
        x /= divisors
        return HeldPredictors(x)

    def copy(self) -> "HeldPredictors":
        """Copy the array."""
        return HeldPredictors(self.x.copy("K"))

    def shrink(self, transform: Shrinkage) -> Shrunk:
        """Apply a transform to every column."""
        coordinates = transform.basis.T @ self.x
        subtract_product(self.x, transform.basis * (1 - transform.kept), coordinates)
        return Shrunk(HeldPredictors(self.x), lengths(self.x), coordinates)

    def as_columns(self, gram: Floats | None) -> HeldColumns:
        """Hand the array to the lassos."""
        return HeldColumns(self.x, gram)


def as_predictors(columns: Columns) -> Predictors:
    """Take the lassos' columns back for another transform, which will leave them as they are."""
    if isinstance(columns, HeldColumns):
        return HeldPredictors(columns.x).copy()
    return cast(Predictors, columns)  # columns that are read in blocks are both


def partial_out_held(raw: Exog, controls: Controls) -> Partialled:
    """Remove the intercept and the controls from the user's predictors."""
    x, size, constant, absorbed = controls.residualize(np.asarray(raw, float))
    return Partialled(HeldPredictors(x), size, constant, absorbed)
