"""How often each note is given: on beds that call for it, and on clean ones."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import beds
import numpy as np
import pandas as pd
from cases import MakeBed, Trial, simulate
from runner import Row, Run, main, table
from validation import makers

PHRASES = {
    "Unequal errors": "heteroskedastic",
    "Correlated errors": "neighbouring rows",
    "Repeated rows": "repeat another row",
    "Narrow factor": "narrow factor",
    "Not identified": "Not identified",
    "Factor count": "factor count",
}
NOISES = ["t(3)", "exp(1.5 N)", "2% ones"]


def twice(rng: np.random.Generator) -> beds.Bed:
    """The baseline, with every row repeated."""
    bed = beds.strained(rng)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        y, beta = bed.draw()
        return np.tile(y, 2), beta

    return beds.Bed(np.tile(bed.x, (2, 1)), draw)


def _noisier(rng: np.random.Generator, bed: beds.Bed, noise: str) -> beds.Bed:
    """Add identically distributed noise of variance 2, which calls for no note."""

    def draw() -> tuple[np.ndarray, np.ndarray]:
        y, beta = bed.draw()
        return y + np.sqrt(2) * beds.draw_noise(rng, noise, len(y)), beta

    return replace(bed, draw=draw)


def noisy_baseline(rng: np.random.Generator, noise: str) -> beds.Bed:
    return _noisier(rng, beds.strained(rng), noise)


def noisy_real(rng: np.random.Generator, design: str, noise: str, folder: Path) -> beds.Bed:
    return _noisier(rng, makers(design)[design](rng, folder=folder), noise)


def _noted(trial: Trial) -> Row:
    text = " ".join(trial.res.notes)
    return {note: phrase in text for note, phrase in PHRASES.items()} | {"A warning": trial.warned}


def _shares(run: Run, cases: dict[str, MakeBed]) -> pd.DataFrame:
    rows = simulate(run, cases, _noted, cov_type="nonrobust", cov_kwds=None)
    return rows.drop(columns="design").groupby("case", sort=False).mean().rename_axis("Data")


@table(reps=128)
def error_notes(run: Run) -> pd.DataFrame:
    """The share of fits with plain errors that are told of unequal or dependent rows."""
    cases = makers("baseline", "dependent") | {"Every row twice": twice}
    labels = {
        "baseline": "Independent rows",
        "HC1": "Lognormal scales",
        "cluster": "60 clusters of 10",
        "HAC": "AR(1) at 0.6",
    }
    shown = ["Unequal errors", "Correlated errors", "Repeated rows"]
    return _shares(run, cases)[shown].rename(labels)


@table(reps=16)
def false_notes(run: Run) -> pd.DataFrame:
    """The share of fits with each note, where the errors are independent and alike."""
    cases = makers("identity, p = 800", "banded, p = 400", "200 signals", "p = 50", "n = 60")
    cases |= makers("rare columns", "planted")
    for noise in NOISES:
        cases[f"baseline, {noise}"] = partial(noisy_baseline, noise=noise)
        for design in makers("planted"):
            cases[f"{design}, {noise}"] = partial(noisy_real, design=design, noise=noise)
    return _shares(run, cases)


if __name__ == "__main__":
    main(__file__)
