"""The tails of contrasts between several terms."""

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.inference import joint
from confoundreg.estimation.inference.reference import Reference
from confoundreg.estimation.inference.tails import make_profiles
from confoundreg.estimation.linear.fit import Fit


def contrast_reference(fit: Fit, terms: Ints, weights: Floats, errors: Floats) -> Reference:
    """Give each contrast the tails of its own score vector, and its terms' largest widening."""
    estimates = fit.estimates
    involved = weights != 0
    widening = np.where(involved, estimates.reference(terms).widening, 1).max(axis=1)
    if estimates.noise is None or estimates.profiles is None:
        return Reference(widening, None, None)
    rare = estimates.profiles.rare[np.searchsorted(estimates.estimated, terms)]
    vectors = joint.contrast_vectors(fit, terms, weights) / errors[:, None]
    profiles = make_profiles(vectors, (involved & rare).any(axis=1))
    return Reference(widening, None, estimates.noise.table(profiles))
