"""What the simulation studies share: options, resumable jobs, error rates and figure styles."""

import argparse
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import confoundreg as cr

Row = dict[str, Any]

GRAPHS = {"identity": "Identity", "erdos_renyi": "Erdős-Rényi", "banded": "Banded"}
STYLES = {
    "adjusted": ("#000000", "o"),
    "decorrelate": ("#0072B2", "s"),
    "decorrelate_trim": ("#009E73", "^"),
    "doubly_debiased": ("#E69F00", "D"),
    "standard": ("#CC79A7", "v"),
}
ALPHA = 0.1


def make_parser(description: str | None, reps: str) -> argparse.ArgumentParser:
    """Start a command line with the options that every study takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=256, help=f"{reps} (default: 256)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all cores)")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="where results and finished jobs go"
    )
    return parser


def _run_one(function: Callable[..., list[Row]], job: Row, path: Path) -> None:
    scratch = path.with_suffix(".part")
    scratch.write_text(json.dumps(function(**job), default=float))
    scratch.replace(path)


def run_jobs(
    function: Callable[..., list[Row]], jobs: Sequence[Row], args: argparse.Namespace
) -> pd.DataFrame:
    """Run the jobs that have not yet left their file in the output folder, and gather all."""
    folder = args.output / "jobs" / function.__name__
    folder.mkdir(parents=True, exist_ok=True)
    keys = [json.dumps([cr.__version__, job], sort_keys=True, default=str) for job in jobs]
    paths = [folder / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.json" for key in keys]
    todo = [(job, path) for job, path in zip(jobs, paths, strict=True) if not path.exists()]
    print(f"{function.__name__}: {len(jobs) - len(todo)} of {len(jobs)} jobs are already done.")
    run = joblib.Parallel(args.jobs, batch_size=1, return_as="generator")
    finished = run(joblib.delayed(_run_one)(function, job, path) for job, path in todo)
    for _ in tqdm(finished, total=len(todo), disable=None):
        pass
    return pd.DataFrame([row for path in paths for row in json.loads(path.read_text())])


def default_rule(method: str) -> str:
    """Return the threshold rule that goes with a method."""
    return "fdr_guarded" if method == "adjusted" else "fdr_threshold"


def error_rates(res: cr.ConfoundedOLSResults, truth: Any) -> Row:
    """Score one fit against the true coefficients."""
    table, truth = res.summary_frame(fdr=ALPHA, method=default_rule(res.method)), np.asarray(truth)
    signal, found = truth != 0, table.discovery
    covered = (table.ci_lower <= truth) & (truth <= table.ci_upper)
    return {
        "fdr": (found & ~signal).sum() / max(found.sum(), 1),
        "power": found[signal].mean(),
        "coverage": covered[signal].mean(),
        "size": (table.pvalue[~signal] < 0.05).mean(),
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


def save_rates(rows: pd.DataFrame, x: str, label: str, path: Path) -> None:
    """Write a figure of the rates against `x`, and its numbers; print those too."""
    from matplotlib.figure import Figure

    count = rows.graph.nunique()
    figure = Figure(figsize=(max(3.4 * count, 8), 6), layout="constrained")
    axes = figure.subplots(2, count, sharex=True, sharey="row", squeeze=False)
    plot_rates(axes, rows, x, label)
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path.with_suffix(".png"), dpi=100)
    cells = rows.groupby(["graph", "method", x])
    table = cells[["fdr", "power"]].agg(["mean", "sem"]).round(3)
    table.columns = ["fdr", "fdr_se", "power", "power_se"]
    table.assign(reps=cells.size()).to_csv(path.with_suffix(".csv"))
    print(f"\n{path.name}\n{table.assign(reps=cells.size()).to_string()}")
