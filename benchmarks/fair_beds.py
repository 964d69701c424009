"""Error rates on real designs, with confounders that are not the fit's own components.

A held-out confounder is made of columns that the fit never sees, and a measured one is a real
variable that it never sees. The number in a case's name is the confounder's strength.

``fdr`` and ``power`` are of the discovery sets, of which one is true if it holds a planted column
or one correlated with it at 0.8. Each discovery of the principal components' tests is a set of
one. ``term_fdr`` and ``term_power`` count single terms, and only the planted columns as true.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import (
    ALPHA,
    Row,
    average,
    components,
    designs,
    fit_each,
    run_tables,
    set_members,
    set_rates,
    standardized,
)
from scipy import stats
from scipy.sparse.csgraph import connected_components
from statsmodels.stats.multitest import multipletests

# isort: split
import beds
from beds import Bed
from fred_md import load_transformed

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


def covariate_pvalues(x: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Test each centred column alone, beside the top components. Responses are in rows."""
    top = components(x, COVARIATES)
    columns = standardized(x - top @ (top.T @ x))
    residuals = standardized(responses.T - top @ (top.T @ responses.T))
    correlations = residuals.T @ columns / len(x)
    df = len(x) - COVARIATES - 2
    return 2 * stats.t.sf(np.abs(correlations) * np.sqrt(df / (1 - correlations**2)), df)


def _score(sets: list[list[int]], found: np.ndarray, x: np.ndarray, beta: np.ndarray) -> Row:
    return set_rates(sets, x, beta) | {
        "term_fdr": np.sum(found & (beta == 0)) / max(found.sum(), 1),
        "term_power": found[beta != 0].mean(),
    }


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
CASES = HELD_OUT | RECESSION | MOUSE


def _three_ways(case: str, reps: int, seed: int, folder: Path) -> list[Row]:
    """Analyse the same responses with the default, with no factors, and with covariates."""
    make = partial(CASES[case], folder=folder)
    # Only the choice of held-out columns makes one design differ from the next.
    per_design = 8 if make.func is held_out_bed else reps
    rows = []
    for bed, draws in designs(case, make, reps, seed, per_design):
        responses, betas = zip(*draws, strict=True)
        for label, options in {"default": {}, "n_factors=0": {"n_factors": 0}}.items():
            for res, beta in zip(fit_each(bed, draws, **options), betas, strict=True):
                rates = _score(set_members(res), res.multipletests(ALPHA).reject, bed.x, beta)
                rows.append({"case": case, "fit": label} | rates)
        for pvalues, beta in zip(covariate_pvalues(bed.x, np.array(responses)), betas, strict=True):
            found = multipletests(pvalues, ALPHA, "fdr_bh")[0]
            rates = _score([[j] for j in np.flatnonzero(found)], found, bed.x, beta)
            rows.append({"case": case, "fit": f"{COVARIATES} components"} | rates)
    return rows


def _table(cases: Iterable[str], reps: int, seed: int, folder: Path) -> pd.DataFrame:
    rows = [row for case in cases for row in _three_ways(case, reps, seed, folder)]
    return average(rows, ["case", "fit"])


def held_out(cases: Iterable[str], reps: int, seed: int, folder: Path) -> pd.DataFrame:
    """Held-out confounders."""
    return _table(cases, reps, seed, folder)


def recessions(cases: Iterable[str], reps: int, seed: int, folder: Path) -> pd.DataFrame:
    """Recessions as the confounder."""
    return _table(cases, reps, seed, folder)


def mice(cases: Iterable[str], reps: int, seed: int, folder: Path) -> pd.DataFrame:
    """Screened fits on the mice, with held-out and measured confounders."""
    return _table(cases, reps, seed, folder)


def main() -> None:
    tables = {held_out: (HELD_OUT, 16), recessions: (RECESSION, 64), mice: (MOUSE, 8)}
    run_tables(__doc__, tables, real=CASES)


if __name__ == "__main__":
    main()
