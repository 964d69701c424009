"""The scan's calibration and power, and the intervals of discovery sets."""

import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from cases import ALPHA, quietly
from genomes import run_program
from runner import Row, Run, main, table
from scipy import special

import confoundreg as cr

HERITABILITY = 0.4
LEVEL = 0.001
PLANTED = 5
# The cohort, and the trait's kind.
NULLS = {
    "Mice": ("mice", "normal"),
    "Mice, skewed noise": ("mice", "skewed"),
    "Mice, 30% cases": ("mice", 0.3),
    "Mice, 2% cases": ("mice", 0.02),
    "Admixed": ("admixed", "normal"),
    "Admixed, skewed noise": ("admixed", "skewed"),
    "Admixed, 2% cases": ("admixed", 0.02),
}
# The cohort, the model, and each planted effect per standard deviation of its marker.
EFFECTS = {
    "Mice": ("mice", "linear", 0.25),
    "Mice, logit": ("mice", "logit", 0.55),
    "Admixed": ("admixed", "linear", 0.15),
    "Admixed, logit": ("admixed", "logit", 0.35),
}


def _admixed(n: int = 4000, segments: int = 400, width: int = 25) -> tuple[np.ndarray, ...]:
    """Draw ten chromosomes, in segments that each come from one of three ancestries."""
    rng = np.random.default_rng(0)
    ancestry = rng.dirichlet([0.6, 0.3, 0.2], n)
    bounds = ancestry.cumsum(axis=1)[:, :-1]
    sources = np.zeros((2, n), np.intp)
    blocks = []
    for segment in range(segments):
        # An ancestry runs on for about ten segments, and each has its own mix of 20 haplotypes.
        fresh = (rng.random((2, n)) < 0.1) | (segment % (segments // 10) == 0)
        sources = np.where(fresh, (rng.random((2, n, 1)) > bounds).sum(axis=2), sources)
        haplotypes = (rng.random((20, width)) < rng.uniform(0.02, 0.5, width)).astype(np.int8)
        shares = rng.dirichlet(np.ones(20), 3).cumsum(axis=1)[:, :-1]
        blocks.append(haplotypes[(rng.random((2, n, 1)) > shares[sources]).sum(axis=2)].sum(axis=0))
    x = np.hstack(blocks).astype(np.int8)
    common = x.mean(axis=0) >= 0.01
    chromosomes = 1 + np.arange(x.shape[1]) * 10 // x.shape[1]
    return x[:, common], chromosomes[common], ancestry[:, 0]


@cache
def cohort(name: str, folder: Path) -> tuple[np.ndarray, ...]:
    """Return the calls, their chromosomes, and a confounder that is no marker's effect."""
    if name == "admixed":
        return _admixed()
    from bed_reader import open_bed

    bed = open_bed(folder / "mice" / "mice.bed")
    chromosomes = np.where(bed.chromosome == "X", "20", bed.chromosome).astype(int)
    return bed.read(dtype="int8"), chromosomes, np.zeros(bed.iid_count)


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9)


def _polygenic(rng: np.random.Generator, x: np.ndarray, among: np.ndarray) -> np.ndarray:
    causal = rng.choice(np.flatnonzero(among), 500, replace=False)
    return _standard(_standard(x[:, causal].astype(float)) @ rng.standard_normal(len(causal)))


def _null_chromosomes(case: str, folder: Path, seed: list[int]) -> list[Row]:
    name, kind = NULLS[case]
    rng = np.random.default_rng(seed)
    x, chromosomes, confounder = cohort(name, folder)
    noise = rng.standard_normal(len(x))
    noise = _standard(np.exp(noise)) if kind == "skewed" else noise
    genes = _polygenic(rng, x, chromosomes % 2 == 1)
    y = np.sqrt(HERITABILITY) * genes + np.sqrt(1 - HERITABILITY) * noise + confounder
    with quietly():
        if isinstance(kind, str):
            res = cr.ConfoundedOLS(y, x).fit(screen=True)
        else:
            res = cr.ConfoundedLogit(y > np.quantile(y, 1 - kind), x).fit(screen=True)
    null = res.scan(chromosomes=chromosomes).table["pvalue"][chromosomes % 2 == 0].dropna()
    inflation = special.chdtri(1, null.median()) / special.chdtri(1, 0.5)
    return [{"case": case, "inflation": inflation, "excess": np.mean(null < LEVEL) / LEVEL}]


def _jobs(run: Run, cases: Iterable[str]) -> list[Row]:
    return [
        {"case": case, "folder": run.folder, "seed": [run.seed, rep]}
        for case in run.chosen(cases)
        for rep in range(run.reps)
    ]


def _with_errors(rows: pd.DataFrame, columns: dict[str, str], label: str) -> pd.DataFrame:
    groups = rows.groupby("case", sort=False)[list(columns)]
    text = groups.mean().map("{:.2f}".format) + groups.sem().map(" ({:.2f})".format)
    return text.rename(columns=columns).rename_axis(label)


@table(reps=24)
def scan_nulls(run: Run) -> pd.DataFrame:
    """The scan on the even chromosomes, when every effect is on an odd one."""
    columns = {"inflation": "Inflation", "excess": f"P-values under {LEVEL}, over their due"}
    return _with_errors(run.map(_null_chromosomes, _jobs(run, NULLS)), columns, "Cohort")


def _plant(rng: np.random.Generator, x: np.ndarray, chromosomes: np.ndarray) -> np.ndarray:
    """Pick a common marker on each of a few chromosomes."""
    common = np.abs(x.mean(axis=0) - 1) < 0.8
    chosen = rng.choice(np.unique(chromosomes), PLANTED, replace=False)
    return np.array([rng.choice(np.flatnonzero(common & (chromosomes == c))) for c in chosen])


def _beside_gemma(folder: Path, scratch: str, seed: list[int]) -> list[Row]:
    rng = np.random.default_rng(seed)
    x, chromosomes, _ = cohort("mice", folder)
    causal = _plant(rng, x, chromosomes)
    y = 0.15 * _standard(x[:, causal]).sum(axis=1) + 0.55 * _polygenic(rng, x, chromosomes > 0)
    y += 0.75 * rng.standard_normal(len(x))
    prefix = folder / "mice" / "mice"
    with quietly():
        ours = cr.ConfoundedOLS(y, prefix).fit(screen=True).scan().table.iloc[causal]
    name = f"trait{seed[-1]}"
    np.savetxt(Path(scratch, name), y)
    Path(scratch, f"{name}.snps").write_text("\n".join(ours.index) + "\n")
    options = f"-p {name} -snps {name}.snps -k output/result.cXX.txt -lmm 1 -o {name}"
    run_program("gemma", scratch, "-bfile", str(prefix), *options.split())
    theirs = pd.read_csv(Path(scratch, "output", f"{name}.assoc.txt"), sep="\t")
    chi2 = {"ours": np.mean(ours["z"] ** 2), "gemma": np.mean((theirs.beta / theirs.se) ** 2)}
    return [{"case": "Mice", **chi2, "ratio": chi2["ours"] / chi2["gemma"]}]


@table(reps=20)
def scan_power(run: Run) -> pd.DataFrame:
    """The mean chi-squared at planted markers of the mice, beside GEMMA's mixed model."""
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(Path(scratch, "y"), np.arange(len(cohort("mice", run.folder)[0])))
        prefix = str(run.folder / "mice" / "mice")
        run_program("gemma", scratch, "-bfile", prefix, "-p", "y", "-gk", "1")
        shared = {"folder": run.folder, "scratch": scratch}
        jobs = [shared | {"seed": [run.seed, rep]} for rep in range(run.reps)]
        rows = run.map(_beside_gemma, jobs)
    return _with_errors(rows, {"ours": "Scan", "gemma": "GEMMA", "ratio": "Ratio"}, "Cohort")


def _set_intervals(case: str, folder: Path, seed: list[int]) -> list[Row]:
    name, model, size = EFFECTS[case]
    rng = np.random.default_rng(seed)
    x, chromosomes, confounder = cohort(name, folder)
    causal = _plant(rng, x, chromosomes)
    effects = rng.choice([-size, size], PLANTED) / x[:, causal].std(axis=0)
    eta = x[:, causal] @ effects + confounder
    eta -= eta.mean()
    with quietly():
        if model == "logit":
            res = cr.ConfoundedLogit(rng.random(len(x)) < special.expit(eta - 1), x).fit(
                screen=True
            )
        else:
            y = eta + 0.45 * _polygenic(rng, x, chromosomes > 0) + rng.standard_normal(len(x))
            res = cr.ConfoundedOLS(y, x).fit(screen=True)
    sets = res.discovery_sets(ALPHA)
    rows = []
    for j, effect in zip(causal, effects, strict=True):
        own = [one for one in sets.itertuples() if f"x{j + 1}" in one.members]
        rows.append({"case": case, "found": float(bool(own))})
        for one in own:
            lead = x[:, int(one.lead[1:]) - 1]
            slope = np.polyfit(lead, x[:, j], 1)[0]
            for key, truth in (("lead", effect * slope), ("marker", effect * np.sign(slope))):
                rows[-1][key] = float(one.ci_lower <= truth <= one.ci_upper)
            rows[-1]["ratio"] = one.coef / (effect * slope)
    return rows


@table(reps=24)
def set_intervals(run: Run) -> pd.DataFrame:
    """The 95% intervals of the sets that hold a planted effect."""
    columns = {
        "found": "Found",
        "lead": "Covers the index variable's share",
        "marker": "Covers the planted effect",
        "ratio": "Estimate over truth",
    }
    return _with_errors(run.map(_set_intervals, _jobs(run, EFFECTS)), columns, "Cohort")


if __name__ == "__main__":
    main(__file__)
