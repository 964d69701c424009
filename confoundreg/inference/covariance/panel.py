"""Panels: Newey and West within independent units, or on the sums for each period."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from confoundreg._messages import Note
from confoundreg._util.typing import Floats, Ints
from confoundreg.deconfound.design import Design
from confoundreg.deconfound.fixed_effects import KeptRows
from confoundreg.exceptions import DataError, OptionError, ReliabilityWarning
from confoundreg.inference.covariance import cov_kwds
from confoundreg.inference.covariance.cov_kwds import RowReader
from confoundreg.inference.covariance.timeline import Bartlett, induced_dependence, lay_out
from confoundreg.linalg.arrays import indicators

FEW_PERIODS = 20  # in benchmarks/panels.py a 5% test has size 0.056 here, and 0.063 at 5


def _places_within(units: Ints) -> Ints:
    """Number each unit's rows from 0, in the order in which they come."""
    order = np.argsort(units, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return places


class _ShortSpells(NamedTuple):
    """A panel in which every spell is far shorter than the lags.

    Attributes
    ----------
    spells : ndarray
        A code for each run of rows that the lags join.
    narrow : Bartlett
        The same estimate, with windows as wide as the longest spell.
    """

    spells: Ints
    narrow: Bartlett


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

    @cached_property
    def _short(self) -> _ShortSpells | None:
        """Find the spells, if most windows would only repeat a spell's total."""
        assert self.slots is not None
        line = np.sort(self.slots)
        starts = line[np.append(True, np.diff(line) > self.maxlags)]
        spells = np.searchsorted(starts, self.slots, side="right") - 1
        places = self.slots - starts[spells]
        lags = int(places.max())
        if self.maxlags + 1 <= 2 * (lags + 1):
            return None
        narrow = replace(self, slots=lay_out(places, lags, spells), maxlags=lags)
        return _ShortSpells(spells, narrow)

    def influence(self, z: Floats, resid: Floats, design: Design) -> Floats:
        """Sum over moving windows, in a space that does not grow with lags beyond the spells.

        Within spells of at most L periods, the weight 1 - d / w is s (1 - d / L) + (1 - s), with
        s = L / w: a mixture of windows of width L and of the spells' totals.
        """
        if self._short is None:
            return super().influence(z, resid, design)
        spells, narrow = self._short
        width = narrow.maxlags + 1
        share = width / (self.maxlags + 1)
        windows = narrow.influence(z * np.sqrt(share), resid, design)
        totals = (indicators(spells) @ (z * resid).T).T * np.sqrt((1 - share) / width)
        # Each total is spread over L entries, so that `overlap` suits it as it does the windows.
        return np.hstack([windows, *[totals] * width])

    @property
    def overlap(self) -> float:
        """For short spells, that of width 2 L, which has as many entries as `influence` gives."""
        if self._short is None:
            return super().overlap
        narrow = self._short.narrow
        return replace(narrow, maxlags=2 * narrow.maxlags + 1).overlap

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


_FEW_SUMS = 30  # the periods act as clusters, so this is the rule of thumb for those


class GroupSum(Bartlett):
    """statsmodels' ``"hac-groupsum"``: Newey and West on the sums for each period."""

    name = "hac-groupsum"
    keywords = ("time", "maxlags", "use_correction", "df_correction", "kernel", "weights_func")
    required = ("time",)

    @classmethod
    def from_keywords(cls, kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows) -> "GroupSum":
        """Read the times and the lags."""
        cov_kwds.check_df_correction(kwds)
        times = cov_kwds.read_times(kwds, rows, kept)
        n_periods = len(np.unique(times))
        default = cov_kwds.newey_west_lags(n_periods)
        maxlags = cov_kwds.read_lags(kwds, default, int(times.max()) + 1, "periods")
        slots = lay_out(times, maxlags)
        return cls(
            slots=slots,
            maxlags=maxlags,
            use_correction=cov_kwds.read_panel_correction(kwds, "cluster"),
            n_periods=n_periods,
            n_groups=n_periods,
            induced=induced_dependence(kept.effects, slots, maxlags),
            identifiers=cov_kwds.identifiers_tested(kwds, rows),
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What ``results.cov_kwds`` shows."""
        return super().settings | {"n_periods": self.n_periods}

    @property
    def max_rank(self) -> float:
        """One less than the number of periods."""
        return self.n_periods - 1

    def notes(self, rows: RowReader) -> list[Note]:
        """Warn of few periods: more units do not make up for them."""
        rough = "Driscoll-Kraay p-values are rough, however many units there are"
        notes = cov_kwds.about_too_few(self.n_periods, _FEW_SUMS, "periods", rough)
        return notes + cov_kwds.about_identifiers(self.identifiers)

    def concentration(self, z: Floats, design: Design) -> Floats:
        """Count the periods. A short panel has few windows, but that makes no column a rare one."""
        return Bartlett.concentration(replace(self, maxlags=0), z, design)

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Allow for the overlap of the windows, and at most T - 1."""
        return np.clip(matched / self.overlap, 1, self.max_rank)
