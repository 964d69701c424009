"""Time fits and their parts. Run it on an idle machine.

A floor is the time of the linear algebra that no fit can avoid: X'X, and the eigenvectors of the
smaller Gram matrix.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from beds import real_design
from runner import Run, Skipped, main, table

import confoundreg as cr
from confoundreg.linalg.arrays import gram_matrix

Job = Callable[[], object]

SIZES = [
    ("adjusted", 600, 800),
    ("adjusted", 600, 2000),
    ("adjusted", 600, 8000),
    ("adjusted", 500, 20_000),
    ("adjusted", 2000, 2000),
    ("adjusted", 50_000, 500),
    ("decorrelate", 600, 800),
    ("decorrelate", 600, 2000),
]
WIDEST_FLOOR = 8000  # columns; X'X then takes half a GiB
LONG = 5.0  # seconds; a job that takes longer is timed once
SMALL_FIT = """
import confoundreg as cr
data = cr.datasets.make_confounded(n=200, p=100, n_signals=5, rng=0).data
cr.ConfoundedOLS.from_formula("y ~ .", data).fit_inference().summary()
"""


def once(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def best(job: Job) -> float:
    """Return the least time of three runs or more, which last a second in all."""
    times = [once(job)]
    while times[-1] < LONG and (len(times) < 3 or sum(times) < 1):
        times.append(once(job))
    return min(times)


def floor(x: np.ndarray) -> float:
    """Time X'X plus eigh of the smaller Gram matrix.

    `gram_matrix` is ``x.T @ x``, in panels at the sizes where OpenBLAS can crash.
    """
    smaller = x @ x.T if len(x) < x.shape[1] else x.T @ x
    return best(partial(gram_matrix, x)) + best(partial(np.linalg.eigh, smaller))


def simulated(n: int, p: int, graph: str = "identity") -> tuple[np.ndarray, np.ndarray]:
    values = cr.datasets.make_confounded(n, p, graph=graph, rng=0).data.to_numpy()
    return values[:, 0].copy(), np.ascontiguousarray(values[:, 1:])


def fit(y: np.ndarray, x: np.ndarray, **options: object) -> cr.ConfoundedOLSResults:
    return cr.ConfoundedOLS(y, x).fit_inference(**options, progress=False)


def peak(y: np.ndarray, x: np.ndarray, **options: object) -> float:
    """Return the most GiB that a fit's arrays hold at once, X included."""
    tracemalloc.start()
    fit(y, x, **options)
    used = tracemalloc.get_traced_memory()[1] + x.nbytes
    tracemalloc.stop()
    return used / 2**30


def _seconds(value: float) -> str:
    """Round to two digits, since runs differ by more."""
    return f"{float(f'{value:.2g}'):g}"


def _skewed(run: Run) -> float:
    y, x = simulated(600, 800)
    skew = np.exp(1.5 * np.random.default_rng(0).standard_normal(len(y))) / 3
    return best(partial(fit, y + skew, x))


def _wheat(run: Run) -> float:
    y = pd.read_csv(run.folder / "wheat.csv.gz").iloc[:, 0].to_numpy()
    return best(partial(fit, y, real_design("wheat", run.folder)))


def _hiv(run: Run) -> float:
    y = cr.datasets.load_hiv("3TC", run.folder / "hiv").data.y.to_numpy()
    return best(partial(fit, y, real_design("hiv", run.folder)))


def _responses(count: int) -> np.ndarray:
    sim = cr.datasets.make_confounded(rng=0)
    return np.column_stack([sim.new_response(rng=seed)[0] for seed in range(count)])


def _refit(run: Run) -> float:
    return best(partial(fit(*simulated(600, 800)).refit, _responses(1)[:, 0]))


def _many(run: Run) -> float:
    model = cr.ConfoundedOLS(*simulated(600, 800))
    return best(partial(model.fit_many, _responses(1000), progress=False))


def _fit(run: Run, n: int = 600, p: int = 800, **options: object) -> float:
    return best(partial(fit, *simulated(n, p), **options))


def _formula(run: Run, p: int, written: bool) -> float:
    data = cr.datasets.make_confounded(500, p, rng=0).data
    formula = "y ~ " + (" + ".join(data.columns[1:]) if written else ".")
    return best(partial(cr.ConfoundedOLS.from_formula, formula, data))


def _process(code: str, **variables: str) -> Job:
    return partial(
        subprocess.run, [sys.executable, "-c", code], check=True, env=os.environ | variables
    )


def _first_call(run: Run) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return once(_process(SMALL_FIT, NUMBA_CACHE_DIR=cache))


JOBS: dict[str, Callable[[Run], float]] = {
    "A default fit": _fit,
    "The same, with skewed errors": _skewed,
    "The wheat data": _wheat,
    "The HIV data": _hiv,
    "`refit`": _refit,
    "`fit_many`, 1,000 responses": _many,
    "`terms=`, 10 of 20,000 columns": partial(
        _fit, n=500, p=20_000, terms=[f"x{j}" for j in range(1, 11)]
    ),
    "`doubly_debiased`": partial(_fit, method="doubly_debiased"),
    "`fdr_bound`": lambda run: best(fit(*simulated(600, 800)).fdr_bound),
    "Reading `y ~ .` on 20,000 columns": partial(_formula, p=20_000, written=False),
    "Reading a written sum of 5,000": partial(_formula, p=5000, written=True),
    "The first call ever, with import and compilation": _first_call,
    "A later import and small fit": lambda run: best(_process(SMALL_FIT)),
    "Importing statsmodels alone": lambda run: best(_process("import statsmodels.api")),
}


@table(kind="timings")
def job_times(run: Run) -> pd.DataFrame:
    """Everyday jobs, at 600 x 800 unless they say otherwise."""
    rows = [(job, _seconds(JOBS[job](run))) for job in run.chosen(JOBS)]
    return pd.DataFrame(rows, columns=["Job", "Seconds"])


@table(kind="timings")
def fit_times(run: Run) -> pd.DataFrame:
    """Time and memory of full fits, by size."""
    cases = {f"{method}, {n:,} x {p:,}": (method, n, p) for method, n, p in SIZES}
    rows = []
    for case in run.chosen(cases):
        method, n, p = cases[case]
        y, x = simulated(n, p)
        seconds = best(partial(fit, y, x, method=method))
        floors = f"{seconds / floor(x):.1f}" if p <= WIDEST_FLOOR else ""
        rows.append((case, _seconds(seconds), floors, f"{peak(y, x, method=method):.2f}"))
    return pd.DataFrame(rows, columns=["Method, size", "Seconds", "Floors", "Peak GiB"])


@table(kind="timings")
def rival_times(run: Run) -> pd.DataFrame:
    """A default fit beside the desparsified lasso of hidimstat, at 600 x 800."""
    try:
        from hidimstat import DesparsifiedLasso
    except ImportError:
        raise Skipped("it needs hidimstat") from None
    y, x = simulated(600, 800)
    theirs = best(lambda: DesparsifiedLasso(n_jobs=2).fit_importance(x, y))
    rows = [("confoundreg", _seconds(_fit(run))), ("hidimstat", _seconds(theirs))]
    return pd.DataFrame(rows, columns=["Library", "Seconds"])


if __name__ == "__main__":
    main(__file__)
