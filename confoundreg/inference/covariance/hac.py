"""One time series, whose errors may be autocorrelated: the estimate of Newey and West."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from confoundreg._messages import Note, Urgency
from confoundreg._util.typing import Ints
from confoundreg._util.validation import check_flag
from confoundreg.deconfound.fixed_effects import KeptRows
from confoundreg.exceptions import DataError, ReliabilityWarning
from confoundreg.inference.covariance import cov_kwds
from confoundreg.inference.covariance.cov_kwds import RowReader
from confoundreg.inference.covariance.timeline import Bartlett, induced_dependence, lay_out

FEW_PERIODS = 50  # a rule of thumb: a shorter series has few independent windows
_FOR_PANELS = (
    "For a panel use cov_type='cluster', 'hac-panel' (with groups and time) or 'hac-groupsum' "
    "(with time)."
)


def _in_stretches(levels: Ints, times: Ints) -> bool:
    """Tell whether each level is one run of rows, as are the units of a stacked panel.

    Levels that are scattered, such as the months of the year, put next to nothing within the lags.
    """
    return bool(np.count_nonzero(np.diff(levels[np.argsort(times)])) == levels.max())


class HAC(Bartlett):
    """One row for each period. Without ``time`` the rows are taken as consecutive."""

    name = "HAC"
    keywords = ("maxlags", "time", "prewhiten", "use_correction", "kernel", "weights_func")

    @classmethod
    def from_keywords(cls, kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows) -> "HAC":
        """Read the times and the lags."""
        timed = kwds.get("time") is not None
        nobs = kept.nobs
        times = cov_kwds.read_times(kwds, rows, kept) if timed else np.arange(nobs)
        n_periods = len(np.unique(times))
        if n_periods < nobs:
            raise DataError(
                f"cov_type='HAC' needs one row for each period, but time has {n_periods} periods "
                f"in {nobs} rows. {_FOR_PANELS}"
            )
        maxlags = cov_kwds.read_lags(kwds, cov_kwds.newey_west_lags(nobs), nobs, "rows")
        slots = lay_out(times, maxlags)
        stretches = tuple(levels for levels in kept.effects if _in_stretches(levels, times))
        return cls(
            slots=slots if timed else None,
            maxlags=maxlags,
            use_correction=check_flag("use_correction", kwds.get("use_correction", True)),
            n_periods=n_periods,
            timed=timed,
            prewhiten=check_flag("prewhiten", kwds.get("prewhiten", True)) and maxlags > 0,
            induced=induced_dependence(stretches, slots, maxlags),
            induced_autocorrelation=induced_dependence(stretches, slots, 1) - 1,
            identifiers=cov_kwds.identifiers_tested(kwds, rows),
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        return super().settings | {"prewhiten": self.prewhiten}

    @property
    def row_lags(self) -> int | None:
        """The lags, unless times were given."""
        return None if self.timed else self.maxlags

    def notes(self, rows: RowReader) -> list[Note]:
        """Say how the order of the rows was taken, and warn if their labels speak against it."""
        notes = cov_kwds.about_identifiers(self.identifiers)
        if not self.maxlags:
            return notes
        problem = None if self.timed else rows.time_order_problem()
        if problem:
            text = (
                f"HAC errors take the rows as one series in time order, but {problem}. For one "
                f"series, give cov_kwds={{'time': ...}}. {_FOR_PANELS}"
            )
            notes.append(Note(text, ReliabilityWarning, Urgency.THREAT))
        if not self.timed and rows.n_missing:
            text = (
                "HAC errors treat the rows left after dropping missing values as consecutive. "
                "Give cov_kwds={'time': ...} to keep the gaps."
            )
            notes.append(Note(text))
        if self.n_periods:
            rough = "HAC p-values are rough"
            notes += cov_kwds.about_too_few(self.n_periods, FEW_PERIODS, "periods", rough)
        if self.prewhiten:
            notes.append(Note("The HAC scores are prewhitened by an AR(1).", None, Urgency.REMARK))
        return notes
