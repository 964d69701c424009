"""Exact node-wise residuals, which tall data can afford: those of least squares."""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Bools, Ints
from confoundreg.deconfound.design import Design
from confoundreg.linalg.arrays import inverse_root
from confoundreg.linalg.lasso.problem import Nodewise

# With factors removed, only a column that keeps less than this of its squared length gets one.
# Exact residuals for all let more confounding through: see benchmarks/confounders.py.
_WELL_EXPLAINED = 0.2


def _mixed_model_residuals(design: Design, selected: Ints, nodes: Ints) -> tuple[Bools, Nodewise]:
    """Return the z_j of least squares on y less its predicted confounding.

    The directions lie in the span of X, so weights alone would leave least squares' b as it is,
    with the covariance C + H. The confounding's part H shows in the columns that are not
    `selected`, so the estimate is ``(I - H M) b``, where M inverts their block of C + H.
    """
    gram = design.debiasing.columns.gram
    assert gram is not None
    inverse = design.inverse_gram
    exact = inverse.identified[nodes]
    chosen = nodes[exact]
    slots = np.arange(len(chosen))
    spread = inverse.matrix @ design.removed_parts / design.transform.kept  # H = spread spread'
    # C + H is the inverse of the whitened X'X, so M is that X'X with the selected partialled out.
    explained = gram[:, selected] @ inverse_root(gram[np.ix_(selected, selected)])
    seen = spread.T @ gram - spread.T @ explained @ explained.T
    products = -spread[chosen] @ seen  # with the columns: the rows of I - H M
    products[slots, chosen] += 1
    coef = products @ inverse.matrix + products @ spread @ spread.T
    own = coef[slots, chosen]
    zx = products[slots, chosen] / own
    zz = np.einsum("ij,ij->i", coef, products) / own**2
    coef[slots, chosen] = 0
    return exact, Nodewise(sparse.csr_array(-coef / own[:, None]), zx, zz, np.ones(len(zx), bool))


def exact_residuals(design: Design, nodes: Ints) -> tuple[Bools, Nodewise]:
    """Mark the nodes that get an exact residual, and return those.

    With factors removed the columns are dependent. So z_j is the residual from before
    their removal, with the factors then projected out of it.
    """
    if design.selected is not None:
        return _mixed_model_residuals(design, design.selected, nodes)
    inverse = design.inverse_gram
    diagonal = inverse.matrix[nodes, nodes]
    exact = inverse.identified[nodes]
    if design.n_factors:
        exact &= diagonal > 1 / _WELL_EXPLAINED
    chosen = nodes[exact]
    diagonal = diagonal[exact]
    coef = inverse.matrix[chosen] / diagonal[:, None]
    on_factors = coef @ design.removed_parts
    zx = 1 / diagonal - np.einsum("ij,ij->i", on_factors, design.removed_parts[chosen])
    zz = 1 / diagonal - np.einsum("ij,ij->i", on_factors, on_factors)
    coef[np.arange(len(chosen)), chosen] = 0
    return exact, Nodewise(sparse.csr_array(-coef), zx, zz, np.ones(len(chosen), bool))
