"""Public panels, and the fits that are compared with pyfixest's and linearmodels'."""

from functools import cache
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm


@cache
def load(name):
    """Give a panel with the columns y, x, unit, year and w."""
    source, _, variant = name.partition(", ")
    if source == "grunfeld":
        data = sm.datasets.grunfeld.load_pandas().data
        data = data.assign(y=np.log(data.invest), x=np.log(data.value), w=np.sqrt(data.capital))
        data["unit"] = data.firm.factorize()[0]
    else:
        from linearmodels.datasets import wage_panel

        data = wage_panel.load()
        data = data.assign(y=data.lwage, x=data.union, w=data.hours / 2000, unit=data.nr)
    data = data[["y", "x", "unit", "year", "w"]].astype({"year": int})
    rank, start = data.unit.factorize()[0], data.year.min()
    if variant == "gaps":
        data = data[(3 * rank + data.year) % 7 != 0]
    elif variant == "two years":
        data = data[data.year < start + 2]
    elif variant == "singletons":
        data = data[data.year < start + np.where(rank % 3 == 0, 1, 3)]
    return data.reset_index(drop=True)


class Case(NamedTuple):
    panel: str
    effects: tuple
    errors: str
    weighted: bool = False

    def __str__(self):
        effects = " + ".join(self.effects) or "pooled"
        return f"{self.panel}; {effects}; {self.errors}" + ("; weighted" if self.weighted else "")


LAGS = 2
UNIT, BOTH = ("unit",), ("unit", "year")
CASES = [
    *(
        Case(panel, effects, errors, weighted)
        for panel in ("grunfeld", "wages, gaps")
        for effects, weighted in (((), False), (UNIT, True), (BOTH, False))
        for errors in ("plain", "HC1", "cluster", "two-way", "hac-panel", "hac-groupsum")
    ),
    Case("grunfeld, gaps", UNIT, "hac-panel"),
    Case("grunfeld, gaps", UNIT, "hac-groupsum"),
    Case("wages, two years", UNIT, "cluster"),
    Case("wages, two years", BOTH, "cluster", True),
    *(Case("wages, singletons", UNIT, errors) for errors in ("plain", "HC1", "cluster")),
]
