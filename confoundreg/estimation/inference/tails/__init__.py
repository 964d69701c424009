"""Empirical tails: the distribution of a z-score w'e when e is drawn from the residuals."""

from confoundreg.estimation.inference.tails.noise import Noise, estimate_noise
from confoundreg.estimation.inference.tails.pool import Pool
from confoundreg.estimation.inference.tails.profiles import (
    RARE_ROWS,
    Profiles,
    is_rare,
    make_profiles,
)
from confoundreg.estimation.inference.tails.saddlepoint import TailTable

__all__ = [
    "RARE_ROWS",
    "Noise",
    "Pool",
    "Profiles",
    "TailTable",
    "estimate_noise",
    "is_rare",
    "make_profiles",
]
