"""Errors that may be autocorrelated: the Bartlett estimate of Newey and West."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from confoundreg._typing import Floats, State
from confoundreg._validation import check_choice, check_count, check_flag
from confoundreg.estimation.arrays import lengths
from confoundreg.estimation.covariance.base import Covariance, RowReader
from confoundreg.estimation.design import Design
from confoundreg.exceptions import OptionError
from confoundreg.note import Note, Urgency

_MAX_AUTOCORRELATION = 0.97  # as in Andrews and Monahan (1992)


def _prewhiten(terms: Floats) -> Floats:
    """Remove each row's AR(1) part, and scale up so as to keep its long-run variance."""
    lagged = np.einsum("ij,ij->i", terms[:, 1:], terms[:, :-1])
    rho = lagged / np.maximum(lengths(terms.T) ** 2, np.finfo(float).tiny)
    rho = np.clip(rho, -_MAX_AUTOCORRELATION, _MAX_AUTOCORRELATION)[:, None]
    first = terms[:, :1] * np.sqrt(1 - rho**2)
    return np.hstack([first, terms[:, 1:] - rho * terms[:, :-1]]) / (1 - rho)


def _window_sums(terms: Floats, width: int) -> Floats:
    """Return moving sums, whose plain sum of squares is the Bartlett estimate."""
    running = np.cumsum(np.pad(terms, ((0, 0), (width, width - 1))), axis=1)
    return (running[:, width:] - running[:, :-width]) / np.sqrt(width)


@dataclass(frozen=True)
class HAC(Covariance):
    """One time series."""

    name = "HAC"
    keywords = ("maxlags", "prewhiten", "use_correction", "kernel")
    required = ("maxlags",)

    maxlags: int
    prewhiten: bool
    use_correction: bool

    @classmethod
    def from_keywords(cls, kwds: Mapping[str, Any], rows: RowReader, nobs: int) -> "HAC":
        """Check the lags."""
        correct = check_flag("use_correction", kwds.get("use_correction", True))
        check_choice("kernel", kwds.get("kernel", "bartlett"), ["bartlett"])
        maxlags = check_count("maxlags", kwds["maxlags"], 0)
        if maxlags >= nobs:
            raise OptionError(f"maxlags={maxlags} must be less than the {nobs} rows.")
        prewhiten = check_flag("prewhiten", kwds.get("prewhiten", True))
        return cls(maxlags, prewhiten and maxlags > 0, correct)

    @classmethod
    def from_state(cls, state: State) -> "HAC":
        """Rebuild it from `to_state`."""
        return cls(state["maxlags"], state["prewhiten"], state["use_correction"])

    def to_state(self) -> State:
        """Describe it with builtins."""
        return {"kind": self.name, **self.settings}

    @property
    def label(self) -> str:
        """Its name in the header of a summary."""
        return f"HAC ({self.maxlags} lags)"

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        return {
            "maxlags": self.maxlags,
            "prewhiten": self.prewhiten,
            "use_correction": self.use_correction,
        }

    def notes(self, rows: RowReader) -> list[Note]:
        """Say how gaps and prewhitening were handled."""
        notes = []
        if self.maxlags and rows.n_missing:
            text = "HAC errors treat the rows left after dropping missing values as consecutive."
            notes.append(Note(text))
        if self.prewhiten:
            notes.append(Note("The HAC scores are prewhitened by an AR(1).", None, Urgency.REMARK))
        return notes

    def row_factors(self, design: Design) -> float:
        """Return n / m."""
        return design.nobs / design.free_rows if self.use_correction else 1.0

    def influence(self, scores: Floats, resid: Floats, design: Design) -> Floats:
        """Sum over moving windows."""
        terms = scores * resid
        return _window_sums(_prewhiten(terms) if self.prewhiten else terms, self.maxlags + 1)

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Allow for the overlap of the windows."""
        width = self.maxlags + 1
        overlap = (2 * width**2 + 1) / (3 * width)  # the sum of the squared Bartlett weights
        return super().degrees_of_freedom(matched / overlap, df_resid, design)

    def draw_signs(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw blocks at a random offset, which gives the autocovariances Bartlett's weights."""
        width = self.maxlags + 1
        signs = rng.choice([-1.0, 1.0], design.nobs + 1)
        return signs[(np.arange(design.nobs) + rng.integers(width)) // width]
