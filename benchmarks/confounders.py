"""Broken assumptions, confounders that are hard to find, and factors that confound nothing."""

from pathlib import Path

import beds
import numpy as np
import pandas as pd
from cases import RATES, Trial, average, rates, set_members, set_rates, simulate, standardized
from runner import Row, Run, main, table
from validation import makers

ADVICE = "n_factors=0"
LABELS = {
    "baseline": "The baseline",
    **{f"confounders reach {k} columns": f"Confounders reach {k} columns" for k in (40, 20, 5)},
    "200 signals": "200 effects",
    "p = 50": "50 predictors, 5 effects",
    "p = 15": "15 predictors, 3 effects",
    "n = 60": "60 rows, 3 effects of size 0.85",
    "twins at 0.99": "Pairs of columns correlated at 0.99",
    "rare columns": "200 columns mark two rows each; t errors on 5 df",
    "rare columns, HC3": "The same, with `HC3`",
}


def one_locus(rng: np.random.Generator, folder: Path, width: int = 120) -> beds.Bed:
    """Neighbouring markers of every third mouse on chromosome 2, with no confounder.

    One marker has an effect of 8 times the standard error that it would have alone.
    """
    from bed_reader import open_bed

    with open_bed(folder / "mice" / "mice.bed") as plink:
        markers = np.flatnonzero(plink.chromosome == "2")
        start = rng.integers(len(markers) - width)
        index = np.s_[::3, markers[start : start + width]]
        x = standardized(plink.read(index, dtype="float64", num_threads=1))

    def draw() -> tuple[np.ndarray, np.ndarray]:
        beta = np.zeros(width)
        beta[rng.integers(width)] = 8 / np.sqrt(len(x))
        return x @ beta + rng.standard_normal(len(x)), beta

    return beds.Bed(x, draw)


def _rates_and_notes(trial: Trial) -> Row:
    narrow = "narrow factor" in " ".join(trial.res.notes)
    return rates(trial) | {"narrow": narrow, "warned": trial.warned}


@table(reps=256)
def broken_assumptions(run: Run) -> pd.DataFrame:
    """Error rates of single terms, with one assumption broken at a time."""
    # The rates vary more between designs than between responses, so each design has few.
    rows = simulate(run, makers("strained", "rare"), _rates_and_notes, per_design=2)
    headings = RATES | {"narrow": "Note of a narrow factor", "warned": "A warning"}
    return average(rows, headings).rename(LABELS)


def _advised(trial: Trial) -> Row:
    return {"advised": ADVICE in str(trial.res.summary())}


def _found(trial: Trial) -> Row:
    return {"found": set_rates(set_members(trial.res), trial.bed.x, trial.beta)["power"] == 1}


def _found_or_advised(trial: Trial) -> Row:
    row = _found(trial) | _advised(trial)
    return row | {"either": any(row.values())}


@table(reps=200)
def locus(run: Run) -> pd.DataFrame:
    """One clear effect: how often a set finds it, or the summary names ``n_factors=0``."""
    cases = {"One mouse locus": one_locus}
    default = simulate(run, cases, _found_or_advised, per_design=5)
    unadjusted = simulate(run, cases, _found, per_design=5, n_factors=0)
    headings = {"found": "Found", "advised": "Note given", "either": "Either"}
    return average(default, headings).join(average(unadjusted, {"found": f"Found with `{ADVICE}`"}))


@table(reps=64)
def false_alarms(run: Run) -> pd.DataFrame:
    """Truly confounded data: how often the summary names ``n_factors=0``."""
    return average(simulate(run, makers("paper", "planted"), _advised), {"advised": "Note given"})


if __name__ == "__main__":
    main(__file__)
