"""The checked options of one fit."""

from dataclasses import dataclass

from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.inference.covariance import Covariance


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options with the defaults filled in, and names turned into positions.

    Each is the argument of ``fit_inference`` of that name; `folds` is ``cv``. Two are left open:
    `use_t` is None where the sample's size decides, and `guarded` says whether p-values may allow
    for the residuals' tails and for near-duplicate columns.
    """

    method: str
    n_factors: int | str | None
    standardize: bool
    terms: Ints
    covariance: Covariance
    use_t: bool | None
    guarded: bool
    screen: bool = False
    folds: Ints | None = None
    rho: float | None = None
    initial_params: Floats | None = None
    scale: float | None = None
    initial_penalty: float | None = None
    nodewise_penalty: Floats | None = None
    nodewise_constant: float | None = None
    solver: str = "native"

    @property
    def has_empirical_tails(self) -> bool:
        """Whether p-values follow the residuals' own distribution, where that is not normal."""
        return self.guarded and not self.covariance.robust
