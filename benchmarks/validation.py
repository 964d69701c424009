"""Error rates on the paper's simulation and with robust errors, and those of joint tests."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import beds
import numpy as np
import pandas as pd
from cases import ALPHA, RATES, MakeBed, Trial, average, rates, simulate
from runner import Row, Run, main, table

from confoundreg.exceptions import OptionError

CELLS: dict[str, tuple[str, Row]] = {
    "identity, p = 800": ("paper", {"graph": "identity", "p": 800, "signals": 30}),
    "Erdős-Rényi, p = 800": ("paper", {"graph": "erdos_renyi", "p": 800, "signals": 30}),
    "banded, p = 800": ("paper", {"graph": "banded", "p": 800, "signals": 30}),
    "banded, p = 400": ("paper", {"graph": "banded", "p": 400, "signals": 30}),
    "banded, p = 140": ("paper", {"graph": "banded", "p": 140, "signals": 30}),
    "banded, p = 140, 10 effects": ("paper", {"graph": "banded", "p": 140, "signals": 10}),
    "no signal": ("paper", {"graph": "identity", "p": 800, "signals": 0}),
    "HIV": ("planted", {"name": "hiv", "signals": 20}),
    "wheat": ("planted", {"name": "wheat", "signals": 15}),
    "FRED-MD": ("planted", {"name": "fred", "signals": 10}),
    "HC1": ("dependent", {"structure": "HC1"}),
    "cluster": ("dependent", {"structure": "cluster"}),
    "HAC": ("dependent", {"structure": "HAC"}),
    "baseline": ("strained", {}),
    "confounders reach 40 columns": ("strained", {"loaded": 40}),
    "confounders reach 20 columns": ("strained", {"loaded": 20}),
    "confounders reach 5 columns": ("strained", {"loaded": 5}),
    "200 signals": ("strained", {"signals": 200}),
    "p = 50": ("strained", {"p": 50, "signals": 5}),
    "p = 15": ("strained", {"p": 15, "signals": 3}),
    "n = 60": ("strained", {"n": 60, "signals": 3, "size": 0.85}),
    "twins at 0.99": ("strained", {"twins": 0.99}),
    "rare columns": ("rare", {"cov_type": "nonrobust"}),
    "rare columns, HC3": ("rare", {"cov_type": "HC3"}),
}
SLOWER = 16  # decorrelate cross-validates each response, so it gets this many times fewer
COMMON = 10  # rows in which a column is nonzero


def makers(*names: str) -> dict[str, MakeBed]:
    """Return the beds of some cells, and of all cells of some kinds."""
    return {
        cell: partial(getattr(beds, kind), **arguments)
        for cell, (kind, arguments) in CELLS.items()
        if cell in names or kind in names
    }


@table(reps=256)
def paper_simulation(run: Run) -> pd.DataFrame:
    """The defaults beside the paper's method, on the paper's simulation."""
    few = replace(run, reps=max(run.reps // SLOWER, 1))
    headings = {rate: f"{heading}, `decorrelate`" for rate, heading in RATES.items()}
    ours = average(simulate(run, makers("paper")), RATES, "Graph")
    theirs = average(simulate(few, makers("paper"), per_design=4, method="decorrelate"), headings)
    return ours.join(theirs).assign(**{"Its replicates": few.reps})


def _by_count(trial: Trial) -> Row:
    found = trial.res.multipletests(ALPHA).reject
    hits = found[(trial.bed.counts >= COMMON) & (trial.beta != 0)]
    return rates(trial) | {"common": hits.mean() if len(hits) else np.nan}


@table(reps=128)
def circular_beds(run: Run) -> pd.DataFrame:
    """A check for regressions, and no evidence: the confounders are the designs' own components."""
    headings = RATES | {"common": "Power on common columns"}
    return average(simulate(run, makers("planted"), _by_count), headings, "Design")


@table(reps=256)
def robust_errors(run: Run) -> pd.DataFrame:
    """Unequal and dependent errors, with the matching covariance type and without."""
    cases = makers("dependent")
    matching = simulate(run, cases)
    plain = simulate(run, cases, cov_type="nonrobust", cov_kwds=None)
    both = average(matching, {"fdr": "FDR", "power": "Power", "size": "Size"}, "Rows, `cov_type`")
    labels = {
        "HC1": "Lognormal scales, `HC1`",
        "cluster": "60 clusters of 10, `cluster`",
        "HAC": "AR(1) at 0.6, `HAC` with 8 lags",
    }
    return both.join(average(plain, {"fdr": "FDR with plain errors"})).rename(labels)


def joint_errors(trial: Trial) -> Row:
    """Whether each joint procedure errs at the 10% level."""
    res = trial.res
    beta = trial.beta
    seed = trial.rng.integers(2**32)
    nulls = np.flatnonzero((beta == 0) & np.isfinite(res.bse))
    lower, upper = res.conf_int(ALPHA, simultaneous=True, reps=999, rng=seed).T
    errors = {
        "maxT": res.multipletests(ALPHA, "maxT", reps=999, rng=seed).reject[nulls].any(),
        "simultaneous": np.any((beta < lower) | (beta > upper)),
    }
    for count in (5, 25):
        group = [res.model.exog_names[j] for j in trial.rng.choice(nulls, count, replace=False)]
        with suppress(OptionError):  # a real design's group can hold a redundant column
            errors[f"wald_{count}"] = res.wald_test(group).pvalue < ALPHA
    return errors


@table(reps=192)
def joint_tests(run: Run) -> pd.DataFrame:
    """Error rates of maxT, simultaneous intervals and Wald tests."""
    cases = makers("identity, p = 800", "banded, p = 400", "planted", "dependent")
    headings = {
        "maxT": "`maxT`",
        "simultaneous": "Simultaneous intervals",
        "wald_5": "Wald, 5 terms",
        "wald_25": "Wald, 25 terms",
    }
    return average(simulate(run, cases, joint_errors), headings)


if __name__ == "__main__":
    main(__file__)
