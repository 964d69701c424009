"""Error rates on real designs, with confounders that are not the fit's own components.

A held-out confounder is made of columns that the fit never sees, and a measured one is a real
variable that it never sees. The number in a case's name is the confounder's strength.

The FDR and power are of the discovery sets, of which one is true if it holds a planted column or
one correlated with it at 0.8. Each discovery of the principal components' tests is a set of one.
For single terms, only the planted columns are true.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import beds
import numpy as np
import pandas as pd
from beds import Bed
from cases import (
    ALPHA,
    MakeBed,
    Trial,
    average,
    bed_jobs,
    components,
    covariate_pvalues,
    rates,
    set_members,
    set_rates,
    simulate,
    standardized,
)
from fred_md import load_transformed
from runner import Row, Run, main, table
from scipy.sparse.csgraph import connected_components
from statsmodels.stats.multitest import multipletests

SIGNALS = 8
COVARIATES = 10  # the number of principal components that association studies usually take
# From the month after each of the NBER's peaks to its trough.
RECESSIONS = [
    ("1960-05", "1961-02"),
    ("1970-01", "1970-11"),
    ("1973-12", "1975-03"),
    ("1980-02", "1980-07"),
    ("1981-08", "1982-11"),
    ("1990-08", "1991-03"),
    ("2001-04", "2001-11"),
    ("2008-01", "2009-06"),
    ("2020-03", "2020-04"),
]
MICE = slice(None, None, 2)


@cache
def _design(name: str, folder: Path) -> np.ndarray:
    """Standardise the columns seen 5 times. The mice are every second, on every fourth marker."""
    if name == "mice":
        from bed_reader import open_bed

        with open_bed(folder / "mice" / "mice.bed") as plink:
            x = plink.read(np.s_[MICE, ::4], dtype="float64", num_threads=1)
    else:
        x = beds.real_design(name, folder)
    return standardized(x[:, np.count_nonzero(x, axis=0) >= 5])


def _levels(variable: str, folder: Path) -> np.ndarray:
    """Return each row's level of a measured confounder, as codes from 0."""
    if variable == "recessions":
        in_recession = pd.Series(0, load_transformed(folder / "fred_md.csv").index)
        for first, last in RECESSIONS:
            in_recession.loc[first:last] = 1
        return in_recession.to_numpy()
    if variable == "family":
        pedigree = pd.read_csv(folder / "mice" / "pedigree.csv.gz", header=None).to_numpy()
        return connected_components(pedigree[MICE, MICE] >= 0.5)[1]  # full siblings
    return pd.factorize(pd.read_csv(folder / "mice" / "traits.csv")[variable][MICE])[0]


def _confounded(
    rng: np.random.Generator, x: np.ndarray, confounding: Callable[[], np.ndarray], screen: bool
) -> Bed:
    """Plant effects of 7 standard errors, sized as `beds.plant_on` does, with noise of 1."""
    top = components(x, 3)
    sizes = 7 / np.linalg.norm(x - top @ (top.T @ x), axis=0)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        beta = np.zeros(len(sizes))
        planted = rng.choice(len(sizes), SIGNALS, replace=False)
        beta[planted] = rng.choice([-1, 1], SIGNALS) * sizes[planted]
        return x @ beta + confounding() + rng.standard_normal(len(x)), beta

    return Bed(x, draw, {"screen": screen})


def held_out_bed(rng: np.random.Generator, name: str, strength: float, folder: Path) -> Bed:
    """The confounders are the top three components of a random third of the columns."""
    x = _design(name, folder)
    unseen = rng.permutation(x.shape[1]) < x.shape[1] // 3
    hidden = np.sqrt(len(x)) * components(x[:, unseen], 3)
    return _confounded(
        rng, x[:, ~unseen], lambda: strength * hidden @ rng.normal(2, 1, 3), name == "mice"
    )


def measured_bed(
    rng: np.random.Generator, name: str, variable: str, strength: float, folder: Path
) -> Bed:
    """The confounder gives each level of a real variable a random value, and is standardised."""
    codes = _levels(variable, folder)

    def confounding() -> np.ndarray:
        return strength * standardized(rng.standard_normal(codes.max() + 1)[codes])

    return _confounded(rng, _design(name, folder), confounding, name == "mice")


HELD_OUT = {
    f"{label}, held out, {strength}": partial(held_out_bed, name=name, strength=strength)
    for label, name in {"FRED-MD": "fred", "HIV": "hiv", "wheat": "wheat"}.items()
    for strength in (0.3, 1)
}
RECESSION = {
    "FRED-MD, recessions, 1.5": partial(
        measured_bed, name="fred", variable="recessions", strength=1.5
    )
}
MOUSE = {
    f"mice, held out, {strength}": partial(held_out_bed, name="mice", strength=strength)
    for strength in (0.3, 1)
} | {
    f"mice, {variable}, 1": partial(measured_bed, name="mice", variable=variable, strength=1)
    for variable in ("sex", "cage", "family")
}


def _score(trial: Trial) -> Row:
    terms = {f"term_{name}": rate for name, rate in rates(trial).items()}
    return set_rates(set_members(trial.res), trial.bed.x, trial.beta) | terms


def with_covariates(case: str, count: int, seed: list[int], make: MakeBed) -> list[Row]:
    """Test each column beside the principal components, on the responses that `simulate` draws."""
    bed = make(np.random.default_rng(seed))
    responses, betas = zip(*(bed.draw() for _ in range(count)), strict=True)
    pvalues = covariate_pvalues(bed.x, np.array(responses), COVARIATES)
    rows = []
    for values, beta in zip(pvalues, betas, strict=True):
        sets = [[j] for j in np.flatnonzero(multipletests(values, ALPHA, "fdr_bh")[0])]
        rows.append({"case": case, "design": seed[-1]} | set_rates(sets, bed.x, beta))
    return rows


def _three_ways(run: Run, cases: dict[str, MakeBed]) -> pd.DataFrame:
    """Analyse the same responses with the default, with no factors, and with covariates."""
    per_design = 8  # the choice of held-out columns matters much
    default = simulate(run, cases, _score, per_design)
    fits = {
        "": default,
        ", no factors": simulate(run, cases, _score, per_design, n_factors=0),
        ", components": run.map(with_covariates, bed_jobs(run, cases, per_design)),
    }
    parts = [
        average(rows, {"fdr": f"FDR{suffix}", "power": f"Power{suffix}"})
        for suffix, rows in fits.items()
    ]
    terms = average(default, {"term_fdr": "FDR, single terms", "term_power": "Power, single terms"})
    return pd.concat([*parts, terms], axis=1).rename_axis("Design, confounder, strength")


@table(reps=96)
def fair_beds(run: Run) -> pd.DataFrame:
    """Held-out confounders, and recessions."""
    return _three_ways(run, HELD_OUT | RECESSION)


@table(reps=24)
def fair_mice(run: Run) -> pd.DataFrame:
    """Screened fits on the mice, with held-out and measured confounders."""
    return _three_ways(run, MOUSE)


if __name__ == "__main__":
    main(__file__)
