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


def _split(y: Floats, columns: Floats, factors: Floats) -> tuple[Floats, Floats, int]:
    """Return a basis, as rows, of what the factors add to the columns; the residual; the rank."""
    leads = linalg.orth(columns.T) if len(columns) else columns.T
    left, sizes, _ = np.linalg.svd(factors - leads @ (leads.T @ factors), full_matrices=False)
    added = left[:, sizes > _SPANNED].T
    return added, y - leads @ (leads.T @ y) - (added @ y) @ added, leads.shape[1] + len(added)


def plain_test(y: Floats, columns: Floats, factors: Floats, free_rows: int) -> FactorTest:
    """Regress y on some `columns`, given as rows, add the `factors`, and take the F test.

    Only inner products matter, so the vectors may be in any coordinates.
    """
    added, resid, rank = _split(y, columns, factors)
    df = free_rows - rank
    if not len(added) or df < 1:
        return FactorTest(0.0, 1.0)
    gain = np.sum((added @ y) ** 2) / max(float(resid @ resid), NOTHING_LEFT**2)
    return FactorTest(float(gain), float(special.fdtrc(len(added), df, gain * df / len(added))))


def factor_pvalue(fit: Fit, columns: Floats) -> float:
    """Run that test under a fit's own covariance type.

    With robust errors the same sum of squares is referred to Satterthwaite's approximation, which
    holds even with fewer clusters than factors.
    """
    design = fit.design
    y = fit.response.y
    free_rows = design.nobs - design.controls.rank
    plain = plain_test(y, columns, design.confounding.basis, free_rows)
    if not fit.settings.covariance.robust or not plain.gain:
        return plain.pvalue
    added, resid, rank = _split(y, columns, design.confounding.basis)
    df_resid = free_rows - rank
    resid *= np.sqrt(design.free_rows / df_resid)
    influence = Influence.of(fit.settings.covariance, Freedom(design), resid, df_resid, True)
    covariance = gram_matrix(influence.vectors(added).root().T)
    total = np.trace(covariance)
    df = total**2 / np.sum(covariance**2), np.median(influence.variances(added)[1])
    return float(special.fdtrc(*df, np.sum((added @ y) ** 2) / total))
