"""Error rates on every test bed, for the defaults and for decorrelate, against their targets."""

import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "vignettes"))

import beds
from studies import ALPHA, Row, error_rates, make_parser, run_jobs

import confoundreg as cr

RESPONSES_PER_DESIGN = 16
CELLS: dict[str, tuple[str, Row]] = {
    "identity, p = 800": ("paper", {"graph": "identity", "p": 800, "signals": 30}),
    "Erdős-Rényi, p = 800": ("paper", {"graph": "erdos_renyi", "p": 800, "signals": 30}),
    "banded, p = 800": ("paper", {"graph": "banded", "p": 800, "signals": 30}),
    "banded, p = 400": ("paper", {"graph": "banded", "p": 400, "signals": 30}),
    "no signal": ("paper", {"graph": "identity", "p": 800, "signals": 0}),
    "HIV": ("planted", {"name": "hiv", "signals": 20}),
    "wheat": ("planted", {"name": "wheat", "signals": 15}),
    "FRED-MD": ("planted", {"name": "fred", "signals": 10}),
    "HC1": ("dependent", {"structure": "HC1"}),
    "cluster": ("dependent", {"structure": "cluster"}),
    "HAC": ("dependent", {"structure": "HAC"}),
    "baseline": ("strained", {}),
    "confounders reach 40 columns": ("strained", {"loaded": 40}),
    "confounders reach 5 columns": ("strained", {"loaded": 5}),
    "200 signals": ("strained", {"signals": 200}),
    "p = 50": ("strained", {"p": 50, "signals": 5}),
    "p = 15": ("strained", {"p": 15, "signals": 3}),
    "n = 60": ("strained", {"n": 60, "signals": 3, "size": 0.85}),
    "twins at 0.99": ("strained", {"twins": 0.99}),
    "rare columns": ("rare", {"cov_type": "nonrobust"}),
    "rare columns, HC3": ("rare", {"cov_type": "HC3"}),
}
STRAINED = ("strained", "rare")  # beds that break an assumption, and have no target
POWER_TARGETS = {"HIV": 0.88, "wheat": 0.33, "FRED-MD": 0.53}
OTHER_FITS: dict[str, Row] = {
    "nonrobust": {},
    "decorrelate": {"method": "decorrelate"},
    "decorrelate, 6 factors": {"method": "decorrelate", "n_factors": 6},
}
RATES = ["fdr", "power", "coverage", "size"]
BY_COUNT = ["power_common", "power_rare"]  # columns seen 10 times or more, and the others
JOINT = ["maxT", "simultaneous", "wald_5", "wald_25"]


def _joint_errors(res: Any, beta: np.ndarray, rng: np.random.Generator) -> Row:
    """Whether each joint procedure errs at the 10% level."""
    seed, nulls = rng.integers(2**32), np.flatnonzero((beta == 0) & np.isfinite(res.bse))
    lower, upper = res.conf_int(ALPHA, simultaneous=True, reps=999, rng=seed).T
    errors = {
        "maxT": res.multipletests(ALPHA, "maxT", reps=999, rng=seed).reject[nulls].any(),
        "simultaneous": np.any((beta < lower) | (beta > upper)),
    }
    for count in (5, 25):
        group = [res.model.exog_names[j] for j in rng.choice(nulls, count, replace=False)]
        errors[f"wald_{count}"] = res.wald_test(group).pvalue < ALPHA
    return errors


def responses(cell: str, fit: str, count: int, seed: list[int], folder: Path | None) -> list[Row]:
    """Draw one design of a cell, and fit some responses on it. Every `fit` sees the same ones."""
    kind, arguments = CELLS[cell]
    rng, rows = np.random.default_rng(seed), []
    bed = getattr(beds, kind)(rng, **arguments, **({"folder": folder} if folder else {}))
    options = bed.options if fit == "defaults" else OTHER_FITS[fit]
    res = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
        for y, beta in [bed.draw() for _ in range(count)]:
            if res is None:
                res = cr.ConfoundedOLS(y, bed.x).fit_inference(**options, n_jobs=1)
            else:
                res = res.refit(y, n_jobs=1)
            row = {"cell": cell, "fit": fit, "design": seed[-1]} | error_rates(res, beta)
            if arguments.get("name") == "hiv":
                found, often = res.multipletests(ALPHA).reject, bed.counts >= 10
                for rate, columns in zip(BY_COUNT, (often, ~often), strict=True):
                    hits = found[columns & (beta != 0)]
                    row[rate] = hits.mean() if len(hits) else np.nan
            joint = fit == "defaults" and kind not in STRAINED
            rows.append(row | (_joint_errors(res, beta, rng) if joint else {}))
    return rows


def tabulate(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each rate's mean and Monte Carlo error, allowing for responses that share a design."""
    rates = [rate for rate in RATES + BY_COUNT + JOINT if rate in rows]
    cells = rows.groupby(["cell", "fit"], sort=False)
    designs = rows.groupby(["cell", "fit", "design"], sort=False)[rates].mean()
    between = designs.groupby(["cell", "fit"], sort=False).sem()
    errors = np.fmax(between, cells[rates].sem()).add_suffix("_se")
    return cells[rates].mean().join(errors).assign(responses=cells.size())


def check_targets(table: pd.DataFrame) -> pd.DataFrame:
    """List every target for the defaults that the cells in `table` bear on."""
    own, checks = table.xs("defaults", level="fit"), []
    for cell, row in own.iterrows():
        kind = CELLS[cell][0]
        if cell == "no signal":
            checks.append((cell, "any discovery", row.fdr, "<=", 0.13))
        elif kind == "paper":
            floor = table.loc[(cell, "decorrelate"), "power"] - 0.02
            checks += [(cell, "FDR", row.fdr, "<=", 0.12), (cell, "power", row.power, ">=", floor)]
            checks.append((cell, "coverage", row.coverage, ">=", 0.935))
        elif kind == "planted":
            power = row.power_common if cell == "HIV" else row.power
            checks += [(cell, "FDR", row.fdr, "<=", 0.1)]
            checks += [(cell, "coverage", row.coverage, ">=", 0.94)]
            checks += [(cell, "power", power, ">=", POWER_TARGETS[cell])]
        elif kind == "dependent":
            checks += [(cell, "size", row["size"], "<=", 0.065)]
            checks += [(cell, "FDR", row.fdr, "<=", 0.18 if cell == "HAC" else 0.15)]
        if kind not in STRAINED:
            for name in ("maxT", "wald_5", "wald_25"):
                checks.append((cell, name, row[name], "<=", ALPHA + 2 * row[f"{name}_se"]))
    signals = [cell for cell in own.index if CELLS[cell][0] == "paper" and cell != "no signal"]
    if signals:
        checks.append(("the paper's simulation", "mean FDR", own.fdr[signals].mean(), "<=", 0.1))
    found = pd.DataFrame(checks, columns=["cell", "rate", "measured", "sense", "target"])
    below = found.measured <= found.target
    return found.assign(met=below.where(found.sense == "<=", found.measured >= found.target))


def _format(table: pd.DataFrame, rates: list[str]) -> str:
    cells = {
        rate: [
            "" if np.isnan(mean) else f"{mean:.3f} ({error:.3f})"
            for mean, error in zip(table[rate], table[f"{rate}_se"], strict=True)
        ]
        for rate in rates
    }
    return pd.DataFrame(cells, table.index).assign(responses=table.responses).to_string()


def _fits(cell: str) -> list[str]:
    kind, fits = CELLS[cell][0], ["defaults"]
    if kind == "dependent":
        fits.append("nonrobust")
    if kind in ("paper", "planted"):
        fits.append("decorrelate")
    if cell == "HIV":
        fits.append("decorrelate, 6 factors")
    return fits


def main() -> None:
    parser = make_parser(__doc__, "responses in each cell")
    parser.add_argument("--default-reps", type=int, help="more for the defaults, which are fast")
    parser.add_argument("--data", type=Path, help="has hiv/, wheat.csv.gz and fred_md.csv")
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS), metavar="CELL")
    args = parser.parse_args()

    jobs = []
    for cell in args.cells:
        kind = CELLS[cell][0]
        if kind == "planted" and not args.data:
            print(f"Skipping {cell}: it needs --data.")
            continue
        for fit in _fits(cell):
            more = fit == "defaults" and kind not in STRAINED
            total = max(args.reps, args.default_reps or 0) if more else args.reps
            for design, start in enumerate(range(0, total, RESPONSES_PER_DESIGN)):
                job = {"cell": cell, "fit": fit, "count": min(RESPONSES_PER_DESIGN, total - start)}
                job["seed"] = [args.seed, zlib.crc32(cell.encode()), design]
                jobs.append(job | {"folder": args.data if kind == "planted" else None})
    table = tabulate(run_jobs(responses, jobs, args))
    table.round(4).to_csv(args.output / "validation.csv")
    print(f"Rates at alpha = {ALPHA}, with Monte Carlo errors\n{_format(table, RATES)}")
    if BY_COUNT[0] in table:
        print(f"\nPower by count\n{_format(table.dropna(subset=BY_COUNT), BY_COUNT)}")
    if "maxT" in table:
        print(f"\nJoint error rates\n{_format(table.dropna(subset='maxT'), JOINT)}")
        print(f"\nTargets\n{check_targets(table).round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
