"""What the paper's studies share: the benchmarks' runner, and figure styles."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from cases import ALPHA, covariate_pvalues, default_rule, error_rates, standardized
from runner import Row, Run, main, table

__all__ = [
    "ALPHA",
    "Row",
    "Run",
    "covariate_pvalues",
    "default_rule",
    "error_rates",
    "main",
    "standardized",
    "table",
]

GRAPHS = {"identity": "Identity", "erdos_renyi": "Erdős-Rényi", "banded": "Banded"}
STYLES = {
    "adjusted": ("#000000", "o"),
    "decorrelate": ("#0072B2", "s"),
    "decorrelate_trim": ("#009E73", "^"),
    "doubly_debiased": ("#E69F00", "D"),
    "standard": ("#CC79A7", "v"),
}


def plot_rates(axes: Any, rows: pd.DataFrame, x: str, label: str) -> None:
    """Draw FDR above power, one column for each graph, with bars of two standard errors."""
    for column, (graph, cells) in zip(axes.T, rows.groupby("graph", sort=False), strict=True):
        for ax, rate in zip(column, ("fdr", "power"), strict=True):
            for method, (color, marker) in STYLES.items():
                by_x = cells[cells.method == method].groupby(x)[rate]
                if by_x.ngroups:
                    mean, style = by_x.mean(), {"color": color, "marker": marker, "label": method}
                    ax.errorbar(mean.index, mean, 2 * by_x.sem(), ms=4, lw=1.2, capsize=2, **style)
            ax.grid(alpha=0.25)
        column[0].axhline(ALPHA, color="grey", ls="--", lw=1)
        column[0].set_title(GRAPHS[graph])
        column[1].set_xlabel(label)
        column[1].locator_params("x", integer=True, steps=[1, 2, 5, 10])
    axes[0, 0].set(ylabel="FDR", ylim=(0, None))
    axes[1, 0].set(ylabel="Power")


def save_rates(rows: pd.DataFrame, x: str, label: str, path: Path) -> pd.DataFrame:
    """Draw the rates against `x`, and return their means and Monte Carlo errors."""
    from matplotlib.figure import Figure

    count = rows.graph.nunique()
    figure = Figure(figsize=(max(3.4 * count, 8), 6), layout="constrained")
    axes = figure.subplots(2, count, sharex=True, sharey="row", squeeze=False)
    plot_rates(axes, rows, x, label)
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)
    cells = rows.groupby(["graph", "method", x])[["fdr", "power"]]
    return cells.mean().join(cells.sem().add_suffix("_se")).assign(replicates=cells.size())
