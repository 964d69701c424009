"""The HIV scree plots and Figure 3 of Sun, Ma and Xia (2024), beside the published counts."""

from pathlib import Path

import numpy as np
import pandas as pd
from hiv_resistance import DRUGS
from matplotlib.figure import Figure
from studies import ALPHA, STYLES, Row, Run, default_rule, main, table

import confoundreg as cr

COUNTS = ["positions_in_tsm", "positions_not_in_tsm"]
# Beside the data's folder, with the columns drug, method and COUNTS.
PUBLISHED = Path("reference", "hiv_published.csv")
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
            rows.append(
                {"drug": drug, "class": hiv.drug_class, "method": method, "rep": rep} | counts
            )
    return rows


def _grid(count: int, height: float, sharex: bool) -> tuple[Figure, list]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(10.2, height * rows + 0.8), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).flat)
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def draw_screes(drugs: list[str], data_home: Path, path: Path) -> None:
    figure, axes = _grid(len(drugs), 2.3, sharex=True)
    for drug, ax in zip(drugs, axes, strict=True):
        res = scaled_model(cr.datasets.load_hiv(drug, data_home)).fit_inference()
        cr.graphics.plot_scree(res, ax=ax)
        ax.set_title(drug)
    figure.savefig(path, dpi=100)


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


def _totals(rows: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """Sum over the drugs, with the standard deviation between sets of folds."""
    draws = rows.groupby(["method", "rep"])[COUNTS].sum().groupby("method")
    columns = {}
    for count, heading in zip(COUNTS, ("In TSM", "Not in TSM"), strict=True):
        spread = draws[count].std().map(" ({:.1f})".format, na_action="ignore").fillna("")
        columns[heading] = draws[count].mean().map("{:.1f}".format) + spread.astype(str)
        if published is not None:
            columns[f"{heading}, published"] = published[count].groupby("method").sum().astype(str)
    for name, drugs in rows.groupby("class", sort=False):
        sums = drugs.groupby("method")[COUNTS].sum()
        columns[f"Share unlisted, {name}"] = (sums[COUNTS[1]] / sums.sum(axis=1)).map(
            "{:.0%}".format
        )
    return pd.DataFrame(columns).loc[list(STYLES)].rename("`{}`".format).rename_axis("Method")


@table(reps=4)
def hiv_methods(run: Run) -> pd.DataFrame:
    """Positions found by each method, over random sets of folds. It draws the pictures too."""
    drugs = run.chosen(DRUGS)
    common = {"data_home": run.folder / "hiv", "reps": run.reps, "seed": run.seed}
    rows = run.map(hiv_counts, [{"drug": drug} | common for drug in drugs])
    path = run.folder.parent / PUBLISHED
    published = (
        pd.read_csv(path, index_col=["drug", "method"]).loc[drugs] if path.exists() else None
    )
    draw_screes(drugs, run.folder / "hiv", run.pictures / "hiv_scree.png")
    draw_counts(rows, published, run.pictures / "figure3.png")
    return _totals(rows, published)


if __name__ == "__main__":
    main(__file__)
