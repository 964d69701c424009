"""Screened fits: their time and memory on whole genomes, and what screening and gaps cost.

Run the timed parts on an idle machine. ``screening`` and ``gaps`` are simulations that take some
minutes more, and run only when named.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import beds
import numpy as np
import pandas as pd
from cases import ALPHA
from runner import Row, Run
from validation import CELLS, RESPONSES_PER_DESIGN

import confoundreg as cr
from confoundreg._util.parallel import Workers
from confoundreg.estimation.linear.fit import fit_response
from confoundreg.estimation.prepared import Prepared
from confoundreg.multitest import discover
from confoundreg.options import make_settings
from confoundreg.preparation import prepare_data

PEOPLE, POPULATIONS, FOUNDERS, LINKED, SIGNALS = 1000, 4, 12, 25, 10
GAP = -127
SERIAL = Workers(1, False)
GAP_CELLS = ["identity, p = 800", "banded, p = 800", "no signal", "HIV", "wheat", "FRED-MD"]


def genotypes(rng: np.random.Generator, n: int, p: int, order: str = "C") -> np.ndarray:
    """Draw int8 genotypes for a few populations, with linkage within blocks of markers.

    In each block a person has two of a few haplotypes, whose frequencies differ by population.
    Half of the markers have 1% of their calls drawn afresh, which leaves some exact copies.
    """
    x, population = np.empty((n, p), np.int8, order), np.arange(n) % POPULATIONS
    for start in range(0, p, LINKED):
        block = x[:, start : start + LINKED]
        width = block.shape[1]
        haplotypes = (rng.random((FOUNDERS, width)) < rng.uniform(0.15, 0.6, width)).astype(np.int8)
        bounds = rng.dirichlet(np.full(FOUNDERS, 3), POPULATIONS).cumsum(axis=1)[population, :-1]
        mother, father = (rng.random((2, n, 1)) > bounds).sum(axis=2)
        block[:] = haplotypes[mother] + haplotypes[father]
        noisy, count = block[:, ::2], n * width // 200
        cells = rng.integers(n, size=count), rng.integers(noisy.shape[1], size=count)
        noisy[cells] = rng.integers(3, size=count)
    return x


def trait(rng: np.random.Generator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draw a response that differs by population, and return it with its causal markers."""
    n, p = x.shape
    drawn = rng.choice(p, 10 * SIGNALS, replace=False)
    causal = drawn[x[:, drawn].std(axis=0) > 0.4][:SIGNALS]
    effects = rng.choice([-9, 9], SIGNALS) / x[:, causal].std(axis=0) / np.sqrt(n)
    ancestry = rng.standard_normal(POPULATIONS)[np.arange(n) % POPULATIONS]
    return x[:, causal] @ effects + ancestry + rng.standard_normal(n), causal


def make_gaps(rng: np.random.Generator, x: np.ndarray, share: float) -> None:
    for row in x:
        row[rng.integers(len(row), size=int(share * len(row)))] = GAP


def timed(job: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return a job's result, its seconds on the clock, and its seconds of processor time."""
    clock, processor = time.perf_counter(), sum(os.times()[:4])  # with child processes
    result = job()
    return result, time.perf_counter() - clock, sum(os.times()[:4]) - processor


def wide_floor(x: np.ndarray) -> None:
    """Form XX' in float64 blocks, and decompose it."""
    gram = np.zeros((len(x), len(x)))
    for start in range(0, x.shape[1], 4096):
        block = x[:, start : start + 4096].astype(float)
        gram += block @ block.T
    np.linalg.eigh(gram)


def analyse(y: np.ndarray, x: np.ndarray, **options: Any) -> tuple[Any, pd.DataFrame]:
    """Go from the arrays to the discovery sets and the printed summary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
        res = cr.ConfoundedOLS(y, x, **options).fit_inference(screen=True, progress=False)
    sets = res.discovery_sets(ALPHA)
    str(res.summary())
    return res, sets


def _one_genome(p: int, order: str, gaps: float) -> Row:
    rng = np.random.default_rng(0)
    x = genotypes(rng, PEOPLE, p, order)
    y, causal = trait(rng, x)
    options: dict[str, Any] = {}
    if gaps:
        make_gaps(rng, x, gaps)
        options = {"missing": "impute", "missing_values": GAP}
    analyse(y, x[:, :18_000], **options)  # loads the compiled code
    _, floor, floor_processor = timed(lambda: wide_floor(x))
    (res, sets), seconds, processor = timed(lambda: analyse(y, x, **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    wanted = {res.model.exog_names[j] for j in causal}
    true_sets = sum(bool(wanted & set(members)) for members in sets.members)
    return {
        "columns": p,
        "order": order,
        "gaps": gaps,
        "seconds": seconds,
        "floors": seconds / floor,
        "floors of CPU": processor / floor_processor,
        "GiB over array": (peak - x.nbytes) / 2**30,
        "summary, s": timed(lambda: str(res.summary()))[1],
        "selected": res.df_model,
        "true sets": true_sets,
        "false sets": len(sets) - true_sets,
    }


def _genomes(cases: list[tuple[int, str, float]]) -> pd.DataFrame:
    """Run each case in a fresh process, whose peak memory includes the interpreter's."""
    rows = []
    for case in cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows.append(process.submit(_one_genome, *case).result())
    return pd.DataFrame(rows)


def genome(args: argparse.Namespace) -> pd.DataFrame:
    """1,000 people, complete and with gaps. Targets: 5 floors, 1 GiB, and 1 s for the summary."""
    return _genomes([(args.columns, "C", 0.0), (args.columns, "F", 0.03)])


def growth(args: argparse.Namespace) -> pd.DataFrame:
    """Smaller genomes. Time and memory should grow linearly."""
    return _genomes([(args.columns * tenths // 10, "C", 0.0) for tenths in (1, 2, 5)])


def _gemma_seconds(folder: Path, y: pd.Series, male: pd.Series) -> tuple[float, float]:
    """Time GEMMA's mixed model, given its relatedness matrix: on the clock and the processor."""
    with tempfile.TemporaryDirectory() as scratch:
        y.to_csv(Path(scratch, "y"), header=False, index=False, na_rep="NA")
        np.savetxt(Path(scratch, "controls"), np.column_stack([np.ones(len(y)), male]))
        common = ["gemma", "-bfile", str(folder.resolve() / "mice"), "-p", "y", "-o", "mice"]

        def run(*arguments: str) -> None:
            subprocess.run([*common, *arguments], cwd=scratch, check=True, capture_output=True)

        run("-gk", "1")
        return timed(lambda: run("-k", "output/mice.cXX.txt", "-c", "controls", "-lmm", "1"))[1:]


def mouse(args: argparse.Namespace) -> pd.DataFrame:
    """HDL in the mice, from the files to the sets, beside GEMMA's -lmm 1."""
    if not args.data or not shutil.which("gemma"):
        return pd.DataFrame({"skipped": ["it needs --data, and the gemma program"]})
    from bed_reader import open_bed

    folder = args.data / "mice"
    traits = pd.read_csv(folder / "traits.csv")
    male = (traits.sex == traits.sex.iloc[0]).astype(float)

    def ours() -> pd.DataFrame:
        with open_bed(folder / "mice.bed") as bed:
            x = bed.read(dtype="int8")
        return analyse(traits.hdl.to_numpy(), x, controls=male.to_numpy())[1]

    ours()  # loads the compiled code
    table = pd.DataFrame({"seconds": ["on the clock", "of CPU"], "ours": timed(ours)[1:]})
    table["GEMMA"] = _gemma_seconds(folder, traits.hdl, male)
    return table.assign(ratio=table.GEMMA / table.ours)


def _prepared(x: np.ndarray, y: np.ndarray, options: dict[str, Any]) -> Prepared:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
        data = cr.ConfoundedOLS(y, x, missing="impute").model_data
    return prepare_data(data, make_settings(data, **options), SERIAL)


def compare(change: str, cell: str, count: int, seed: list[int], folder: Path | None) -> list[Row]:
    """Fit responses on one design as usual, and then with screening or with 5% of gaps.

    These are the steps of ``refit``, less its notes and sets, which would take most of the time.
    """
    kind, arguments = CELLS[cell]
    rng = np.random.default_rng(seed)
    bed = getattr(beds, kind)(rng, **arguments, **({"folder": folder} if folder else {}))
    draws, screen = [bed.draw() for _ in range(count)], change == "screen"
    x = bed.x if screen else np.where(rng.random(bed.x.shape) < 0.05, np.nan, bed.x)
    as_usual = _prepared(bed.x, draws[0][0], bed.options)
    changed = _prepared(x, draws[0][0], bed.options | {"screen": screen})
    rows = []
    for y, beta in draws:
        first = fit_response(as_usual, y, SERIAL).estimates
        # Screening does not alter the initial lasso, so that is not fitted twice.
        second = fit_response(changed, y, SERIAL, first if screen else None).estimates
        before, after = (discover(fit.pvalues, ALPHA, "fdr_guarded") for fit in (first, second))
        signal = beta != 0
        row = {"cell": cell, "found": before.sum(), "kept": (before & after).sum()}
        row |= {"true": (before & signal).sum(), "true kept": (before & after & signal).sum()}
        for name, found in (("usual", before), (change, after)):
            row[f"FDR, {name}"] = (found & ~signal).sum() / max(found.sum(), 1)
            row[f"power, {name}"] = found[signal].mean() if signal.any() else np.nan
        rows.append(row)
    return rows


def _simulate(change: str, cells: list[str], args: argparse.Namespace) -> pd.DataFrame:
    jobs = []
    for cell in args.cells or cells:
        folder = args.data if CELLS[cell][0] == "planted" else None
        if CELLS[cell][0] == "planted" and not folder:
            print(f"Skipping {cell}: it needs --data.")
            continue
        for design, start in enumerate(range(0, args.reps, RESPONSES_PER_DESIGN)):
            job = {"change": change, "cell": cell, "folder": folder}
            job["count"] = min(RESPONSES_PER_DESIGN, args.reps - start)
            jobs.append(job | {"seed": [args.seed, zlib.crc32(cell.encode()), design]})
    rows = Run(args.reps, processes=args.jobs).map(compare, jobs)
    by_cell = rows.groupby("cell", sort=False)
    means, rise = by_cell.mean(), rows[f"FDR, {change}"] - rows["FDR, usual"]
    table = means.filter(regex="FDR|power").sort_index(axis=1)
    table.insert(2, "s.e. of change", rise.groupby(rows.cell).sem())
    table["found"] = by_cell["found"].sum()
    table["share kept"] = means["kept"] / means["found"]
    table["of the true"] = means["true kept"] / means["true"]
    return table.reset_index()


def screening(args: argparse.Namespace) -> pd.DataFrame:
    """Screened against full fits. Targets: 98% of the discoveries kept, and no higher FDR."""
    return _simulate("screen", list(CELLS), args)


def gaps(args: argparse.Namespace) -> pd.DataFrame:
    """5% of the cells missing at random and imputed, against the complete data."""
    return _simulate("gaps", GAP_CELLS, args)


def main() -> None:
    parts = {part.__name__: part for part in (genome, growth, mouse, screening, gaps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=256, help="responses in each cell")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--only", nargs="+", choices=parts, default=["genome", "growth", "mouse"])
    parser.add_argument("--columns", type=int, default=500_000, help="of the largest genome")
    parser.add_argument("--data", type=Path, help="has mice/, hiv/, wheat.csv.gz and fred_md.csv")
    parser.add_argument("--cells", nargs="+", choices=CELLS, metavar="CELL")
    args = parser.parse_args()
    for name in args.only:
        table = parts[name](args).round(3).to_string(index=False)
        print(f"\n{parts[name].__doc__}\n{table}", flush=True)


if __name__ == "__main__":
    main()
