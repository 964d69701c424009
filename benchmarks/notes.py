"""How often each note is given: on beds that call for it, and on clean ones."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import beds
import numpy as np
import pandas as pd
from validation import CELLS as VALIDATED
from validation import RESPONSES_PER_DESIGN

import confoundreg as cr

# isort: split
from studies import ALPHA, Row, make_parser, run_jobs

PHRASES = {
    "unequal": "heteroskedastic",
    "serial": "neighbouring rows",
    "repeats": "repeat another row",
    "narrow": "narrow factor",
    "identity": "Not identified",
    "count": "factor count",
}
NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "exp(1.5 N)": lambda rng, n: np.exp(1.5 * rng.standard_normal(n)),
    "2% ones": lambda rng, n: 1.0 * (rng.permutation(n) < 0.02 * n),
}
SHARED = [
    *("HC1", "cluster", "HAC", "confounders reach 40 columns", "confounders reach 5 columns"),
    *("baseline", "identity, p = 800", "banded, p = 400", "200 signals", "p = 50", "n = 60"),
    *("rare columns", "HIV", "wheat", "FRED-MD"),
]
# A cell is a bed of the validation, and what is done to it.
CELLS = {name: (name, "") for name in SHARED} | {"every row twice": ("baseline", "twice")}
CELLS |= {
    f"{name}, {noise}": (name, noise)
    for name in ("baseline", "HIV", "wheat", "FRED-MD")
    for noise in NOISES
}


def _altered(bed: beds.Bed, change: str, rng: np.random.Generator) -> beds.Bed:
    """Repeat the rows, or add identically distributed noise of variance about 2."""

    def draw() -> tuple[np.ndarray, np.ndarray]:
        y, beta = bed.draw()
        if change == "twice":
            return np.tile(y, 2), beta
        noise = NOISES[change](rng, len(y))
        return y + np.sqrt(2) * noise / noise.std(), beta

    return replace(bed, x=np.tile(bed.x, (2, 1)) if change == "twice" else bed.x, draw=draw)


def noted(cell: str, count: int, seed: list[int], folder: Path | None) -> list[Row]:
    """Draw one design of a cell, and fit some responses on it with the default options."""
    name, change = CELLS[cell]
    (kind, arguments), rng = VALIDATED[name], np.random.default_rng(seed)
    bed = getattr(beds, kind)(rng, **arguments, **({"folder": folder} if folder else {}))
    bed = _altered(bed, change, rng) if change else bed
    res, rows = None, []
    for y, beta in [bed.draw() for _ in range(count)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if res is None:
                res = cr.ConfoundedOLS(y, bed.x).fit_inference(n_jobs=1)
            else:
                res = res.refit(y, n_jobs=1)
        text, found = " ".join(res.notes), res.multipletests(ALPHA).reject
        row = {"cell": cell, "fdr": np.sum(found & (beta == 0)) / max(found.sum(), 1)}
        row |= {note: phrase in text for note, phrase in PHRASES.items()}
        row["errors"] = row["unequal"] or row["serial"]
        row["warning"] = any(w.category is cr.exceptions.ReliabilityWarning for w in caught)
        rows.append(row)
    return rows


def main() -> None:
    parser = make_parser(__doc__, "responses in each cell")
    parser.add_argument("--data", type=Path, help="has hiv/, wheat.csv.gz and fred_md.csv")
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS), metavar="CELL")
    args = parser.parse_args()

    jobs = []
    for cell in args.cells:
        name = CELLS[cell][0]
        real = VALIDATED[name][0] == "planted"
        if real and not args.data:
            print(f"Skipping {cell}: it needs --data.")
            continue
        # A real design is the same in every job, so larger jobs lose nothing.
        step = 8 * RESPONSES_PER_DESIGN if real else RESPONSES_PER_DESIGN
        for design, start in enumerate(range(0, args.reps, step)):
            job = {"cell": cell, "count": min(step, args.reps - start)}
            job["seed"] = [args.seed, zlib.crc32(name.encode()), design]
            jobs.append(job | {"folder": args.data if real else None})
    cells = run_jobs(noted, jobs, args).groupby("cell", sort=False)
    table: pd.DataFrame = cells.mean().round(3).assign(responses=cells.size())
    table.to_csv(args.output / "notes.csv")
    print(
        f"Share of the fits with each note; 'errors' is 'unequal' or 'serial'\n{table.to_string()}"
    )


if __name__ == "__main__":
    main()
