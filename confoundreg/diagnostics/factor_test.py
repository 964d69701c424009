"""Whether the factors explain anything of the response that a few of the columns do not."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from confoundreg._util.arrays import gram_matrix
from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.design.transformed import Design
from confoundreg.estimation.inference.covariance import Freedom, Influence
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.linear.response import NOTHING_LEFT

_SPANNED = 1e-6  # a factor with less than this left by the columns adds nothing to them


def whole_columns(design: Design, nodes: Ints) -> Floats:
    """Return some usable columns as rows of unit length, with their factors put back."""
    rows = design.debiasing.columns.take(nodes)
    rows += design.removed_parts[nodes] @ design.confounding.basis.T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def factor_shares(fit: Fit) -> Floats:
    """Return the share of the response's variance, after the controls, along each direction."""
    y = fit.response.y
    return (y @ fit.design.confounding.basis) ** 2 / (y @ y)


class FactorTest(NamedTuple):
    """What the factors add to some columns: as a share of what is then left, and its p-value."""

    gain: float
    pvalue: float


def add_factors(fit: Fit, columns: Floats) -> FactorTest:
    """Regress the response on some `columns`, given as rows, add the factors, and test those.

    With plain errors this is the F test. With robust ones it refers the same sum of squares to
    Satterthwaite's approximation, which holds even with fewer clusters than factors.
    """
    design = fit.design
    leads = linalg.orth(columns.T) if len(columns) else columns.T
    factors = design.confounding.basis
    left, sizes, _ = np.linalg.svd(factors - leads @ (leads.T @ factors), full_matrices=False)
    added = left[:, sizes > _SPANNED].T
    count = len(added)
    df = float(design.nobs - design.controls.rank - leads.shape[1] - count)
    if not count or df < 1:
        return FactorTest(0.0, 1.0)
    y = fit.response.y
    explained = added @ y
    resid = y - leads @ (leads.T @ y) - explained @ added
    added_squares = explained @ explained
    left_squares = max(resid @ resid, NOTHING_LEFT**2)
    covariance = np.eye(count) * left_squares / df
    if fit.settings.covariance.robust:
        resid *= np.sqrt(design.free_rows / df)
        influence = Influence.of(fit.settings.covariance, Freedom(design), resid, df, True)
        covariance = gram_matrix(influence.vectors(added).root().T)
        df = float(np.median(influence.variances(added)[1]))
    total = np.trace(covariance)
    pvalue = special.fdtrc(total**2 / np.sum(covariance**2), df, added_squares / total)
    return FactorTest(float(added_squares / left_squares), float(pvalue))
