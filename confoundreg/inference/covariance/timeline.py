"""What the types that allow for autocorrelation share: Bartlett's weights along a line of slots.

Each row has a slot. Two rows whose slots are d apart count with the weight 1 - d / (maxlags + 1).
A time series has a slot for each period. A panel lays its units' series end to end, out of one
another's reach. Driscoll and Kraay put all the rows of a period in one slot.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from confoundreg._util.typing import Floats, Ints, State
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.fixed_effects import finest
from confoundreg.inference.covariance.base import Covariance
from confoundreg.inference.covariance.influence import Freedom
from confoundreg.linalg.arrays import indicators, lengths

_MAX_AUTOCORRELATION = 0.97  # as in Andrews and Monahan (1992)

_SAVED = (
    *("slots", "maxlags", "use_correction", "n_periods", "n_groups", "timed", "prewhiten"),
    *("induced", "induced_autocorrelation"),
)

Kind = TypeVar("Kind", bound="Bartlett")


def lay_out(times: Ints, maxlags: int, units: Ints | None = None) -> Ints:
    """Give each row a slot. A long gap in time is shortened to one that no lag can cross."""
    units = np.zeros_like(times) if units is None else units
    order, beyond = np.lexsort((times, units)), maxlags + 2
    steps = np.minimum(np.diff(times[order]), beyond)
    steps[np.diff(units[order]) != 0] = beyond
    slots = np.zeros(len(times), np.intp)
    slots[order[1:]] = np.cumsum(steps)
    return slots


def _weights_within(levels: Ints, slots: Ints, maxlags: int) -> Floats:
    """Sum Bartlett's weights over the ordered pairs of distinct rows in each level."""
    line = lay_out(slots, maxlags, levels)
    order = np.argsort(line)
    line, width = line[order], maxlags + 1
    starts, ends = np.arange(1, len(line) + 1), np.searchsorted(line, line + width)
    running = np.append(0, np.cumsum(line))
    later = ends - starts
    distances = running[ends] - running[starts] - later * line
    return 2 * (indicators(levels[order]) @ (later - distances / width))


def induced_dependence(effects: tuple[Ints, ...], slots: Ints, maxlags: int) -> float:
    """Return by what factor the lags raise a variance through the fixed effects alone.

    Taking out a level's mean makes its rows' scores correlated. With M that projection and K the
    weights, independent data give an estimate in proportion to the sum of K_ij M_ij^2. This is
    that sum over its diagonal part. For crossed sets of effects the factors multiply.
    """
    factor = 1.0
    for levels in finest(effects):
        sizes = np.bincount(levels)
        lagged = np.sum(_weights_within(levels, slots, maxlags) / sizes**2)
        factor *= 1 + lagged / np.sum((sizes - 1) ** 2 / sizes)
    return float(factor)


def _prewhiten(terms: Floats, induced: float) -> Floats:
    """Remove each row's AR(1) part, and scale up so as to keep its long-run variance."""
    lagged = np.einsum("ij,ij->i", terms[:, 1:], terms[:, :-1])
    rho = lagged / np.maximum(lengths(terms.T) ** 2, np.finfo(float).tiny) - induced
    rho = np.clip(rho, -_MAX_AUTOCORRELATION, _MAX_AUTOCORRELATION)[:, None]
    first = terms[:, :1] * np.sqrt(1 - rho**2)
    return np.hstack([first, terms[:, 1:] - rho * terms[:, :-1]]) / (1 - rho)


def _window_sums(terms: Floats, width: int) -> Floats:
    """Return moving sums, whose plain sum of squares is the Bartlett estimate."""
    running = np.cumsum(np.pad(terms, ((0, 0), (width, width - 1))), axis=1)
    return (running[:, width:] - running[:, :-width]) / np.sqrt(width)


@dataclass(frozen=True, kw_only=True)
class Bartlett(Covariance):
    """The estimate of Newey and West along a line of slots.

    Attributes
    ----------
    slots : ndarray or None
        None for rows that are consecutive periods.
    use_correction : bool or str
        Any but False applies n / m, over `induced`. ``"cluster"`` adds G / (G - 1).
    n_periods, n_groups : int
        The number of distinct times, and the G of that factor.
    timed : bool
        Whether the user gave the times. If not, the order of the rows stands for them.
    induced, induced_autocorrelation : float
        `induced_dependence`, and the part of the scores' first autocorrelation that is its like.
    identifiers : tuple of str
        The columns that gave the groups or the times and are predictors too.
    """

    slots: Ints | None
    maxlags: int
    use_correction: bool | str
    n_periods: int
    n_groups: int = 0
    timed: bool = True
    prewhiten: bool = False
    induced: float = 1.0
    induced_autocorrelation: float = 0.0
    identifiers: tuple[str, ...] = ()

    @classmethod
    def from_state(cls: type[Kind], state: State) -> Kind:
        """Rebuild it from `to_state`."""
        return cls(**{key: state[key] for key in _SAVED}, identifiers=tuple(state["identifiers"]))

    def to_state(self) -> State:
        """Describe it with builtins and numpy arrays."""
        saved = {key: getattr(self, key) for key in _SAVED}
        return saved | {"kind": self.name, "identifiers": list(self.identifiers)}

    @property
    def label(self) -> str:
        """Its name in the header of a summary."""
        return f"{self.name} ({self.maxlags} lags)"

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        return {"maxlags": self.maxlags, "use_correction": self.use_correction}

    @property
    def overlap(self) -> float:
        """The sum of the squared weights: how many windows it takes to make an independent one."""
        width = self.maxlags + 1
        return (2 * width**2 + 1) / (3 * width)

    def row_factors(self, freedom: Freedom) -> float:
        """Return n / m, less what the lags already give back of the fixed effects."""
        if not self.use_correction:
            return 1.0
        factor = freedom.design.nobs / freedom.df_null / self.induced
        if self.use_correction == "cluster":
            factor *= self.n_groups / (self.n_groups - 1)
        return factor

    def influence(self, z: Floats, resid: Floats, design: Design) -> Floats:
        """Sum within each slot, and then over moving windows."""
        terms = z * resid
        if self.slots is not None:
            terms = (indicators(self.slots) @ terms.T).T
        if self.prewhiten:
            terms = _prewhiten(terms, self.induced_autocorrelation)
        return _window_sums(terms, self.maxlags + 1)

    def concentration(self, z: Floats, design: Design) -> Floats:
        """Count the windows, which prewhitening does not change."""
        return Covariance.concentration(replace(self, prewhiten=False), z, design)

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Allow for the overlap of the windows."""
        return super().degrees_of_freedom(matched / self.overlap, df_resid, design)

    def draw_signs(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw blocks at a random offset, which gives the autocovariances Bartlett's weights."""
        slots = np.arange(design.nobs) if self.slots is None else self.slots
        width = self.maxlags + 1
        signs = rng.choice([-1.0, 1.0], slots.max() // width + 2)
        return signs[(slots + rng.integers(width)) // width]
