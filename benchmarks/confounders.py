"""Confounders that are hard to find, and factors that are no confounders at all."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import (
    MakeBed,
    Results,
    average,
    error_rates,
    fits,
    quietly,
    run_tables,
    set_members,
    set_rates,
    standardized,
)

# isort: split
import beds
from validation import CELLS as VALIDATED

CELLS = VALIDATED | {
    "confounders reach 20 columns": ("strained", {"loaded": 20}),
    "banded, p = 140": ("paper", {"graph": "banded", "p": 140, "signals": 10}),
}
HARD = ["confounders reach 40 columns", "confounders reach 20 columns", "p = 15", "banded, p = 140"]
CONFOUNDED = [cell for cell, (kind, _) in VALIDATED.items() if kind in ("paper", "planted")]
REAL = ["mouse locus", *(cell for cell in CONFOUNDED if CELLS[cell][0] == "planted")]
ADVICE = "n_factors=0"


def _maker(cell: str, folder: Path | None = None) -> MakeBed:
    kind, arguments = CELLS[cell]
    return partial(getattr(beds, kind), **arguments, **({"folder": folder} if cell in REAL else {}))


def _advised(res: Results) -> bool:
    with quietly():
        return ADVICE in str(res.summary())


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


def hard(cases: Iterable[str], reps: int, seed: int = 0) -> pd.DataFrame:
    """Error rates of single terms where the confounders reach few columns, or there are few."""
    return average(
        {"case": case} | error_rates(res, beta)
        for case in cases
        # The rates vary more between designs than between responses, so each has few.
        for _, res, beta in fits(case, _maker(case), reps, seed, per_design=8)
    )


def locus(cases: Iterable[str], reps: int, seed: int, folder: Path) -> pd.DataFrame:
    """One clear effect: how often a set finds it, or the summary names ``n_factors=0``."""
    rows = []
    make = partial(one_locus, folder=folder)
    for case in cases:
        for label, options in {"default": {}, ADVICE: {"n_factors": 0}}.items():
            for bed, res, beta in fits(case, make, reps, seed, per_design=5, **options):
                found = set_rates(set_members(res), bed.x, beta)["power"] == 1
                advised = not options and _advised(res)
                row = {"either": found or advised, "found": found, "advised": advised}
                rows.append({"case": case, "fit": label} | row)
    return average(rows, ["case", "fit"])


def false_alarms(cases: Iterable[str], reps: int, seed: int, folder: Path | None) -> pd.DataFrame:
    """Truly confounded data: how often the summary names ``n_factors=0``, and the error rates."""
    rows = []
    for case in cases:
        per_design = reps if case in REAL else 16
        for _, res, beta in fits(case, _maker(case, folder), reps, seed, per_design):
            rows.append({"case": case, "advised": _advised(res)} | error_rates(res, beta))
    return average(rows)


def main() -> None:
    tables = {hard: (HARD, 64), locus: (["mouse locus"], 40), false_alarms: (CONFOUNDED, 32)}
    run_tables(__doc__, tables, REAL)


if __name__ == "__main__":
    main()
