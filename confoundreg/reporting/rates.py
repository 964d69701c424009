"""The table in which a simulation reports its rates."""

import numpy as np

from confoundreg.reporting.numbers import number
from confoundreg.reporting.report import Table


def rates_table(title: str, rows: list[tuple[str, float, float | None]]) -> Table:
    """Lay out labelled values with their Monte Carlo errors, leaving out any that is NaN."""
    cells = [
        [label, number(value, "#.3g" if value > 1e4 else ".3f"), "" if se is None else number(se)]
        for label, value, se in rows
        if not np.isnan(value)
    ]
    return Table(cells, "lrr", ["", "value", "Monte Carlo error"], title)
