"""Independent units, each with its own autocorrelated series: Newey and West within units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from confoundreg._util.note import Note
from confoundreg._util.typing import Ints
from confoundreg.estimation.controls.levels import KeptRows
from confoundreg.estimation.inference.covariance import cov_kwds
from confoundreg.estimation.inference.covariance.cov_kwds import RowReader
from confoundreg.estimation.inference.covariance.timeline import (
    Bartlett,
    induced_dependence,
    lay_out,
)
from confoundreg.exceptions import DataError, OptionError, ReliabilityWarning

FEW_PERIODS = 20


def _places_within(units: Ints) -> Ints:
    """Number each unit's rows from 0, in the order in which they come."""
    order = np.argsort(units, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return places


class PanelHAC(Bartlett):
    """statsmodels' ``"hac-panel"``."""

    name = "hac-panel"
    keywords = (
        "groups",
        "time",
        "maxlags",
        "use_correction",
        "df_correction",
        "kernel",
        "weights_func",
    )
    # statsmodels can guess the units from the times, but only from rows in a certain order.
    required = ("groups",)

    @classmethod
    def from_keywords(cls, kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows) -> "PanelHAC":
        """Read the units, the times and the lags."""
        cov_kwds.check_df_correction(kwds)
        units, *others = cov_kwds.read_groups(kwds, rows, kept)
        if others:
            raise OptionError("cov_type='hac-panel' takes one column as groups, and one as time.")
        if not units.any():
            raise DataError("groups has a single unit. For one series use cov_type='HAC'.")
        timed = kwds.get("time") is not None
        times = cov_kwds.read_times(kwds, rows, kept) if timed else _places_within(units)
        n_periods = len(np.unique(times))
        # Bartlett's weights understate every autocovariance, and many units can afford long lags.
        default = min(int(np.sqrt(kept.nobs)), n_periods - 1)
        maxlags = cov_kwds.read_lags(kwds, default, kept.nobs, "rows")
        if maxlags > 20 * (times.max() + 1):
            raise OptionError(
                f"maxlags={maxlags} is far beyond the {n_periods} periods, which amounts to "
                "clustering by unit. Use cov_type='cluster'."
            )
        slots = lay_out(times, maxlags, units)
        repeats = len(slots) - len(np.unique(slots))
        if repeats:
            raise DataError(
                f"cov_type='hac-panel' needs one row for each unit and period, but {repeats} rows "
                "repeat another's groups and time. Drop duplicates, or use cov_type='cluster'."
            )
        return cls(
            slots=slots,
            maxlags=maxlags,
            use_correction=cov_kwds.read_panel_correction(kwds, "hac"),
            n_periods=n_periods,
            n_groups=int(units.max()) + 1,
            timed=timed,
            induced=induced_dependence(kept.effects, slots, maxlags),
            identifiers=cov_kwds.identifiers_tested(kwds, rows),
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        return super().settings | {"n_groups": self.n_groups, "n_periods": self.n_periods}

    def notes(self, rows: RowReader) -> list[Note]:
        """Warn of short series, and of an order that was assumed."""
        notes = cov_kwds.about_identifiers(self.identifiers)
        if self.maxlags and not self.timed:
            text = (
                "No time was given, so each unit's rows are taken as consecutive periods, in the "
                "order in which they come. Add 'time' to cov_kwds."
            )
            notes.append(Note(text, ReliabilityWarning))
        short = "hac-panel errors miss part of any autocorrelation. Cluster by unit"
        return notes + cov_kwds.about_too_few(self.n_periods, FEW_PERIODS, "periods", short)
