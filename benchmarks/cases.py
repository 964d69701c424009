"""What the simulations share: fitting responses on a bed, scoring them, and averaging."""

import inspect
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from beds import Bed
from runner import Row, Run
from scipy import stats

import confoundreg as cr

Results = cr.ConfoundedOLSResults
MakeBed = Callable[..., Bed]  # of a generator and, for a real design, the data's `folder`
ALPHA = 0.1
RESPONSES_PER_DESIGN = 16
RESPONSES_PER_REAL_DESIGN = 64  # it is the same in every job, so larger jobs lose nothing
PROXY = 0.8  # a column this correlated with a planted one points to the same place
RATES = {"fdr": "FDR", "power": "Power", "coverage": "Coverage"}


@dataclass(frozen=True)
class Trial:
    """One fitted response, its true coefficients, and whether the fit warned of its reliability."""

    bed: Bed
    res: Results
    beta: np.ndarray
    warned: bool
    rng: np.random.Generator


@dataclass(frozen=True)
class Mean:
    """A simulated mean and its Monte Carlo error, which prints in brackets."""

    value: float
    error: float

    def __str__(self) -> str:
        if np.isnan(self.value):
            return ""
        return f"{self.value:.3f}" + ("" if np.isnan(self.error) else f" ({self.error:.3f})")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the library's own warnings, which strained beds are sure to raise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
        yield


def default_rule(method: str) -> str:
    """Return the threshold rule that goes with a method."""
    return "fdr_guarded" if method == "adjusted" else "fdr_threshold"


def error_rates(res: Results, truth: Any) -> Row:
    """Score one fit against the true coefficients."""
    table = res.summary_frame(fdr=ALPHA, method=default_rule(res.method))
    truth = np.asarray(truth)
    signal = truth != 0
    found = table.discovery
    covered = (table.ci_lower <= truth) & (truth <= table.ci_upper)
    return {
        "fdr": (found & ~signal).sum() / max(found.sum(), 1),
        "power": found[signal].mean(),
        "coverage": covered[signal].mean(),
        "size": (table.pvalue[~signal] < 0.05).mean(),
    }


def rates(trial: Trial) -> Row:
    return error_rates(trial.res, trial.beta)


def design_jobs(run: Run, case: str, per_design: int) -> list[Row]:
    """Share a case's responses among designs, each seeded by the run's seed and the case."""
    return [
        {
            "case": case,
            "count": min(per_design, run.reps - start),
            "seed": [run.seed, zlib.crc32(case.encode()), design],
        }
        for design, start in enumerate(range(0, run.reps, per_design))
    ]


def bed_jobs(run: Run, cases: Mapping[str, MakeBed], per_design: int | None = None) -> list[Row]:
    """Return the `design_jobs` of the chosen cases, each with its bed's maker as ``make``."""
    jobs = []
    for case in run.chosen(cases):
        real = "folder" in inspect.signature(cases[case]).parameters
        make = partial(cases[case], folder=run.folder) if real else cases[case]
        usual = RESPONSES_PER_REAL_DESIGN if real else RESPONSES_PER_DESIGN
        jobs += [job | {"make": make} for job in design_jobs(run, case, per_design or usual)]
    return jobs


def _one_design(
    case: str,
    count: int,
    seed: list[int],
    make: MakeBed,
    score: Callable[[Trial], Row],
    options: Row,
) -> list[Row]:
    """Fit and score some responses, doing the work on their design once."""
    rng = np.random.default_rng(seed)
    bed = make(rng)
    res = None
    rows = []
    for y, beta in [bed.draw() for _ in range(count)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cr.exceptions.ConfoundregWarning)
            if res is None:
                res = cr.ConfoundedOLS(y, bed.x).fit_inference(**bed.options | options, n_jobs=1)
            else:
                res = res.refit(y, n_jobs=1)
        warned = any(w.category is cr.exceptions.ReliabilityWarning for w in caught)
        with quietly():
            scores = score(Trial(bed, res, beta, warned, rng))
        rows.append({"case": case, "design": seed[-1]} | scores)
    return rows


def simulate(
    run: Run,
    cases: Mapping[str, MakeBed],
    score: Callable[[Trial], Row] = rates,
    per_design: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Return a row of scores for each response. Fits with other `options` see the same ones."""
    jobs = [job | {"score": score, "options": options} for job in bed_jobs(run, cases, per_design)]
    return run.map(_one_design, jobs)


def average(rows: pd.DataFrame, headings: Mapping[str, str], label: str = "Data") -> pd.DataFrame:
    """Return each case's `Mean` of the scores that have `headings`.

    Responses that share a design are alike, so an error is at least that between the designs.
    """
    scores = rows[list(headings)].astype(float)
    cases = scores.groupby(rows["case"], sort=False)
    designs = scores.groupby([rows["case"], rows["design"]], sort=False).mean()
    means = cases.mean()
    errors = np.fmax(cases.sem(), designs.groupby("case", sort=False).sem())
    columns = {headings[name]: list(map(Mean, means[name], errors[name])) for name in headings}
    return pd.DataFrame(columns, means.index.rename(label))


def standardized(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / x.std(axis=0)


def components(x: np.ndarray, count: int) -> np.ndarray:
    """Return the leading principal components of centred columns, at unit length."""
    return np.linalg.eigh(x @ x.T)[1][:, ::-1][:, :count]  # far quicker than an SVD of wide data


def covariate_pvalues(x: np.ndarray, responses: np.ndarray, count: int) -> np.ndarray:
    """Test each centred column alone, beside `count` components. Responses are in rows."""
    top = components(x, count)
    columns = standardized(x - top @ (top.T @ x))
    residuals = standardized(responses.T - top @ (top.T @ responses.T))
    correlations = residuals.T @ columns / len(x)
    df = len(x) - count - 2
    return 2 * stats.t.sf(np.abs(correlations) * np.sqrt(df / (1 - correlations**2)), df)


def set_members(res: Results, alpha: float = ALPHA) -> list[list[int]]:
    """Return the positions of the columns in each discovery set."""
    position = {name: j for j, name in enumerate(res.model.exog_names)}
    return [[position[name] for name in names] for names in res.discovery_sets(alpha)["members"]]


def set_rates(sets: list[list[int]], x: np.ndarray, beta: np.ndarray) -> Row:
    """Score sets of the standardised columns `x`. One is true if it holds a signal or its proxy."""
    near = np.abs(x.T @ x[:, beta != 0]) / len(x) >= PROXY
    hits = np.zeros((len(sets), near.shape[1]), bool)
    for row, members in zip(hits, sets, strict=True):
        row[:] = near[members].any(axis=0)
    return {"fdr": np.sum(~hits.any(axis=1)) / max(len(sets), 1), "power": hits.any(axis=0).mean()}
