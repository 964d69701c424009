"""How a simulation reports its rates: with their Monte Carlo errors, in a table."""

import numpy as np

from confoundreg._util.typing import Floats
from confoundreg.reporting.numbers import number
from confoundreg.reporting.report import Table


def standard_error(draws: Floats) -> float:
    """Return the Monte Carlo error of a mean."""
    return float(np.std(draws, ddof=1) / np.sqrt(len(draws))) if len(draws) > 1 else 0.0


def rates_table(title: str, rows: list[tuple[str, float, float | None]]) -> Table:
    """Lay out labelled values with their Monte Carlo errors, leaving out any that is NaN."""
    cells = [
        [label, number(value, "#.3g" if value > 1e4 else ".3f"), "" if se is None else number(se)]
        for label, value, se in rows
        if not np.isnan(value)
    ]
    return Table(cells, "lrr", ["", "value", "Monte Carlo error"], title)
