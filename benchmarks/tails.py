"""Error rates with noise that is not normal, and discoveries for the real HIV responses."""

import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "vignettes"))

import beds
from studies import ALPHA, Row, make_parser, run_jobs

import confoundreg as cr

NOISES = ["t(3)", "exp(1.5 N)", "2% ones"]
TAILS = ["empirical", "normal"]
RESPONSES_PER_JOB = 128


def _rates(
    x: np.ndarray,
    draws: list[tuple[np.ndarray, np.ndarray]],
    cell: Row,
    controls: pd.DataFrame | None = None,
) -> list[Row]:
    responses, betas = (np.column_stack(part) for part in zip(*draws, strict=True))
    model, signal, rows = cr.ConfoundedOLS(responses[:, 0], x, controls=controls), betas != 0, []
    for tails in TAILS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
            many = model.fit_many(responses, tails=tails, n_jobs=1)
        found = many.multipletests(ALPHA).reject.to_numpy()
        for hits, real in zip(found.T, signal.T, strict=True):
            fdp = np.sum(hits & ~real) / max(hits.sum(), 1)
            power = hits[real].mean() if real.any() else np.nan
            rows.append(cell | {"tails": tails, "fdr": fdp, "power": power})
    return rows


def simulate(bed: str, design: str, noise: str, count: int, seed: list[int], folder: Path) -> list:
    """Fit some responses of one cell, with each kind of tails."""
    rng, cell = np.random.default_rng(seed), {"bed": bed, "design": design, "noise": noise}
    if bed == "signals":
        planted = beds.planted(rng, design, 15, folder, noise, least_count=10)
        return _rates(planted.x, [planted.draw() for _ in range(count)], cell)
    controls = None
    if bed == "panel":
        x = 1.0 * (rng.random((600, 200)) < np.geomspace(0.003, 0.3, 200))
        units = np.arange(600) // int(design.removesuffix(" periods"))
        controls = pd.DataFrame({"unit": pd.Categorical(units)})
    elif bed == "tiny sample":
        x = rng.standard_normal((int(design.removeprefix("n = ")), 100))
    else:
        x = beds.real_design(design, folder)
    null = np.zeros(x.shape[1])
    draws = [(beds.draw_noise(rng, noise, len(x)), null) for _ in range(count)]
    return _rates(x, draws, cell, controls)


def real_responses(drug: str, folder: Path) -> list[Row]:
    """Count the positions found for one drug, in the TSM list and outside it."""
    hiv = cr.datasets.load_hiv(drug, folder / "hiv")
    model, rows = cr.ConfoundedOLS.from_formula("y ~ .", hiv.data), []
    fits = {f"{tails} tails": {"tails": tails} for tails in TAILS} | {"HC3": {"cov_type": "HC3"}}
    for name, options in fits.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
            found = model.fit_inference(**options, n_jobs=1).multipletests(ALPHA).discoveries
        listed, unlisted = hiv.count_positions(found)
        rows.append({"drug": drug, "fit": name, "listed": listed, "unlisted": unlisted})
    return rows


def check_targets(rates: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """List the targets for the default tails."""
    checks = []
    for (bed, *cell), row in rates.xs("empirical", level="tails").iterrows():
        name = ", ".join([bed, *cell])
        checks.append((name, "FDR", row.fdr, row.fdr <= (0.1 if bed == "signals" else 0.13)))
        if bed == "signals":
            checks.append((name, "power", row.power, row.power >= 0.8))
    listed, _, share = positions.loc["empirical tails"]
    checks += [("HIV", "listed", listed, listed >= 165), ("HIV", "unlisted", share, share <= 0.27)]
    return pd.DataFrame(checks, columns=["cell", "rate", "measured", "met"])


def main() -> None:
    parser = make_parser(__doc__, "responses in each cell")
    parser.add_argument("--data", type=Path, required=True, help="as for validation.py")
    args = parser.parse_args()

    cells = [("pure noise", name, noise) for name in ("wheat", "hiv", "fred") for noise in NOISES]
    cells += [("signals", "hiv", noise) for noise in NOISES]
    cells += [("panel", "2 periods", "exp(1.5 N)")]
    cells += [("tiny sample", f"n = {n}", "normal") for n in (8, 12, 19, 35)]
    jobs = []
    for bed, design, noise in cells:
        for start in range(0, args.reps, RESPONSES_PER_JOB):
            job = {"bed": bed, "design": design, "noise": noise, "folder": args.data}
            job["count"] = min(RESPONSES_PER_JOB, args.reps - start)
            job["seed"] = [args.seed, zlib.crc32(f"{bed}{design}{noise}".encode()), start]
            jobs.append(job)
    by_cell = run_jobs(simulate, jobs, args).groupby(
        ["bed", "design", "noise", "tails"], sort=False
    )
    rates = by_cell.mean().join(by_cell.sem().add_suffix("_se"))
    drugs = list(cr.datasets.hiv.HIV_DRUGS)
    counts = run_jobs(real_responses, [{"drug": drug, "folder": args.data} for drug in drugs], args)
    positions = counts.groupby("fit", sort=False)[["listed", "unlisted"]].sum()
    positions["share"] = positions.unlisted / positions.sum(axis=1)

    rates.round(4).to_csv(args.output / "tails.csv")
    print(f"Rates at alpha = {ALPHA}. With no signal, the FDR is the share with any discovery.")
    print(rates.round(3).to_string())
    print(f"\nPositions found for {len(drugs)} drugs\n{positions.round(3).to_string()}")
    print(f"\nTargets\n{check_targets(rates, positions).round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
