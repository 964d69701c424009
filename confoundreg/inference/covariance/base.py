"""What every covariance type provides.

An estimate's influence vector has one entry for each row, cluster or moving window. Inner
products of these vectors are covariances, so any block comes without the whole matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from confoundreg._messages import Note
from confoundreg._util.typing import Bools, Floats, State
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.fixed_effects import KeptRows
from confoundreg.inference.covariance.cov_kwds import RowReader
from confoundreg.inference.covariance.influence import Freedom, InfluenceVectors
from confoundreg.linalg.arrays import lengths

# A z that rests on up to 2.5 rows or clusters gets all of the plain variance as its floor, and
# one that rests on 7 or more gets none. benchmarks/cancelling.py counts such false discoveries.
_CONCENTRATIONS = 1 / 7, 1 / 2.5


class Covariance:
    """A covariance type with its options. The defaults suit independent rows."""

    name: ClassVar[str]
    robust: ClassVar[bool] = True
    independent_rows: ClassVar[bool] = False
    keywords: ClassVar[tuple[str, ...]] = ()
    required: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_keywords(
        cls, kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows
    ) -> "Covariance":
        """Check the user's ``cov_kwds``, which hold all of `required` and only `keywords`.

        Whatever it keeps for each row is for ``kept.rows``, the rows that the lassos see.
        """
        return cls()

    @classmethod
    def from_state(cls, state: State) -> "Covariance":
        """Rebuild it from `to_state`."""
        return cls()

    def to_state(self) -> State:
        """Describe it with builtins and numpy arrays."""
        return {"kind": self.name}

    @property
    def label(self) -> str:
        """Its name in the header of a summary."""
        return self.name

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows. Nothing in it grows with the rows."""
        return {}

    @property
    def max_rank(self) -> float:
        """The most constraints that it could test jointly."""
        return np.inf

    @property
    def row_lags(self) -> int | None:
        """How far apart dependent rows may be, if the type goes by the order of the rows."""
        return None

    def count_repeats(self, design: Design) -> int:
        """Count the rows that repeat the predictors of another, on whose error theirs depends."""
        return 0

    def notes(self, rows: RowReader) -> list[Note]:
        """List what the user should know about it on these rows."""
        return []

    def row_factors(self, freedom: Freedom) -> Floats | float:
        """Return the small-sample factor of each squared residual."""
        return freedom.design.nobs / freedom.df_null

    def influence(self, z: Floats, resid: Floats, design: Design) -> Floats:
        """Turn node-wise residuals z, as rows, into the influence vectors of z'r."""
        return z * resid

    def concentration(self, z: Floats, design: Design) -> Floats:
        """Return 1 / k for a z that is spread evenly over k rows, clusters or windows."""
        return (lengths(self.influence(z, z, design).T) / lengths(z.T) ** 2) ** 2

    def counted_twice(self, z: Floats, resid: Floats) -> Floats:
        """Return the vectors whose inner products must be taken from those of `influence`."""
        return np.empty((len(z), 0))

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Limit the degrees of freedom that match the influence vectors' fourth moments."""
        # The residuals have only df_resid free dimensions among their n entries.
        return np.clip(matched * df_resid / design.nobs, 1, df_resid)

    def draw_signs(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw a sign for each residual, keeping whatever dependence the type allows for."""
        return rng.choice([-1.0, 1.0], design.nobs)


@dataclass(frozen=True)
class Influence:
    """A covariance type applied to one response's residuals.

    Attributes
    ----------
    resid : ndarray
        The residuals, with the type's small-sample factor.
    scale : float
        The noise variance behind `floors`; 0 where there are none.
    """

    covariance: Covariance
    freedom: Freedom
    resid: Floats
    df_resid: float
    scale: float

    @classmethod
    def of(
        cls, covariance: Covariance, freedom: Freedom, resid: Floats, df: float, floored: bool
    ) -> "Influence":
        """Apply the small-sample factor."""
        scale = float(resid @ resid) / freedom.df_null if floored and covariance.robust else 0.0
        return cls(covariance, freedom, resid * np.sqrt(covariance.row_factors(freedom)), df, scale)

    def floors(self, z: Floats) -> Floats:
        """Return the least variance of each z'r.

        A column that marks a row or two fits their residuals away, and a robust variance, which
        has nothing else to go by, comes out near 0.
        """
        if not self.scale:
            return np.zeros(len(z))
        concentration = self.covariance.concentration(z, self.freedom.design)
        plain = self.scale * lengths(z.T) ** 2
        return np.interp(concentration, _CONCENTRATIONS, (0, 1)) * plain

    def vectors(self, z: Floats) -> InfluenceVectors:
        """Return, as rows, the influence vectors of z'r for some node-wise residuals z."""
        added = self.covariance.influence(z, self.resid, self.freedom.design)
        return InfluenceVectors.of(added, self.covariance.counted_twice(z, self.resid))

    def variances(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the robust variance of each z'r, and its degrees of freedom."""
        return self.floored_variances(z)[:2]

    def floored_variances(self, z: Floats) -> tuple[Floats, Floats, Bools]:
        """Return those, and mark the variances that their floors raised."""
        own = self.vectors(z)
        floors = self.floors(z)
        vectors = own.raised_to(floors)
        df = self.degrees_of_freedom(vectors.concentrations, 1)
        return vectors.variances, df, floors > own.variances

    def degrees_of_freedom(self, concentration: Floats | float, size: int) -> Floats:
        """Match a robust covariance of `size` estimates to a Wishart matrix (Satterthwaite).

        `concentration` is the sum of the squared leverages of the influence vectors' entries. It
        is large when a few rows or clusters carry the variance, which is then poorly estimated.
        """
        matched = np.asarray(size * (size + 2) / concentration)
        return self.covariance.degrees_of_freedom(matched, self.df_resid, self.freedom.design)


class _Independent(Covariance):
    independent_rows = True


class NonRobust(_Independent):
    """Errors that share one distribution."""

    name = "nonrobust"
    robust = False

    def influence(self, z: Floats, resid: Floats, design: Design) -> Floats:
        """Return z: with one noise level, it alone decides the correlations."""
        return z

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Return those of the noise variance."""
        return np.full(matched.shape, df_resid)


class HC0(_Independent):
    """White's estimate."""

    name = "HC0"

    def row_factors(self, freedom: Freedom) -> float:
        """Leave the residuals as they are."""
        return 1.0


class HC1(_Independent):
    """White's estimate, times n over the residual degrees of freedom."""

    name = "HC1"


def _unfitted_share(freedom: Freedom) -> Floats:
    """Return 1 - h, or infinity for a row that is fitted exactly and so says nothing."""
    free = 1 - freedom.leverage
    return np.where(free > 1e-9, free, np.inf)


class HC2(_Independent):
    """Each squared residual over 1 - h, with h the leverage."""

    name = "HC2"

    def row_factors(self, freedom: Freedom) -> Floats:
        """Return 1 / (1 - h)."""
        return 1 / _unfitted_share(freedom)


class HC3(_Independent):
    """Each squared residual over (1 - h)^2."""

    name = "HC3"

    def row_factors(self, freedom: Freedom) -> Floats:
        """Return 1 / (1 - h)^2."""
        return 1 / _unfitted_share(freedom) ** 2
