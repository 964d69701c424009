"""The table of methods, and the checked options of one fit."""

from dataclasses import dataclass

import numpy as np

from confoundreg._typing import Floats, Ints

# The penalty constants c that the paper's methods search: 3.00, 2.97, ..., 0.03.
GRID = np.round(0.03 * np.arange(100, 0, -1), 2)


def penalty_rate(n: int, p: int) -> float:
    """Return sqrt(log(p) / n), the unit of every penalty constant."""
    return float(np.sqrt(np.log(max(p, 2)) / n))


@dataclass(frozen=True)
class Method:
    """How a method departs from the others.

    Attributes
    ----------
    factor_rule : str or None
        The default rule, or None if the method removes no factors.
    trims : bool
        Whether the initial lasso runs on the Trim transform.
    from_paper : bool
        Whether it cross-validates, and so needs p x p memory.
    """

    factor_rule: str | None
    trims: bool
    from_paper: bool = True


METHODS = {
    "adjusted": Method("auto", trims=False, from_paper=False),
    "decorrelate": Method("eigenvalue_ratio", trims=False),
    "decorrelate_trim": Method("eigenvalue_ratio", trims=True),
    "doubly_debiased": Method(None, trims=True),
    "standard": Method(None, trims=False),
}


@dataclass(frozen=True)
class CovarianceSpec:
    """A covariance type with its arguments."""

    kind: str = "nonrobust"
    groups: Ints | None = None
    maxlags: int = 0
    prewhiten: bool = False
    use_correction: bool = True

    @property
    def robust(self) -> bool:
        """Whether the errors may be heteroskedastic or dependent."""
        return self.kind != "nonrobust"

    @property
    def n_groups(self) -> int:
        """The number of clusters, or 0."""
        return 0 if self.groups is None else int(self.groups.max()) + 1


@dataclass(frozen=True)
class Settings:
    """Options with the defaults filled in, and names turned into positions."""

    method: str
    n_factors: int | str | None
    standardize: bool
    terms: Ints
    covariance: CovarianceSpec
    use_t: bool
    folds: Ints | None = None
    rho: float | None = None
    initial_params: Floats | None = None
    scale: float | None = None
    initial_penalty: float | None = None
    nodewise_penalty: Floats | None = None
    nodewise_constant: float | None = None
    solver: str = "native"

    @property
    def traits(self) -> Method:
        """The method's row of `METHODS`."""
        return METHODS[self.method]
