"""The same design, with the same factors, under other weights."""

from dataclasses import replace

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.estimation.controls.projection import Controls
from confoundreg.estimation.design.shrinkage import Shrinkage
from confoundreg.estimation.design.transformed import Design, apply_again


def factors_under(design: Design, controls: Controls) -> tuple[Floats, Floats]:
    """Make the removed directions orthonormal under other controls, each given those before it.

    Return the basis, and the triangle that makes it of the design's own.
    """
    directions = design.controls.restore(design.confounding.basis)
    basis, triangle = np.linalg.qr(controls.residualize(directions)[0])
    signs = np.sign(np.diag(triangle))
    return basis * signs, np.linalg.inv(triangle) * signs


def loadings_on(design: Design, controls: Controls, basis: Floats) -> Floats:
    """Return each column's coordinates on a basis."""
    if not basis.size:
        return np.zeros((len(design.status), 0))
    return np.asarray(controls.pull_back(basis.T) @ design.raw).T


def reweight(design: Design, controls: Controls, with_gram: bool) -> Design:
    """Partial out the controls and the factors again. Nothing is estimated afresh."""
    basis, triangle = factors_under(design, controls)
    transform = Shrinkage(basis, design.confounding.kept)
    columns = apply_again(design.raw, controls, design.status, transform, with_gram)
    return replace(
        design,
        controls=controls,
        initial=columns,
        debiasing=columns,
        confounding=transform,
        loadings=loadings_on(design, controls, basis),
        mixing=design.mixing @ triangle,
        partialled=None,
    )
