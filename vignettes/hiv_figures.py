"""The HIV scree plots and Figure 3 of Sun, Ma and Xia (2024), beside the published counts."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from hiv_resistance import add_data_options
from matplotlib.figure import Figure
from studies import ALPHA, STYLES, Row, default_rule, make_parser, run_jobs

import confoundreg as cr

COUNTS = ["positions_in_tsm", "positions_not_in_tsm"]
COLORS = ["#0072B2", "#E69F00"]


def scaled_model(hiv: cr.datasets.HIVData) -> cr.ConfoundedOLS:
    """Scale every variable to unit variance, as the paper does."""
    return cr.ConfoundedOLS.from_formula("y ~ .", hiv.data / hiv.data.std())


def hiv_counts(drug: str, data_home: Path | None, reps: int, seed: int) -> list[Row]:
    """Fit one drug by every method, with `reps` random sets of folds for the initial lasso."""
    hiv = cr.datasets.load_hiv(drug, data_home)
    model, rng = scaled_model(hiv), np.random.default_rng(seed)
    doubly = model.fit_inference("doubly_debiased", n_jobs=1)
    rows, constants = [], {}
    for rep in range(reps):
        folds = rng.permutation(len(hiv.data)) % 10
        fits = {"adjusted": model.fit_inference(n_jobs=1)} if rep == 0 else {}
        for method in ("decorrelate", "decorrelate_trim", "standard"):
            # The node-wise search ignores the folds, so its answer is reused.
            options = {"cv": folds, "nodewise_constant": constants.get(method), "n_jobs": 1}
            factors = None if method == "standard" else 1
            fits[method] = model.fit_inference(method, n_factors=factors, **options)
            constants[method] = fits[method].nodewise_constant
        # This method starts from the same trimmed lasso.
        start = fits["decorrelate_trim"].initial_params
        fits["doubly_debiased"] = doubly.refit("y", initial_params=start)
        for method, res in fits.items():
            found = res.multipletests(ALPHA, default_rule(method)).discoveries
            counts = dict(zip(COUNTS, hiv.count_positions(found), strict=True))
            rows.append({"drug": drug, "method": method, "rep": rep} | counts)
    return rows


def _grid(count: int, height: float, sharex: bool) -> tuple[Figure, list]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(10.2, height * rows + 0.8), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).flat)
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def draw_screes(args: argparse.Namespace) -> None:
    figure, axes = _grid(len(args.drugs), 2.3, sharex=True)
    for drug, ax in zip(args.drugs, axes, strict=True):
        res = scaled_model(cr.datasets.load_hiv(drug, args.data_home)).fit_inference()
        cr.graphics.plot_scree(res, ax=ax)
        ax.set_title(drug)
    figure.savefig(args.output / "hiv_scree.png", dpi=100)


def draw_counts(rows: pd.DataFrame, published: pd.DataFrame | None, path: Path) -> None:
    figure, axes = _grid(rows.drug.nunique(), 2.1, sharex=True)
    methods, places = list(STYLES), np.arange(len(STYLES))
    for (drug, runs), ax in zip(rows.groupby("drug", sort=False), axes, strict=True):
        by_method = runs.groupby("method")[COUNTS]
        bars = [("", -0.2, 1.0, by_method.mean(), 2 * by_method.sem().reindex(methods))]
        if published is not None:
            bars.append((", published", 0.2, 0.4, published.loc[drug], None))
        for suffix, shift, opacity, means, errors in bars:
            means, bottom = means.reindex(methods), 0
            for count, color, name in zip(COUNTS, COLORS, ("In TSM", "Not in TSM"), strict=True):
                style = {"color": color, "alpha": opacity, "label": name + suffix}
                yerr = None if errors is None else errors[count]
                ax.bar(places + shift, means[count], 0.38, bottom, yerr=yerr, **style)
                bottom = means[count]
        ax.set_title(drug)
        ax.set_xticks(places, methods, rotation=30, ha="right")
        ax.yaxis.get_major_locator().set_params(integer=True)
    figure.supylabel("Discovered positions")
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = make_parser(__doc__, "random sets of cross-validation folds")
    add_data_options(parser)
    parser.add_argument(
        "--published", type=Path, help=f"a CSV of drug, method, {', '.join(COUNTS)}"
    )
    args = parser.parse_args()
    common = {"data_home": args.data_home, "reps": args.reps, "seed": args.seed}
    rows = run_jobs(hiv_counts, [{"drug": drug} | common for drug in args.drugs], args)

    totals = rows.groupby(["method", "rep"])[COUNTS].sum().groupby("method").agg(["mean", "std"])
    published = None
    if args.published:
        published = pd.read_csv(args.published, index_col=["drug", "method"]).loc[args.drugs]
        for count in COUNTS:
            totals[count, "published"] = published[count].groupby("method").sum()
    draw_screes(args)
    draw_counts(rows, published, args.output / "figure3.png")
    print(rows.groupby(["drug", "method"])[COUNTS].mean().round(1).to_string())
    print(f"\nTotals over the drugs\n{totals.sort_index(axis=1).round(1).to_string()}")


if __name__ == "__main__":
    main()
