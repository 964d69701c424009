"""Time every job that has a speed target. Run it on an idle machine."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "vignettes"))

from beds import real_design

import confoundreg as cr
from confoundreg._util.arrays import gram_matrix
from confoundreg.estimation.sets import find_candidates

Line = tuple[str, float, float, str, str]  # job, seconds, figure, unit, target

GROWTH = [
    ("adjusted", 600, 500),
    ("adjusted", 600, 2000),
    ("adjusted", 600, 4000),
    ("adjusted", 600, 16_000),
    ("adjusted", 5000, 500),
    ("adjusted", 200_000, 500),
    ("adjusted", 2000, 2000),
    ("adjusted", 2000, 8000),
    ("decorrelate", 600, 2000),
    ("decorrelate", 600, 4000),
]
SMALL_FIT = """
import confoundreg as cr
data = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0).data
cr.ConfoundedOLS.from_formula("y ~ .", data).fit_inference().summary()
"""
RIVAL = """
import sys, time, numpy as np
from hidimstat import DesparsifiedLasso
data = np.load(sys.argv[1])
times = []
for _ in range(2):
    start = time.perf_counter()
    DesparsifiedLasso(n_jobs=2).fit_importance(data[:, 1:], data[:, 0])
    times.append(time.perf_counter() - start)
print(min(times))
"""


def best(job: Callable[[], object], budget: float = 3.0) -> float:
    """Return the least time of at least three runs, or of one if that is very long."""
    times: list[float] = []
    while not times or (times[0] < 15 and (len(times) < 3 or sum(times) < budget)):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def floor(x: np.ndarray) -> float:
    """Time X'X plus eigh of the smaller Gram matrix.

    `gram_matrix` is ``x.T @ x``, in panels at the sizes where OpenBLAS can crash.
    """
    smaller = x @ x.T if len(x) < x.shape[1] else x.T @ x
    return best(partial(gram_matrix, x), 1) + best(partial(np.linalg.eigh, smaller), 1)


def simulated(n: int, p: int, graph: str = "identity") -> tuple[np.ndarray, np.ndarray]:
    values = cr.datasets.make_confounded(n, p, graph=graph, rng=0).data.to_numpy()
    return values[:, 0].copy(), np.ascontiguousarray(values[:, 1:])


def fit(y: np.ndarray, x: np.ndarray, **options: object) -> cr.ConfoundedOLSResults:
    return cr.ConfoundedOLS(y, x).fit_inference(**options, progress=False)


def in_floors(name: str, y: np.ndarray, x: np.ndarray, target: str, **options: object) -> Line:
    seconds = best(partial(fit, y, x, **options))
    return name, seconds, seconds / floor(x), "floors", target


def peak(y: np.ndarray, x: np.ndarray, **options: object) -> float:
    """Return the most GiB that a fit's arrays hold at once, X included."""
    tracemalloc.start()
    fit(y, x, **options)
    used = tracemalloc.get_traced_memory()[1] + x.nbytes
    tracemalloc.stop()
    return used / 2**30


def paper_size(args: argparse.Namespace) -> Iterator[Line]:
    y, x = simulated(600, 800)
    res = fit(y, x)
    full = in_floors("adjusted, 600 x 800", y, x, "<= 3")
    yield full
    skew = np.exp(1.5 * np.random.default_rng(0).standard_normal(len(y))) / 3
    yield in_floors("the same, with skewed errors", y + skew, x, "<= 5")
    if args.hidimstat:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.npy")
            np.save(path, np.column_stack([y, x]))
            seconds = float(
                subprocess.check_output([args.hidimstat, "-c", RIVAL, path]).split()[-1]
            )
        yield "hidimstat, n_jobs=2", seconds, seconds / full[1], "x adjusted", ">= 40"
    other = cr.datasets.make_confounded(rng=0).new_response(rng=1)[0].to_numpy()
    seconds = best(partial(res.refit, other))
    yield "refit", seconds, seconds / full[1], "of a fit", "<= 0.333"
    seconds = best(res.fdr_bound)
    yield "fdr_bound, p = 800", seconds, seconds, "s", "<= 3"
    for graph in ("identity", "banded"):
        y, x = simulated(600, 800, graph)
        paper = in_floors(f"decorrelate, {graph}", y, x, "<= 25", method="decorrelate")
        yield paper
        seconds = best(partial(fit, y, x, method="doubly_debiased"))
        yield f"doubly_debiased, {graph}", seconds, seconds / paper[1], "x decorrelate", "<= 60"


def many(args: argparse.Namespace) -> Iterator[Line]:
    sim = cr.datasets.make_confounded(rng=0)
    y, x = simulated(600, 800)
    single = best(partial(fit, y, x))
    responses = np.column_stack([sim.new_response(rng=seed)[0] for seed in range(1000)])
    seconds = best(partial(cr.ConfoundedOLS(y, x).fit_many, responses, progress=False))
    yield "fit_many, 1,000 responses", seconds, seconds / single, "fits", "<= 100"
    seconds = best(partial(find_candidates, fit(y, x)._fit))
    yield "discovery sets, uncorrelated columns", seconds, seconds / single, "of a fit", "<= 0.1"


def large(args: argparse.Namespace) -> Iterator[Line]:
    for n, p, floors, gib in [(600, 8000, 3, ""), (50_000, 500, 6, ""), (500, 20_000, 5, "<= 1.5")]:
        y, x = simulated(n, p)
        full = in_floors(f"adjusted, {n:,} x {p:,}", y, x, f"<= {floors}")
        yield full
        yield full[0], np.nan, peak(y, x), "GiB at peak", gib
    seconds = best(partial(fit, y, x, terms=[f"x{j}" for j in range(1, 11)]))
    yield "terms=, 10 of 20,000", seconds, seconds / full[1], "of a fit", "<= 0.2"


def growth(args: argparse.Namespace) -> Iterator[Line]:
    for method, n, p in GROWTH:
        y, x = simulated(n, p)
        seconds = best(partial(fit, y, x, method=method), 1)
        yield f"{method}, {n:,} x {p:,}", seconds, peak(y, x, method=method), "GiB at peak", ""


def real(args: argparse.Namespace) -> Iterator[Line]:
    if args.data:
        hiv = cr.datasets.load_hiv("3TC", args.data / "hiv").data.y.to_numpy()
        wheat = pd.read_csv(args.data / "wheat.csv.gz").iloc[:, 0].to_numpy()
        for name, y in (("wheat", wheat), ("hiv", hiv)):
            yield in_floors(f"adjusted, {name}", y, real_design(name, args.data), "<= 10")


def formulas(args: argparse.Namespace) -> Iterator[Line]:
    for p, name in ((20_000, "y ~ . on 20,000 columns"), (5000, "a written sum of 5,000")):
        data = cr.datasets.make_confounded(500, p, rng=0).data
        formula = "y ~ ." if "." in name else "y ~ " + " + ".join(data.columns[1:])
        values = data.to_numpy()
        seconds = best(partial(cr.ConfoundedOLS.from_formula, formula, data))
        extra = seconds - best(partial(cr.ConfoundedOLS, values[:, 0], values[:, 1:]))
        yield name, seconds, extra, "s over arrays", "<= 1"


def startup(args: argparse.Namespace) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.run, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        start = time.perf_counter()
        run([sys.executable, "-c", SMALL_FIT])
        seconds = time.perf_counter() - start
        yield "the first call ever", seconds, seconds, "s", "<= 10"
        seconds = best(partial(run, [sys.executable, "-c", SMALL_FIT]))
        extra = seconds - best(partial(run, [sys.executable, "-c", "import statsmodels.api"]))
        yield "a later import and small fit", seconds, extra, "s over statsmodels", "<= 1.5"


def main() -> None:
    groups = {
        job.__name__: job for job in (paper_size, many, large, real, formulas, startup, growth)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--data", type=Path, help="has hiv/ and wheat.csv.gz")
    parser.add_argument("--hidimstat", metavar="PYTHON", help="an interpreter that has hidimstat")
    args = parser.parse_args()
    print(f"{'job':<54}{'seconds':>8}{'figure':>9}  {'':<20}target")
    for group in args.only:
        for name, seconds, figure, unit, target in groups[group](args):
            sense, _, limit = target.partition(" ")
            missed = limit and (figure > float(limit) if sense == "<=" else figure < float(limit))
            shown = "" if np.isnan(seconds) else f"{seconds:.3f}"
            verdict = "  MISSED" if missed else ""
            print(f"{name:<54}{shown:>8}{figure:>9.2f}  {unit:<20}{target}{verdict}", flush=True)


if __name__ == "__main__":
    main()
