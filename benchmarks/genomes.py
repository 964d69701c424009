"""Screened fits: their time and memory on genomes and cohorts, and what their shortcuts cost."""

import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import beds
import numpy as np
import pandas as pd
import psutil
from cases import ALPHA, MakeBed, Trial, average, quietly, set_members, simulate
from fair_beds import MOUSE
from runner import Row, Run, Skipped, main, table
from set_beds import mice
from validation import CELLS, makers

import confoundreg as cr
from confoundreg.debias import methods

PEOPLE, POPULATIONS, FOUNDERS, LINKED, SIGNALS = 1000, 4, 12, 25, 10
GAP = -127
VECTORS = 32  # in a pass, the unit of time
# Rows, columns, and how they are held: as an array in "C" or "F" order, or in .bed "files".
GENOMES = {f"{p:,}": (PEOPLE, p, "C") for p in (50_000, 100_000, 250_000, 500_000)}
COHORTS = {
    "10,000 x 40,000, int8 array": (10_000, 40_000, "F"),
    "10,000 x 40,000": (10_000, 40_000, "files"),
    "10,000 x 200,000": (10_000, 200_000, "files"),
    "100,000 x 40,000": (100_000, 40_000, "files"),
    "100,000 x 200,000": (100_000, 200_000, "files"),
}
CHROMOSOMES = 20
BESIDE_PLINK = {"6,000 x 25,000": (6000, 25_000), "10,000 x 40,000": (10_000, 40_000)}
# These have the 512 rows and columns that the passes can need.
LARGE_BEDS: dict[str, MakeBed] = {
    "800 independent columns": partial(beds.paper, graph="identity", p=800, signals=30),
    "800 banded columns": partial(beds.paper, graph="banded", p=800, signals=30),
    "Wheat": partial(beds.planted, name="wheat", signals=15),
    "Mice, related": partial(mice, signals=8, related=True, whole=True),
    "Mice, confounded by family": MOUSE["mice, family, 1"],
}


def genotypes(rng: np.random.Generator, n: int, p: int, order: str = "C") -> np.ndarray:
    """Draw int8 genotypes for a few populations, with linkage within blocks of markers.

    In each block a person has two of a few haplotypes, whose frequencies differ by population.
    Half of the markers have 1% of their calls drawn afresh, which leaves some exact copies.
    """
    x = np.empty((n, p), np.int8, order)
    population = np.arange(n) % POPULATIONS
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


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """Return a job's result, and its seconds on the clock."""
    start = time.perf_counter()
    result = job()
    return result, time.perf_counter() - start


def pass_seconds(n: int, p: int) -> float:
    """Time X'V in float64 blocks of the best size, for an int8 X."""
    sample = np.ones((n, min(max(2048, 2**26 // n), p)), np.int8, "F")
    vectors = np.ones((VECTORS, n))

    def one_pass(width: int) -> None:
        for start in range(0, sample.shape[1], width):
            vectors @ sample[:, start : start + width].astype(float)

    times = [timed(partial(one_pass, width))[1] for width in (16, 32, 64, 128, 256, 512)]
    return min(times) * p / sample.shape[1]


@contextmanager
def watching_memory() -> Iterator[list[int]]:
    """Sample this process's own bytes. A mapped file's pages are the system's to take back."""
    samples: list[int] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            memory = psutil.Process().memory_info()
            samples.append(memory.rss - getattr(memory, "shared", 0))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def analyse(y: np.ndarray, x: Any, **options: Any) -> tuple[Any, pd.DataFrame]:
    """Go from the data to the discovery sets and the printed summary."""
    with quietly():
        res = cr.ConfoundedOLS(y, x, **options).fit_inference(screen=True, progress=False)
    sets = res.discovery_sets(ALPHA)
    str(res.summary())
    return res, sets


def load_compiled_code() -> None:
    """Run small fits, so that no timing includes the compiler."""
    rng = np.random.default_rng(1)
    x = genotypes(rng, 1100, 31_000, "F")
    y = trait(rng, x)[0]
    analyse(y, x)
    with tempfile.TemporaryDirectory() as scratch:
        analyse(y, _as_bed(x, Path(scratch, "cohort")))[0].scan()


def _as_bed(x: np.ndarray, prefix: Path, first: int = 0, length: int | None = None) -> Path:
    """Write markers from the `first` on, in chromosomes of some `length`."""
    from bed_reader import to_bed

    n, p = x.shape
    numbers = first + np.arange(p)
    chromosomes, positions = np.divmod(numbers, length or -(-p // CHROMOSOMES))
    markers = {"chromosome": chromosomes + 1, "bp_position": positions + 1}
    markers |= {"sid": [f"x{j + 1}" for j in numbers], "allele_1": ["A"] * p, "allele_2": ["C"] * p}
    to_bed(prefix.with_suffix(".bed"), x, markers | {"fid": ["0"] * n})
    return prefix


def write_cohort(n: int, p: int, folder: Path) -> tuple[list[Path], np.ndarray, np.ndarray]:
    """Write a file for each chromosome. Return those, a response, and its causal markers."""
    rng = np.random.default_rng(0)
    length = p // CHROMOSOMES
    files, samples = [], []
    for number in range(CHROMOSOMES):
        x = genotypes(rng, n, length, "F")
        files.append(_as_bed(x, folder / f"chr{number + 1}", number * length, length))
        samples.append(x[:, ::100].copy())
    y, causal = trait(rng, np.hstack(samples))
    return files, y, 100 * causal


def _one_fit(n: int, p: int, held: str, written: Any) -> Row:
    load_compiled_code()
    if written is None:
        rng = np.random.default_rng(0)
        x = genotypes(rng, n, p, held)
        written = x, *trait(rng, x)
    design, y, causal = written
    before = pass_seconds(n, p)
    with watching_memory() as samples:
        (res, sets), seconds = timed(lambda: analyse(y, design))
    unit = np.mean([before, pass_seconds(n, p)])
    wanted = {res.model.exog_names[j] for j in causal}
    true_sets = sum(bool(wanted & set(members)) for members in sets.members)
    return {
        "Seconds": f"{seconds:.1f}",
        "Passes": f"{seconds / unit:.0f}",
        "GiB beyond the data": f"{(max(samples) - getattr(design, 'nbytes', 0)) / 2**30:.2f}",
        f"True sets, of {SIGNALS}": true_sets,
        "False sets": len(sets) - true_sets,
    }


def _fits(run: Run, cases: dict[str, tuple[int, int, str]], label: str) -> pd.DataFrame:
    """Run each case in a fresh process, whose memory includes the interpreter's."""
    rows = {}
    for case in run.chosen(cases):
        n, p, held = cases[case]
        fresh = ProcessPoolExecutor(1, get_context("spawn"))
        with tempfile.TemporaryDirectory() as scratch, fresh as process:
            written = write_cohort(n, p, Path(scratch)) if held == "files" else None
            rows[case] = process.submit(_one_fit, n, p, held, written).result()
    return pd.DataFrame(rows).T.rename_axis(label)


@table(kind="timings")
def genome_times(run: Run) -> pd.DataFrame:
    """1,000 people, and up to 500,000 markers."""
    return _fits(run, GENOMES, "Markers")


@table(kind="timings")
def cohort_times(run: Run) -> pd.DataFrame:
    """Up to 100,000 people. The largest case writes temporary files of 5 GB."""
    return _fits(run, COHORTS, "People x markers")


def run_program(name: str, folder: str | Path, *arguments: str) -> None:
    if not shutil.which(name):
        raise Skipped(f"it needs the {name} program")
    subprocess.run([name, *arguments], cwd=folder, check=True, capture_output=True)


def _beside(ours: float, theirs: float, name: str) -> Row:
    return {
        "Seconds": f"{ours:.1f}",
        f"{name}, seconds": f"{theirs:.1f}",
        "Times as fast": f"{theirs / ours:.1f}",
    }


def _beside_plink(n: int, p: int) -> Row:
    rng = np.random.default_rng(0)
    x = genotypes(rng, n, p, "F")
    y = trait(rng, x)[0]
    with tempfile.TemporaryDirectory() as scratch:
        path = _as_bed(x, Path(scratch, "cohort"))
        people = pd.read_csv(path.with_suffix(".fam"), sep=r"\s+", header=None)
        traits = pd.DataFrame({"#FID": people[0], "IID": people[1], "y": y})
        traits.to_csv(Path(scratch, "y"), sep="\t", index=False)
        plink = partial(run_program, "plink2", scratch, "--bfile", "cohort", "--memory", "4000")

        def theirs() -> None:
            plink("--pca", "approx", "--seed", "1")
            plink("--glm", "hide-covar", "--pheno", "y", "--covar", "plink2.eigenvec")

        (res, _), ours = timed(lambda: analyse(y, path))
        with_scan = ours + timed(res.scan)[1]
        peer = timed(theirs)[1]
    scanned = {"With the scan, seconds": f"{with_scan:.1f}"}
    return (
        _beside(ours, peer, "PLINK 2")
        | scanned
        | {"With the scan, times as fast": f"{peer / with_scan:.1f}"}
    )


@table(kind="timings")
def beside_plink(run: Run) -> pd.DataFrame:
    """From a .bed file to the sets, beside PLINK 2's --pca approx and --glm."""
    load_compiled_code()
    rows = {case: _beside_plink(*BESIDE_PLINK[case]) for case in run.chosen(BESIDE_PLINK)}
    return pd.DataFrame(rows).T.rename_axis("People x markers")


def _mouse_traits(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the six traits, and the sex as a number."""
    traits = pd.read_csv(folder / "mice" / "traits.csv")
    return traits.drop(columns=["mouse", "sex", "cage"]), (traits.sex == "M").to_numpy(float)


@table(kind="timings")
def beside_gemma(run: Run) -> pd.DataFrame:
    """HDL in the mice, from the files to the sets, beside GEMMA's -lmm 1 given its kinship."""
    traits, male = _mouse_traits(run.folder)
    path = run.folder / "mice" / "mice.bed"
    with tempfile.TemporaryDirectory() as scratch:
        traits.hdl.to_csv(Path(scratch, "y"), header=False, index=False, na_rep="NA")
        np.savetxt(Path(scratch, "controls"), np.column_stack([np.ones(len(male)), male]))
        gemma = partial(
            run_program, "gemma", scratch, "-bfile", str(path.with_suffix("")), "-p", "y"
        )
        gemma("-gk", "1")
        theirs = timed(lambda: gemma("-k", "output/result.cXX.txt", "-c", "controls", "-lmm", "1"))
    ours = partial(analyse, traits.hdl.to_numpy(), path, controls=male)
    ours()  # loads the compiled code
    return pd.DataFrame([_beside(timed(ours)[1], theirs[1], "GEMMA")])


def _beside_one(model: Any, traits: Any) -> Row:
    with quietly():
        one = timed(lambda: model().fit(screen=True))[1]
        many = timed(lambda: model().fit_many(traits, screen=True))[1]
    return {"One trait, seconds": f"{one:.1f}", "All": f"{many:.1f}", "Ratio": f"{many / one:.1f}"}


@table(kind="timings")
def many_traits(run: Run) -> pd.DataFrame:
    """fit_many from a .bed file, beside a fit of the first trait."""
    load_compiled_code()
    traits, male = _mouse_traits(run.folder)
    mice = partial(cr.ConfoundedOLS, traits.hdl.to_numpy(), run.folder / "mice/mice", controls=male)
    rows = {"Six of the mice, each with its own gaps": _beside_one(mice, traits.to_numpy())}
    rng = np.random.default_rng(0)
    x = genotypes(rng, 10_000, 40_000, "F")
    y = np.column_stack([trait(rng, x)[0] for _ in range(20)])
    with tempfile.TemporaryDirectory() as scratch:
        model = partial(cr.ConfoundedOLS, y[:, 0], _as_bed(x, Path(scratch, "cohort")))
        rows["20 of 10,000 x 40,000"] = _beside_one(model, y)
    return pd.DataFrame(rows).T.rename_axis("Traits")


@contextmanager
def by_passes(choice: bool) -> Iterator[None]:
    """Make fits find the leading factors by passes, or by the whole decomposition, at any size."""
    with (
        mock.patch.object(methods, "MAX_GRAM", 0),
        mock.patch.object(methods, "is_faster", return_value=choice),
    ):
        yield


@table()
def mouse_traits_by_passes(run: Run) -> pd.DataFrame:
    """The sets of each mouse trait, with factors from passes and from the whole decomposition."""
    traits, male = _mouse_traits(run.folder)
    rows = {}
    for name in run.chosen(traits):
        fits = []
        for choice in (True, False):
            with by_passes(choice):
                fits.append(
                    analyse(traits[name].to_numpy(), run.folder / "mice/mice.bed", controls=male)
                )
        (ours, our_sets), (whole, whole_sets) = fits
        same = set(map(frozenset, our_sets.members)) & set(map(frozenset, whole_sets.members))
        rows[name] = {
            "Sets, whole": len(whole_sets),
            "Sets, by passes": len(our_sets),
            "Identical": len(same),
            "Largest change in z": f"{(ours.tvalues - whole.tvalues).abs().max():.0e}",
        }
    return pd.DataFrame(rows).T.rename_axis("Trait")


def _set_rates(trial: Trial) -> Row:
    sets = set_members(trial.res)
    false = sum(not trial.beta[members].any() for members in sets)
    inside = np.isin(np.flatnonzero(trial.beta), [j for members in sets for j in members])
    return {"fdr": false / max(len(sets), 1), "power": inside.mean()}


@table(reps=64)
def rates_by_passes(run: Run) -> pd.DataFrame:
    """The sets' FDR and power on the same responses, by passes and by the whole decomposition."""
    # The choice is made in this process, and is no part of the name under which a job is kept.
    run = replace(run, processes=1, cache=None)
    tables = []
    for choice, name in ((False, "whole"), (True, "by passes")):
        with by_passes(choice):
            rows = simulate(run, LARGE_BEDS, _set_rates, screen=True)
        tables.append(average(rows, {"fdr": f"FDR, {name}", "power": f"Power, {name}"}, "Design"))
    return pd.concat(tables, axis=1).iloc[:, [0, 2, 1, 3]]


def _discoveries(trial: Trial) -> Row:
    found = set(np.flatnonzero(trial.res.multipletests(ALPHA).reject).tolist())
    false = sum(not trial.beta[j] for j in found)
    return {"found": sorted(found), "fdr": false / max(len(found), 1)}


@table(reps=128)
def screening(run: Run) -> pd.DataFrame:
    """Screened against full fits, on the same responses."""
    cases = makers(*CELLS)
    full, screened = (simulate(run, cases, _discoveries, screen=choice) for choice in (False, True))
    kept = [len({*one} & {*other}) for one, other in zip(full.found, screened.found, strict=True)]
    rows = full.assign(screened=screened.fdr, kept=kept, found=full.found.map(len))
    totals = rows.groupby("case")[["kept", "found"]].sum()
    rates = average(rows, {"fdr": "FDR, full", "screened": "FDR, screened"}, "Design")
    return rates.assign(**{"Share of the discoveries kept": totals.kept / totals.found})


if __name__ == "__main__":
    main(__file__)
