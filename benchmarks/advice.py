"""Whether the manual's advice helps: logs of counts and of proportions, and sex as a control.

Within a table, every way of preparing the predictors sees the same data and responses.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases import ALPHA, average, design_jobs, quietly, set_members, set_rates, standardized
from runner import Row, Run, main, table

import confoundreg as cr

Draw = tuple[np.ndarray, np.ndarray]  # a response, and its true coefficients
Prepare = Callable[[np.ndarray], np.ndarray]
SIGNALS = 10
STRENGTH = 9  # a signal's z-score, were its column the only one
FACTORS = 3
RESPONSES_PER_DESIGN = 8  # few, since a table of counts differs much from the next
MALE_DOSES = {"Males coded 0 or 2": 2, "Males coded 0 or 1": 1}
BY_SCALE = {
    "folds_fdr": "Fold changes matter: FDR",
    "folds_power": "Fold changes matter: power",
    "amounts_fdr": "Amounts matter: FDR",
    "amounts_power": "Amounts matter: power",
}


def shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=1, keepdims=True)


def log_shares(counts: np.ndarray) -> np.ndarray:
    return np.log(shares(counts + 0.5))


def centred_log_ratios(counts: np.ndarray) -> np.ndarray:
    logs = log_shares(counts)
    return logs - logs.mean(axis=1, keepdims=True)


OF_COUNTS = {"Raw counts": np.asarray, "log(1 + count)": np.log1p, "Log of the share": log_shares}
OF_PROPORTIONS = {
    "Raw proportions": shares,
    "Logs": log_shares,
    "Centred log-ratios": centred_log_ratios,
}


def sequence(
    rng: np.random.Generator, n: int, p: int, spread: float, reads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return counts, the log abundances that they measure, and the confounders of those.

    A log abundance varies by `spread` beyond the confounders. A row has about `reads` for each
    column, give or take half, however much there was to count.
    """
    hidden = rng.standard_normal((n, FACTORS))
    varying = hidden @ rng.normal(0, 0.6, (FACTORS, p)) + rng.standard_normal((n, p))
    logs = rng.normal(0, 1.5, p) + spread * varying
    depth = reads * p * rng.lognormal(0, 0.5, (n, 1))
    return rng.poisson(depth * shares(np.exp(logs))).astype(float), logs, hidden


def respond(rng: np.random.Generator, causes: np.ndarray, confounding: np.ndarray) -> Draw:
    """Plant effects on some of the `causes`, half of either sign, as log-ratios need."""
    beta = np.zeros(causes.shape[1])
    size = STRENGTH / np.sqrt(len(causes))
    beta[rng.choice(len(beta), SIGNALS, replace=False)] = np.resize([size, -size], SIGNALS)
    return standardized(causes) @ beta + confounding + rng.standard_normal(len(causes)), beta


def fit_each(
    x: np.ndarray, draws: list[Draw], controls: np.ndarray | None = None, **options: Any
) -> Iterator[tuple[cr.ConfoundedOLSResults, np.ndarray]]:
    """Fit each response, doing the work on the design once."""
    with quietly():
        model = cr.ConfoundedOLS(draws[0][0], x, controls=controls)
        first = model.fit_inference(n_jobs=1, **options)
        fits = [first, *(first.refit(y, n_jobs=1) for y, _ in draws[1:])]
    return zip(fits, (beta for _, beta in draws), strict=True)


def prepare_counts(
    case: str, count: int, seed: list[int], ways: Mapping[str, Prepare], **design: Any
) -> list[Row]:
    """Score each way of preparing one table of counts, under either scale of the true effects."""
    rng = np.random.default_rng(seed)
    counts, logs, hidden = sequence(rng, **design)
    truths = {"folds": logs, "amounts": shares(np.exp(logs))}
    scales = np.repeat(list(truths), count)
    draws = [respond(rng, truths[scale], hidden @ rng.normal(1, 0.3, FACTORS)) for scale in scales]
    rows = []
    for way, prepare in ways.items():
        for scale, (res, beta) in zip(scales, fit_each(prepare(counts), draws), strict=True):
            found = np.asarray(res.multipletests(ALPHA).reject)
            row = {"case": f"{way}, {case}", "design": seed[-1]}
            row[f"{scale}_fdr"] = np.sum(found & (beta == 0)) / max(found.sum(), 1)
            row[f"{scale}_power"] = found[beta != 0].mean()
            rows.append(row)
    return rows


@cache
def some_mice(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return every third marker of every second mouse, which are on X, and which mice are male."""
    mice = cr.datasets.load_mice(folder / "r")
    genotypes = mice.genotypes.to_numpy()[::2, ::3].astype(float)
    on_x = (mice.markers["chromosome"] == "X").to_numpy()[::3]
    return genotypes, on_x, (mice.traits["sex"] == "M").to_numpy()[::2]


def control_for_sex(case: str, count: int, seed: list[int], folder: Path) -> list[Row]:
    """Score sets for a trait that differs by sex, as the mice's cholesterol does, by 1 sigma."""
    rng = np.random.default_rng(seed)
    genotypes, on_x, male = some_mice(folder)
    x = np.where(male[:, None] & on_x, genotypes * MALE_DOSES[case] / 2, genotypes)
    draws = []
    for _ in range(count):
        beta = np.zeros(x.shape[1])
        y, beta[~on_x] = respond(rng, x[:, ~on_x], 1.0 * male)
        draws.append((y, beta))
    rows = []
    for label, controls in {"no control": None, "sex as a control": male}.items():
        for res, beta in fit_each(x, draws, controls, screen=True):
            sets = set_members(res)
            row = {"case": f"{case}, {label}", "design": seed[-1]}
            row["on_x"] = any(on_x[members[0]] for members in sets)
            rows.append(row | set_rates(sets, standardized(x), beta))
    return rows


def compare_ways(run: Run, sizes: list[int], **design: Any) -> pd.DataFrame:
    cases = {f"{n:,} rows": n for n in sizes}
    jobs = [
        job | design | {"n": cases[case]}
        for case in run.chosen(cases)
        for job in design_jobs(run, case, RESPONSES_PER_DESIGN)
    ]
    return average(run.map(prepare_counts, jobs), BY_SCALE, "Predictors")


@table(reps=48)
def advice_on_counts(run: Run) -> pd.DataFrame:
    """Counts of 400 genes, raw and as logs."""
    return compare_ways(run, [300], ways=OF_COUNTS, p=400, spread=0.7, reads=300)


@table(reps=48)
def advice_on_proportions(run: Run) -> pd.DataFrame:
    """Proportions of 100 species, which vary more than genes do: raw, as logs and as log-ratios."""
    return compare_ways(run, [300, 2000], ways=OF_PROPORTIONS, p=100, spread=1.2, reads=200)


@table(reps=24)
def advice_on_sex(run: Run) -> pd.DataFrame:
    """Effects on the mice's autosomes and of their sex, with and without sex as a control."""
    jobs = [
        job | {"folder": run.folder}
        for case in run.chosen(MALE_DOSES)
        for job in design_jobs(run, case, RESPONSES_PER_DESIGN)
    ]
    headings = {"on_x": "Fits with a false set on X", "fdr": "FDR", "power": "Power"}
    return average(run.map(control_for_sex, jobs), headings, "Fit")


if __name__ == "__main__":
    main(__file__)
