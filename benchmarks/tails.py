"""Error rates with noise that is not normal, and discoveries for the real HIV responses."""

from functools import partial
from pathlib import Path

import beds
import numpy as np
import pandas as pd
from cases import ALPHA, MakeBed, average, bed_jobs, quietly
from runner import Row, Run, main, table

import confoundreg as cr

NOISES = {"t(3)": "t on 3 df", "exp(1.5 N)": "lognormal", "2% ones": "2% ones"}
DESIGNS = {"wheat": "Wheat", "hiv": "HIV", "fred": "FRED-MD"}
RESPONSES_PER_JOB = 128
FITS: dict[str, Row] = {
    "The default": {},
    '`tails="normal"`': {"tails": "normal"},
    '`cov_type="HC3"`': {"cov_type": "HC3"},
}


def _null_bed(rng: np.random.Generator, x: np.ndarray, noise: str) -> beds.Bed:
    return beds.Bed(x, lambda: (beds.draw_noise(rng, noise, len(x)), np.zeros(x.shape[1])))


def real_null(rng: np.random.Generator, name: str, noise: str, folder: Path) -> beds.Bed:
    return _null_bed(rng, beds.real_design(name, folder), noise)


def tiny_sample(rng: np.random.Generator, n: int) -> beds.Bed:
    return _null_bed(rng, rng.standard_normal((n, 100)), "normal")


def rare_marks(rng: np.random.Generator) -> beds.Bed:
    return _null_bed(
        rng, 1.0 * (rng.random((600, 200)) < np.geomspace(0.003, 0.3, 200)), "exp(1.5 N)"
    )


def both_tails(case: str, count: int, seed: list[int], make: MakeBed) -> list[Row]:
    """Fit some responses on one design, with each kind of tails."""
    bed = make(np.random.default_rng(seed))
    responses, betas = zip(*(bed.draw() for _ in range(count)), strict=True)
    units = pd.Categorical(np.arange(len(bed.x)) // 2) if make is rare_marks else None
    rows = [{"case": case, "design": seed[-1]} for _ in betas]
    for tails in ("empirical", "normal"):
        with quietly():
            model = cr.ConfoundedOLS(responses[0], bed.x, controls=units)
            many = model.fit_many(np.column_stack(responses), tails=tails, n_jobs=1)
        found = many.multipletests(ALPHA).reject.to_numpy()
        for row, hits, beta in zip(rows, found.T, betas, strict=True):
            row[f"fdr, {tails}"] = np.sum(hits & (beta == 0)) / max(hits.sum(), 1)
            row[f"power, {tails}"] = hits[beta != 0].mean() if beta.any() else np.nan
    return rows


@table(reps=128)
def skewed_noise(run: Run) -> pd.DataFrame:
    """The share of pure-noise responses with any discovery."""
    cases: dict[str, MakeBed] = {
        f"{design}, {label}": partial(real_null, name=name, noise=noise)
        for name, design in DESIGNS.items()
        for noise, label in NOISES.items()
    }
    cases["Rare 0/1 columns in a two-period panel, lognormal"] = rare_marks
    cases |= {f"{n} rows, normal": partial(tiny_sample, n=n) for n in (8, 12, 19, 35)}
    rows = run.map(both_tails, bed_jobs(run, cases, RESPONSES_PER_JOB))
    headings = {"fdr, empirical": "Empirical tails", "fdr, normal": "Normal tails"}
    return average(rows, headings, "Design, noise")


@table(reps=64)
def skewed_effects(run: Run) -> pd.DataFrame:
    """Fifteen effects on HIV mutations that are seen 10 times or more."""
    cases = {
        label: partial(beds.planted, name="hiv", signals=15, noise=noise, least_count=10)
        for noise, label in NOISES.items()
    }
    headings = {
        "fdr, empirical": "FDR",
        "power, empirical": "Power",
        "fdr, normal": "FDR, normal tails",
        "power, normal": "Power, normal tails",
    }
    return average(run.map(both_tails, bed_jobs(run, cases, RESPONSES_PER_JOB)), headings, "Noise")


def real_responses(drug: str, folder: Path) -> list[Row]:
    """Count the positions found for one drug, in the TSM list and outside it."""
    hiv = cr.datasets.load_hiv(drug, folder / "hiv")
    model = cr.ConfoundedOLS.from_formula("y ~ .", hiv.data)
    rows = []
    for name, options in FITS.items():
        with quietly():
            found = model.fit_inference(**options, n_jobs=1).multipletests(ALPHA).discoveries
        listed, unlisted = hiv.count_positions(found)
        rows.append({"Fit": name, "Listed": listed, "Not listed": unlisted})
    return rows


@table()
def hiv_positions(run: Run) -> pd.DataFrame:
    """The positions found for the 16 HIV drugs, by the list of known ones."""
    jobs = [{"drug": drug, "folder": run.folder} for drug in run.chosen(cr.datasets.hiv.HIV_DRUGS)]
    return run.map(real_responses, jobs).groupby("Fit", sort=False).sum()


if __name__ == "__main__":
    main(__file__)
