"""Many responses on one design."""

from confoundreg.many.fitting import fit_all
from confoundreg.many.results import ManyResults

__all__ = ["ManyResults", "fit_all"]
