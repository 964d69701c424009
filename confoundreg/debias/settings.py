"""The checked options of one fit."""

from dataclasses import dataclass, field
from typing import Any

from confoundreg._util.typing import Floats, Ints
from confoundreg.inference.covariance import Covariance


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options with the defaults filled in, and names turned into positions.

    Each is the argument of ``fit_inference`` of that name; `folds` is ``cv``.

    Attributes
    ----------
    use_t : bool or None
        None where the sample's size decides.
    guarded : bool
        Whether p-values with plain errors may follow the residuals' own tails.
    orthogonal : bool
        Whether each z_j is exactly orthogonal to close neighbours, or to all columns on tall data.
        False for the paper's methods, and in a fit that was saved before format 3.
    family : str or None
        The name of the family, unless the model is linear.
    """

    method: str
    n_factors: int | str | None
    standardize: bool
    terms: Ints
    covariance: Covariance
    use_t: bool | None
    guarded: bool
    orthogonal: bool
    screen: bool = False
    folds: Ints | None = None
    rho: float | None = None
    initial_params: Floats | None = None
    scale: float | None = None
    initial_penalty: float | None = None
    nodewise_penalty: Floats | None = None
    nodewise_constant: float | None = None
    solver: str = "native"
    family: str | None = None
    # As the user gave them, for a response that has other rows. They are not saved.
    arguments: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def weighs(self) -> bool:
        """Whether the response decides what is removed."""
        return self.n_factors in ("auto", "weights") and self.method == "adjusted"

    @property
    def has_empirical_tails(self) -> bool:
        """Whether p-values follow the residuals' own distribution, where that is not normal."""
        return self.guarded and not self.covariance.robust and self.family is None
