"""Units that may depend on one another, now and at a lag: Driscoll and Kraay (1998)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from confoundreg._util.note import Note
from confoundreg._util.typing import Floats
from confoundreg.estimation.controls.levels import KeptRows
from confoundreg.estimation.design.transformed import Design
from confoundreg.estimation.inference.covariance import cov_kwds
from confoundreg.estimation.inference.covariance.cov_kwds import RowReader
from confoundreg.estimation.inference.covariance.timeline import (
    Bartlett,
    induced_dependence,
    lay_out,
)

FEW_PERIODS = 30  # the periods act as clusters, so this is the rule of thumb for those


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
        notes = cov_kwds.about_too_few(self.n_periods, FEW_PERIODS, "periods", rough)
        return notes + cov_kwds.about_identifiers(self.identifiers)

    def concentration(self, scores: Floats, design: Design) -> Floats:
        """Count the periods. A short panel has few windows, but that makes no column a rare one."""
        return Bartlett.concentration(replace(self, maxlags=0), scores, design)

    def degrees_of_freedom(self, matched: Floats, df_resid: float, design: Design) -> Floats:
        """Allow for the overlap of the windows, and at most T - 1."""
        return np.clip(matched / self.overlap, 1, self.max_rank)
