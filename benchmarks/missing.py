"""What missing values cost, under each policy for them, beside the complete data.

Every policy sees the same responses and the same holes. `coverage` is that of the true effects'
95% intervals. A policy that leaves too few rows to fit has empty cells.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import beds
import genomes
import numpy as np
import pandas as pd
from cases import Results, Row, error_rates, quietly
from listing import average, designs, run_tables

import confoundreg as cr

POLICIES = ("complete", "impute", "mean", "drop")
SIMULATED = {
    "independent": partial(beds.paper, graph="identity", p=800, signals=30),
    "banded": partial(beds.paper, graph="banded", p=800, signals=30),
    "wide": partial(beds.paper, graph="banded", p=1500, signals=30),
}
REAL = {"FRED-MD": ("fred", 10), "HIV": ("hiv", 20), "wheat": ("wheat", 15)}
BEDS = [*SIMULATED, *REAL]

Punch = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]


def _at_random(share: float) -> Punch:
    return lambda rng, shape: rng.random(shape) < share


def _batch(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    n, p = shape
    return np.outer(np.arange(n) < n / 4, rng.random(p) < 1 / 3)


def _fit_each(x: np.ndarray, responses: list[np.ndarray], policy: str) -> Iterator[Results]:
    missing = "raise" if policy == "complete" else policy
    with quietly():
        res = cr.ConfoundedOLS(responses[0], x, missing=missing).fit(n_jobs=1)
        yield res
        for y in responses[1:]:
            yield res.refit(y, n_jobs=1)


def _compare(
    punch: Punch, cases: list[str], reps: int, seed: int, folder: Path | None
) -> pd.DataFrame:
    rows = []
    for case in (case.partition(",")[0] for case in cases):
        make = SIMULATED.get(case) or partial(
            beds.planted, name=REAL[case][0], signals=REAL[case][1], folder=folder
        )
        for number, (bed, draws) in enumerate(designs(case, make, reps, seed, per_design=8)):
            holes = punch(np.random.default_rng([seed, number]), bed.x.shape)
            holed = np.where(holes, np.nan, bed.x)
            for policy in POLICIES:
                label = {"case": case, "policy": policy}
                if policy == "drop" and holes.any(axis=1).mean() > 0.9:
                    rows.append(label)
                    continue
                x = bed.x if policy == "complete" else holed
                found = _fit_each(x, [y for y, _ in draws], policy)
                for res, (_, beta) in zip(found, draws, strict=True):
                    rows.append(label | error_rates(res, beta))
    return average(rows, ["case", "policy"]).drop(columns=["size", "responses"])


def few(cases: list[str], reps: int, seed: int, folder: Path | None) -> pd.DataFrame:
    """5% of the cells are missing at random."""
    return _compare(_at_random(0.05), cases, reps, seed, folder)


def many(cases: list[str], reps: int, seed: int, folder: Path | None) -> pd.DataFrame:
    """20% of the cells are missing at random."""
    return _compare(_at_random(0.2), cases, reps, seed, folder)


def blocks(cases: list[str], reps: int, seed: int, folder: Path | None) -> pd.DataFrame:
    """The first quarter of the rows lacks a third of the columns."""
    return _compare(_batch, cases, reps, seed, folder)


def _others(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw 30 confounded columns, and what the confounders and the noise add to the response."""
    hidden = rng.standard_normal((n, 2))
    x = hidden @ rng.uniform(-2, 2, (2, 30)) + rng.standard_normal((n, 30))
    return pd.DataFrame(x).add_prefix("x"), hidden.sum(axis=1) + rng.standard_normal(n)


def _panel(rng: np.random.Generator, periods: int, share: float) -> tuple:
    n = 1200
    data, rest = _others(rng, n)
    firm, year = np.divmod(np.arange(n), periods)
    z = 5 * rng.standard_normal(n)[firm] + 0.5 * rng.standard_normal(n)
    data = data.assign(firm=firm, year=year, z=z, near=z + 0.5 * rng.standard_normal(n), y=z + rest)
    return data, rng.random(n) < share, "y ~ .", "C(firm) + C(year)"


def _neighbour(rng: np.random.Generator, cause: str) -> tuple:
    n = 1200
    data, rest = _others(rng, n)
    z = rng.standard_normal(n)
    data = data.assign(z=z, near=0.8 * z + 0.6 * rng.standard_normal(n), y=z + rest)
    reason = rng.standard_normal(n) + (data[cause] if cause else 0)
    return data, reason > 0, "y ~ .", None


def _curve(rng: np.random.Generator) -> tuple:
    n = 1200
    data, rest = _others(rng, n)
    z = rng.uniform(2, 6.5, n)
    group = rng.integers(0, 2, n)
    y = z - 0.1 * z**2 + 0.3 * z * group + rest
    data = data.assign(z=z, near=z + rng.standard_normal(n), group=group, y=y)
    return data, rng.random(n) < 0.2, "y ~ . + I(z**2) + z:group", None


ONE_COLUMN = {
    "panel, 10 years, 2%": partial(_panel, periods=10, share=0.02),
    "panel, 3 years, 20%": partial(_panel, periods=3, share=0.2),
    "half missing": partial(_neighbour, cause=""),
    "half, where its neighbour is high": partial(_neighbour, cause="near"),
    "half, where it is high": partial(_neighbour, cause="z"),
    "half, where the response is high": partial(_neighbour, cause="y"),
    "with a square and an interaction, 20%": _curve,
}


def one_column(cases: list[str], reps: int, seed: int) -> pd.DataFrame:
    """A column with an effect of 1 has holes, and a null is correlated with it.

    `moved` is the mean distance from the complete data's estimate, in its standard errors.
    """
    rows = []
    for case in cases:
        for rep in range(reps):
            data, holes, formula, controls = ONE_COLUMN[case](np.random.default_rng([seed, rep]))
            for policy in POLICIES:
                table = data if policy == "complete" else data.assign(z=data.z.mask(holes))
                missing = "raise" if policy == "complete" else policy
                with quietly():
                    model = cr.ConfoundedOLS.from_formula(
                        formula, table, controls=controls, missing=missing
                    )
                    res = model.fit(terms=["z", "near"], n_jobs=1)
                if policy == "complete":
                    whole = res
                low, high = res.conf_int().loc["z"]
                row: Row = {"case": case, "policy": policy, "estimate": res.params.z}
                row["moved"] = abs(res.params.z - whole.params.z) / whole.bse.z
                row["coverage"] = low <= 1 <= high
                row["null rejected at 5%"] = res.pvalues.near < 0.05
                rows.append(row)
    return average(rows, ["case", "policy"]).drop(columns="responses")


def _one_genome(policy: str, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    x = genomes.genotypes(rng, 1000, 500_000, "F")
    y, _ = genomes.trait(rng, x)
    options = {}
    if policy != "complete":
        genomes.make_gaps(rng, x, 0.03)
        options = {"missing": policy, "missing_values": genomes.GAP}
    genomes.analyse(y, x[:, :18_000], **options)  # loads the compiled code
    start = time.process_time()
    _, sets = genomes.analyse(y, x, **options)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return {"CPU seconds": seconds, "GiB over array": (peak - x.nbytes) / 2**30, "sets": len(sets)}


def genome(cases: list[str], reps: int, seed: int) -> pd.DataFrame:
    """1,000 x 500,000 int8 with 3% missing, screened. Each fit has a process of its own."""
    policies = [case.removeprefix("genome, ") for case in cases for _ in range(reps)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(partial(_one_genome, seed=seed), policies, chunksize=1)
    return pd.DataFrame(rows, pd.Index(policies, name="policy")).groupby("policy", sort=False).min()


if __name__ == "__main__":
    suffixes = {few: ", 5%", many: ", 20%", blocks: ", block"}
    tables = {table: ([bed + end for bed in BEDS], 32) for table, end in suffixes.items()}
    tables[one_column] = (list(ONE_COLUMN), 100)
    tables[genome] = ([f"genome, {policy}" for policy in POLICIES[:3]], 1)
    run_tables(__doc__, tables, [bed + end for bed in REAL for end in suffixes.values()])
