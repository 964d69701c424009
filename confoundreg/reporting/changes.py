"""The picture of what removing the factors did."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from confoundreg._util.validation import check_count
from confoundreg.reporting.text import short_labels

_COLORS = {"kept": "#5B7C99", "lost": "#999999", "gained": "#D55E00"}
_MOST_EVIDENCE = 12  # stronger discoveries are drawn at this edge, to leave room for the threshold


def _dumbbells(ax: Axes, table: pd.DataFrame, before: pd.Series, after: pd.Series) -> None:
    places = np.arange(len(table))
    colors = [_COLORS[status] for status in table["status"]]
    ax.hlines(places, before, after, colors, lw=1)
    ax.scatter(before, places, 24, "white", edgecolors=colors, zorder=3, label="Factors left in")
    ax.scatter(after, places, 24, colors, zorder=4, label="Factors removed")
    ax.set_ylim(max(len(table), 1) - 0.4, -0.6)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_weights(ax: Axes, weights: tuple[float, ...]) -> None:
    ranks = np.arange(1, len(weights) + 1)
    ax.vlines(ranks, weights, 1, _COLORS["lost"], lw=1)
    ax.scatter(ranks, weights, 16, _COLORS["kept"], zorder=3, clip_on=False)
    ax.axhline(1, color="#444444", lw=0.8)
    ax.set(xlim=(0.5, len(weights) + 0.5), ylim=(0, 1.02), xlabel="Factor")
    ax.set_ylabel("Weight (0 is removed)")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.spines[["top", "right"]].set_visible(False)


def draw_changes(
    whole: pd.DataFrame, weights: tuple[float, ...], alpha: float, ax: Axes | None, top: int
) -> Any:
    """Draw an `Adjustment`: the estimates, and on new axes the p-values and any weights too."""
    table = whole.groupby("status").head(check_count("top", top, 1))
    if ax is None:
        from matplotlib import pyplot

        widths = [3, 3, 2] if any(weights) else [4, 4]
        size = 8, 1.6 + 0.2 * max(len(table), 4)
        grid = pyplot.subplots(
            1, len(widths), figsize=size, width_ratios=widths, layout="constrained"
        )
        ax, beside, *third = grid[1]
        beside.sharey(ax)
        beside.tick_params(labelleft=False)
        if third:
            _draw_weights(third[0], weights)
        pvalues = table[["pvalue_adjusted_without", "pvalue_adjusted"]]
        evidence = -np.log10(pvalues.clip(lower=10.0**-_MOST_EVIDENCE))
        _dumbbells(beside, table, evidence.iloc[:, 0], evidence.iloc[:, 1])
        beside.axvline(-np.log10(alpha), color="#444444", ls="--", lw=0.8)
        beside.set_xlabel(rf"$-\log_{{10}}$ adjusted $p$, up to {_MOST_EVIDENCE}")
    _dumbbells(ax, table, table["coef_without"], table["coef"])
    ax.axvline(0, color="#444444", lw=0.8, zorder=0)
    names = short_labels(table.index, list(whole.index), 30)
    labels = [f"{name} ({status})" for name, status in zip(names, table["status"], strict=True)]
    ax.set_yticks(range(len(table)), labels, parse_math=False, fontsize="small")
    share = f" ({len(table)} of {len(whole):,} discoveries)" if len(table) < len(whole) else ""
    ax.set_xlabel(f"Estimate{share}")
    if table.empty:
        ax.text(0.5, 0.5, "No discoveries either way", ha="center", transform=ax.transAxes)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    return ax.figure
