"""What the plots share: axes, colours, scales and legends."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from confoundreg._util.typing import Floats
from confoundreg.inference.multitest import error_rate_name
from confoundreg.reporting.text import short_labels
from confoundreg.results import ConfoundedResults

Results = ConfoundedResults[Any, Any]

MARKED = "#D55E00"
PLAIN = "#5B7C99"
GUIDE = "#444444"
RASTERIZED = 2000  # points, past which a vector file gets heavy
EVIDENCE = r"$-\log_{10}\,p$"


def checked(results: Results) -> Results:
    """Refuse anything but a fit's results."""
    if not isinstance(results, ConfoundedResults):
        raise TypeError(f"Plots take the results of fit_inference(), not {type(results).__name__}.")
    return results


def make_axes(ax: Axes | None, rows: int | None = None) -> tuple[Any, Axes]:
    """Return a figure and its axes; new ones are tall enough for that many named rows."""
    if ax is None:
        from matplotlib import pyplot

        height = 4.2 if rows is None else 1.6 + 0.2 * max(rows, 4)
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure, ax


def legend_above(ax: Axes) -> None:
    """Keep the legend off the data, wherever those fall."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")


def name_rows(ax: Axes, names: pd.Index, among: list[Hashable]) -> None:
    """Label the rows from the top down."""
    ax.set_yticks(
        range(len(names)), short_labels(names, among, 36), parse_math=False, fontsize="small"
    )
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)


def evidence(pvalues: ArrayLike) -> Floats:
    """Return -log10 p, at most 300."""
    return -np.log10(np.maximum(np.asarray(pvalues), 1e-300))


def scale_evidence(ax: Axes, highest: float, linear: float = 10) -> None:
    """Go logarithmic above `linear` if one huge value would flatten what lies below."""
    if highest <= 2.5 * linear:
        ax.set(ylabel=EVIDENCE, ylim=(0, 1.12 * highest))
        return
    top = highest * (highest / linear) ** 0.2
    # Whatever the highest value, the linear part gets about three fifths of the axis.
    ax.set_yscale("symlog", linthresh=linear, linscale=1.4 * np.log10(top / linear))
    ticks = [*range(0, int(linear) + 1, 1 if linear < 8 else 2)]
    upper = (10, 30, 100, 300) if highest > 10 * linear else (10, 20, 30, 50, 100)
    ticks += [tick for tick in upper if 1.4 * linear < tick <= top]
    ax.set_yticks(ticks, [str(tick) for tick in ticks])
    ax.set(ylabel=f"{EVIDENCE} (log scale above {linear:g})", ylim=(0, top))


def discovery_label(fdr: float, method: str) -> str:
    """Name the marked points in a legend."""
    return f"Discovery at {error_rate_name(method)} {fdr:g}"
