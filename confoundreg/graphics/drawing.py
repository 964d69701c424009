"""What the plots share: axes, colours, scales and legends."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from confoundreg._typing import Floats
from confoundreg.graphics.labels import short_labels
from confoundreg.multitest import error_rate_name

MARKED, PLAIN, GUIDE = "#D55E00", "#5B7C99", "#444444"
EVIDENCE = r"$-\log_{10}\,p$"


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


def name_rows(ax: Axes, names: pd.Index, among: list[Any]) -> None:
    """Label the rows from the top down."""
    ax.set_yticks(
        range(len(names)), short_labels(names, among, 36), parse_math=False, fontsize="small"
    )
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)


def evidence(pvalues: Any) -> Floats:
    """Return -log10 p, at most 300."""
    return -np.log10(np.maximum(np.asarray(pvalues), 1e-300))


def scale_evidence(ax: Axes, highest: float) -> None:
    """Go logarithmic above 10 if one huge value would flatten the rest."""
    ax.set_ylabel(EVIDENCE)
    if highest > 30:
        ax.set_yscale("symlog", linthresh=10, linscale=1.5)
        ticks = [tick for tick in (0, 2, 4, 6, 8, 10, 30, 100, 300) if tick <= 1.5 * highest]
        ax.set_yticks(ticks, [str(tick) for tick in ticks])
        ax.set_ylabel(f"{EVIDENCE} (log scale above 10)")
    ax.set_ylim(0, highest * (1.6 if highest > 30 else 1.12))


def discovery_label(fdr: float, method: str) -> str:
    """Name the marked points in a legend."""
    return f"Discovery at {error_rate_name(method)} {fdr:g}"


def name_peaks(ax: Axes, names: pd.Index, heights: Floats, peaks: Any, count: int) -> None:
    """Label the highest peaks, except where a label would cover an earlier one."""
    peaks = sorted(peaks, key=lambda j: -heights[j])[:count]
    taken: list[Any] = []
    for j, label in zip(peaks, short_labels(names[peaks], names, 24), strict=True):
        side = "right" if j > 0.75 * len(names) else "left"
        style: dict[str, Any] = {"ha": side, "fontsize": "x-small", "parse_math": False}
        text = ax.annotate(label, (j + 1, heights[j]), (0, 4), textcoords="offset points", **style)
        text.set_in_layout(False)
        box = text.get_window_extent().padded(1)
        if box.count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)
