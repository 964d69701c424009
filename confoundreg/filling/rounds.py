"""Refitting the controls and a model of the columns in turn, until the filled cells settle."""

from typing import Protocol

import numpy as np

from confoundreg._util.arrays import gram_matrix, lengths
from confoundreg._util.typing import Bools, Floats
from confoundreg.estimation.controls.projection import ControlFit, Controls
from confoundreg.estimation.factors.count import choose_factors

# The change in a column, as a share of its length. benchmarks/missing.py gives the same rates
# with a tenth of it.
_TOLERANCE = 3e-3
# A round leaves a column's missing share of the way to go, so this serves up to 90% missing.
_MAX_ROUNDS = 40
_ABOVE_NOISE = 1.05  # times the largest singular value that independent columns tend to


class Model(Protocol):
    """A model of columns that the controls have been removed from."""

    def step(self, x: Floats, holes: Bools) -> Floats:
        """Learn from columns as filled so far, and return them with the holes filled again."""


class Sample:
    """The part of the data from which a model is learnt, held as an array.

    Parameters
    ----------
    resid : ndarray
        What the controls leave of each column, with 0 in the holes.
    holes : ndarray of bool
    controls : Controls
    wanted : ndarray of bool
        The columns that may take part.

    Attributes
    ----------
    columns : ndarray
        The positions of those that do, since they vary in these rows.
    scales : ndarray
        The spread of each of those.
    """

    def __init__(self, resid: Floats, holes: Bools, controls: Controls, wanted: Bools) -> None:
        _, size, _, absorbed = controls.residualize(resid)
        self.columns = np.flatnonzero(wanted & ~absorbed)
        self.free_rows = controls.nobs - controls.rank
        self._controls = controls
        self._holes = holes[:, self.columns]
        observed = 1 - self._holes.mean(axis=0)
        self.scales = size[self.columns] / np.sqrt(observed * self.free_rows)
        self._x = resid[:, self.columns] / self.scales

    def components(self) -> tuple[Floats, Floats]:
        """Give the left and right singular vectors of the factors that stand out from noise."""
        x = self._controls.residualize(self._x)[0]
        n, p = x.shape
        if not p:
            return np.empty((n, 0)), np.empty((0, 0))
        tall = x if p <= n else x.T
        squares, vectors = np.linalg.eigh(gram_matrix(tall))
        values = np.sqrt(np.maximum(squares[::-1], 0))
        # Singular values from a Gram matrix have half of float64's digits.
        rank = int(np.sum(values > 1e-7 * values[0]))
        most = choose_factors("auto", values, rank, self.free_rows, n, p).count
        # A fit removes spare factors to be safe, but they would fill the holes with noise.
        noise = np.sum(values[most:] ** 2) / ((self.free_rows - most) * (p - most))
        edge = np.sqrt(noise) * (np.sqrt(self.free_rows) + np.sqrt(p))
        count = int(np.sum(values[:most] > _ABOVE_NOISE * edge))
        short = vectors[:, ::-1][:, :count]
        long = tall @ short / values[:count]
        return (long, short) if p <= n else (short, long)

    def settle(self, model: Model) -> ControlFit:
        """Fit the model, and return what the filled cells add to the controls' coefficients."""
        controls = self._controls
        for _ in range(_MAX_ROUNDS if len(self.columns) else 0):
            resid = controls.residualize(self._x)[0]
            change = model.step(resid, self._holes) - resid
            self._x += controls.restore(change)
            if lengths(change).max() < _TOLERANCE * np.sqrt(self.free_rows):
                break
        return controls.fit(self._x * self.scales)
