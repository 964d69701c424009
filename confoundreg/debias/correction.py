"""The divisor a_j of each correction, and the spread of z_j'r, for unit-length columns."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.nodewise.residuals import NodewiseResiduals
from confoundreg.deconfound.design import Design
from confoundreg.linalg.arrays import inverse_root

_INSEPARABLE = 1e-8  # a divisor this small has lost half its digits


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
    inflation : ndarray or float
        What a robust variance of z_j'r is multiplied by.
    """

    slope: Floats
    spread: Floats
    df_resid: float
    inflation: Floats | float = 1.0


def _coordinates(
    nodewise: NodewiseResiduals, support: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return R such that ``Q = X_S R`` is an orthonormal basis of the selected columns.

    Then, for the tested columns, the products with Q of: each column, the part of it that its
    close neighbours explain, and its node-wise residual.
    """
    columns = nodewise.columns
    if columns.gram is not None:
        products = columns.gram[support]
        root = inverse_root(np.take(products, support, axis=1))
        xq = products.T @ root
        return root, nodewise.own(xq), nodewise.close @ xq, nodewise.combine(xq)
    selected = columns.take(support)
    root = inverse_root(selected @ selected.T)
    basis = root.T @ selected
    if not nodewise.few:
        xq = columns.products(basis).T
        return root, nodewise.own(xq), nodewise.close @ xq, nodewise.combine(xq)
    xq, close_q, zq = np.empty((3, len(nodewise.nodes), len(basis)))
    for block, vectors in nodewise.blocks():
        xq[block] = columns.take(nodewise.nodes[block]) @ basis.T
        close_q[block] = columns.combine(nodewise.close[block]) @ basis.T
        zq[block] = vectors @ basis.T
    return root, xq, close_q, zq


def correct_adjusted(design: Design, nodewise: NodewiseResiduals, support: Ints) -> Correction:
    """Use a_j = z_j'(I - P) e_j, where P projects on the selected columns other than j.

    e_j is what its close neighbours leave of x_j. The rest of x_j is orthogonal to z_j, and would
    add only noise to a_j.
    """
    root, xq, close_q, zq = _coordinates(nodewise, support)
    eq = xq - close_q
    slope = nodewise.zx - np.einsum("ij,ij->i", zq, eq)

    # Taking j out of P adds back the part of x_j that the other selected columns do not span.
    _, tested, slot = np.intersect1d(nodewise.nodes, support, return_indices=True)
    own = root[slot]
    alone = np.einsum("ij,ij->i", own, xq[tested]) > 1 - 1e-6
    added = np.einsum("ij,ij->i", zq[tested], own) * np.einsum("ij,ij->i", eq[tested], own)
    inverse = np.einsum("ij,ij->i", own, own)
    # Without close neighbours the first part is 0 for these, and is left out for its rounding.
    rest = slope[tested] * (np.diff(nodewise.close.indptr)[tested] > 0)
    slope[tested] = np.where(alone, rest + added / inverse, 0)
    slope[np.abs(slope) < _INSEPARABLE] = 0
    # Without a projection, an exact residual needs no lasso to remove the other columns.
    whole = nodewise.exact & (design.transform.df == 0)
    slope[whole] = nodewise.zx[whole]
    inflation = np.where(whole, 1, nodewise.zx / nodewise.zz)

    df_resid = design.df_null - root.shape[1]
    # The selected columns take this share out of the noise in z_j'r, but none out of an exact one.
    kept = np.where(nodewise.exact, 1, df_resid / design.df_null)
    return Correction(slope, np.sqrt(nodewise.zz * np.sqrt(inflation) * kept), df_resid, inflation)


def published_df(design: Design, support: Ints) -> float:
    """Return the noise divisor |(I - P_S) F|^2 of the paper's supplement."""
    selected = design.initial.columns.take(support)
    transform = design.initial.transform
    root = inverse_root(selected @ selected.T)
    inside = (((selected @ transform.basis).T @ root) ** 2).sum(axis=1)
    # The paper does not deduct the intercept.
    rows = design.nobs - design.controls.rank + design.controls.intercept
    return rows - root.shape[1] - float(transform.removed @ (1 - inside))
