"""From an initial fit and the scores to debiased estimates, on the unit-length scale."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.arrays import inverse_root
from confoundreg.estimation.design import Design
from confoundreg.estimation.scores import Scores
from confoundreg.lasso.problem import Columns

_INSEPARABLE = 1e-8


@dataclass(frozen=True)
class Correction:
    """How a method divides and scales z_j'r.

    Attributes
    ----------
    slope : ndarray
        The divisor of z_j'r; 0 where the data cannot separate column j from the selected ones.
    spread : ndarray
        The standard deviation of z_j'r for noise of variance 1.
    df_resid : float
        The divisor of the residual sum of squares in the noise variance.
    """

    slope: Floats
    spread: Floats
    df_resid: float


def _coordinates(columns: Columns, support: Ints) -> tuple[Floats, Floats]:
    """Return R such that ``Q = X_S R`` is an orthonormal basis of the selected columns, and X'Q."""
    if columns.gram is None:
        selected = columns.x[:, support]
        root = inverse_root(selected.T @ selected)
        return root, columns.x.T @ (selected @ root)
    products = columns.gram[support]
    root = inverse_root(products[:, support])
    return root, products.T @ root


def correct_adjusted(design: Design, scores: Scores, support: Ints) -> Correction:
    """Use a_j = z_j'(I - P) x_j, where P projects on the selected columns other than j."""
    root, xq = _coordinates(scores.columns, support)
    zq = scores.combine(xq)
    slope = scores.zx - np.einsum("ij,ij->i", zq, scores.own(xq))

    # Taking j out of P adds back the part of x_j that the other selected columns do not span.
    _, tested, slot = np.intersect1d(scores.nodes, support, return_indices=True)
    own = root[slot]
    alone = np.einsum("ij,ij->i", own, xq[support[slot]]) > 1 - 1e-6
    added, inverse = np.einsum("ij,ij->i", zq[tested], own), np.einsum("ij,ij->i", own, own)
    slope[tested] = np.divide(added, inverse, out=np.zeros(len(slot)), where=alone)
    slope[np.abs(slope) < _INSEPARABLE] = 0

    df_resid = design.free_rows - root.shape[1]
    spread = (scores.zz * scores.zx) ** 0.25 * np.sqrt(df_resid / design.free_rows)
    return Correction(slope, spread, df_resid)


def correct_as_published(design: Design, scores: Scores, support: Ints) -> Correction:
    """Use z_j'x_j, and the noise divisor |(I - P_S) F|^2 of the paper's supplement."""
    columns, transform = design.initial.columns, design.initial.transform
    selected = columns.x[:, support]
    root = inverse_root(selected.T @ selected)
    inside = ((transform.basis.T @ selected @ root) ** 2).sum(axis=1)
    # The paper does not deduct the intercept.
    rows = len(selected) - design.controls.rank + design.controls.intercept
    df_resid = rows - root.shape[1] - float((1 - transform.kept**2) @ (1 - inside))
    # Algorithm 1 takes sigma / |z_j| as the standard error; the other two, the exact one.
    spread = scores.zx / np.sqrt(scores.zz) if design.choice else np.sqrt(scores.zz)
    return Correction(scores.zx, spread, df_resid)
