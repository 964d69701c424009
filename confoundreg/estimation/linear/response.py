"""A response, made ready for the lassos."""

from dataclasses import dataclass

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.estimation.design.transformed import Design
from confoundreg.exceptions import DataError

NOTHING_LEFT = 1e-10  # share of a response's length


@dataclass(frozen=True)
class Response:
    """A response divided by `size`, which keeps fourth powers in range.

    Attributes
    ----------
    y : ndarray
        What the controls leave of it.
    target : ndarray
        That after the initial lasso's transform. It has unit length.
    """

    y: Floats
    target: Floats
    size: float


def least_squares_coef(design: Design, y: Floats) -> Floats:
    """Regress on all the unit-length columns of a tall design that has no factors."""
    columns = design.debiasing.columns
    inverse = design.inverse_gram.matrix
    coef = inverse @ columns.products(y)
    # One more step wins back the digits that nearly collinear columns cost the normal equations.
    return coef + inverse @ columns.products(y - columns.combine(coef))


def transform_response(design: Design, endog: Floats) -> Response:
    """Do to the response what was done to the predictors."""
    column, before, _, absorbed = design.controls.residualize(endog[:, None])
    y = column[:, 0]
    target = design.initial.transform.apply(y)
    size = float(np.linalg.norm(target))
    if absorbed[0] or size <= NOTHING_LEFT * before[0]:
        raise DataError(
            "The controls and the factors explain the response exactly, so nothing is left to "
            "test. Check that no control is a copy of the response."
        )
    return Response(y / size, target / size, size)
