"""The same design, with the same factors, under other weights."""

from dataclasses import replace

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.design import Design, apply_again
from confoundreg.deconfound.directions import Directions
from confoundreg.deconfound.shrinkage import Shrinkage, orthonormalise


def carried(basis: Floats, source: Controls, target: Controls) -> Floats:
    """Express directions that are under one set of weighted controls under another."""
    return target.residualize(source.restore(basis))[0]


def transform_under(
    transform: Shrinkage, source: Controls, target: Controls, scale: float
) -> tuple[Shrinkage, Floats]:
    """Return a transform under other controls, and what makes its basis of the old.

    The random effects see the `target`'s row weights as `scale` times what they are.
    """
    root = np.sqrt(scale)
    moved, rotation = transform.reweighted(root * carried(transform.basis, source, target))
    return moved, root * rotation


def loadings_on(design: Design, controls: Controls, basis: Floats) -> Floats:
    """Return each column's coordinates on a basis."""
    if not basis.size:
        return np.zeros((len(design.status), 0))
    return np.asarray(controls.pull_back(basis.T) @ design.raw).T


def reweight(design: Design, controls: Controls, with_gram: bool, scale: float = 1) -> Design:
    """Partial out the controls and the factors again. Nothing is estimated afresh."""
    transform, rotation = transform_under(design.confounding, design.controls, controls, scale)
    columns = apply_again(design.raw, controls, design.status, transform, with_gram)
    return replace(
        design,
        controls=controls,
        initial=columns,
        debiasing=columns,
        confounding=transform,
        loadings=loadings_on(design, controls, transform.basis),
        score_coef=design.score_coef @ rotation,
        candidates=(),
        few_events=False,
    )


def candidates_under(design: Design, controls: Controls) -> tuple[Directions, ...]:
    """Make each set of candidates orthonormal under other controls, in its own order."""
    found = []
    for directions in design.candidates:
        basis, triangle = orthonormalise(carried(directions.basis, design.controls, controls))
        found.append(replace(directions, basis=basis, score_coef=directions.score_coef @ triangle))
    return tuple(found)
