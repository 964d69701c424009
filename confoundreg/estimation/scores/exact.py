"""Exact scores, which tall data can afford: each column's least-squares residual on the others."""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Bools, Ints
from confoundreg.estimation.design.transformed import Design
from confoundreg.lasso.problem import Nodewise

# With factors removed, only a column that keeps less than this of its squared length gets one.
# Exact scores for all let more confounding through: see benchmarks/confounders.py.
_WELL_EXPLAINED = 0.2


def exact_scores(design: Design, nodes: Ints) -> tuple[Bools, Nodewise]:
    """Mark the nodes that get an exact score, and return those scores.

    With factors removed the columns are dependent. So the score is the residual from before
    their removal, with the factors then projected out of it.
    """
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
