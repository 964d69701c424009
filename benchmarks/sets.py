"""Error rates, power and sizes of the discovery sets on correlated designs."""

import sys
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "vignettes"))

import beds
import set_beds
from studies import ALPHA, Row, make_parser, run_jobs

import confoundreg as cr

STRICT = 0.02  # a second error rate, since the sets widen as it falls
COMMON = 10  # on the HIV design, power is counted on the columns seen this often
REAL = (beds.planted, set_beds.mice)
CELLS: dict[str, tuple[Callable[..., beds.Bed], Row]] = {
    "independent": (beds.strained, {}),
    "pairs": (beds.strained, {"twins": 0.99}),
    "HIV": (beds.planted, {"name": "hiv", "signals": 20}),
    "FRED-MD": (beds.planted, {"name": "fred", "signals": 10}),
    "wheat": (beds.planted, {"name": "wheat", "signals": 15}),
    "mice": (set_beds.mice, {"signals": 8}),
    "no signal, independent": (beds.strained, {"signals": 0}),
    "no signal, pairs": (beds.strained, {"twins": 0.99, "signals": 0}),
    "no signal, HIV": (beds.planted, {"name": "hiv", "signals": 0}),
    "no signal, FRED-MD": (beds.planted, {"name": "fred", "signals": 0}),
    "no signal, wheat": (beds.planted, {"name": "wheat", "signals": 0}),
    "no signal, mice": (set_beds.mice, {"signals": 0}),
    "no signal, related mice": (set_beds.mice, {"signals": 0, "related": True, "whole": True}),
    "no signal, AR(1)": (set_beds.blocks, {"signals": 0}),
    "no signal, skewed wheat": (
        beds.planted,
        {"name": "wheat", "signals": 0, "noise": "exp(1.5 N)"},
    ),
    "related mice": (set_beds.mice, {"signals": 8, "related": True}),
    "AR(1) at 0.9": (set_beds.blocks, {}),
    "AR(1) at 0.5": (set_beds.blocks, {"rho": 0.5}),
    "AR(1), three to a block": (set_beds.blocks, {"signs": (1, 1, 1)}),
    "AR(1), opposite signs": (set_beds.blocks, {"signs": (1, -1)}),
    "AR(1), three very strong": (set_beds.blocks, {"signs": (1, 1, 1), "size": 3.0}),
    "AR(1), skewed noise": (set_beds.blocks, {"noise": "exp(1.5 N)"}),
    "AR(1), 60 weak signals": (set_beds.blocks, {"signals": 60, "signs": (1, 1), "size": 0.15}),
    "AR(1), clusters": (set_beds.blocks, {"clustered": True}),
    "equicorrelated": (set_beds.blocks, {"equal": True}),
    "equicorrelated, three to a block": (set_beds.blocks, {"equal": True, "signs": (1, 1, 1)}),
    "banded": (beds.paper, {"graph": "banded", "p": 400, "signals": 30}),
}
RATES = ["fdr", "power", "single_fdr", "single_power", "strict_fdr"]


def _false_share(sets: pd.DataFrame, signals: set[str]) -> float:
    return sum(signals.isdisjoint(members) for members in sets["members"]) / max(len(sets), 1)


def _score(res: cr.ConfoundedOLSResults, beta: np.ndarray, counted: np.ndarray) -> Row:
    """Score one fit. Power is the share of the `counted` signals that lie in a set."""
    names, sets = np.array(res.model.exog_names), res.discovery_sets(ALPHA)
    signals, single = set(names[beta != 0]), res.multipletests(ALPHA).reject
    inside = np.isin(names, [name for members in sets["members"] for name in members])
    wanted = (beta != 0) & counted
    return {
        "fdr": _false_share(sets, signals),
        "power": inside[wanted].mean() if wanted.any() else np.nan,
        "single_fdr": np.sum(single & (beta == 0)) / max(single.sum(), 1),
        "single_power": single[wanted].mean() if wanted.any() else np.nan,
        "strict_fdr": _false_share(res.discovery_sets(STRICT), signals),
        "sizes": sets["size"].tolist(),
    }


def set_responses(cell: str, count: int, seed: list[int], folder: Path | None) -> list[Row]:
    """Draw one design of a cell, and fit some responses on it."""
    make, arguments = CELLS[cell]
    rng = np.random.default_rng(seed)
    bed = make(rng, **arguments, **({"folder": folder} if folder else {}))
    counted = bed.counts >= COMMON if cell == "HIV" else np.ones(bed.x.shape[1], bool)
    res, rows = None, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.exceptions.ReliabilityWarning)
        warnings.simplefilter("ignore", cr.exceptions.DroppedColumnsWarning)
        for y, beta in [bed.draw() for _ in range(count)]:
            if res is None:
                res = cr.ConfoundedOLS(y, bed.x).fit_inference(**bed.options, n_jobs=1)
            else:
                res = res.refit(y, n_jobs=1)
            rows.append({"cell": cell} | _score(res, beta, counted))
    return rows


def tabulate(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's rates, the Monte Carlo errors of two, and the median size of its sets."""
    cells = rows.groupby("cell", sort=False)
    errors = cells[["fdr", "power"]].sem().add_suffix("_se")
    sizes = cells["sizes"].apply(lambda lists: lists.explode().dropna().astype(float).median())
    return cells[RATES].mean().join(errors).assign(median_size=sizes, responses=cells.size())


def main() -> None:
    parser = make_parser(__doc__, "responses in each cell")
    parser.add_argument("--data", type=Path, help="has hiv/, mice/, wheat.csv.gz and fred_md.csv")
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS), metavar="CELL")
    args = parser.parse_args()

    jobs = []
    for cell in args.cells:
        real = CELLS[cell][0] in REAL
        if real and not args.data:
            print(f"Skipping {cell}: it needs --data.")
            continue
        per_design = 128 if real else 32
        for design, start in enumerate(range(0, args.reps, per_design)):
            job = {"cell": cell, "count": min(per_design, args.reps - start)}
            job["seed"] = [args.seed, zlib.crc32(cell.encode()), design]
            jobs.append(job | {"folder": args.data if real else None})
    table = tabulate(run_jobs(set_responses, jobs, args))
    table.round(4).to_csv(args.output / "sets.csv")
    print(f"Discovery sets at alpha = {ALPHA}, and strict_fdr at {STRICT}.")
    print("With no signal, the FDR is the share of responses with any set.")
    print(table.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
