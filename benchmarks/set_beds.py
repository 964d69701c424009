"""Test beds whose columns are strongly correlated."""

from pathlib import Path

import numpy as np
import pandas as pd
from beds import Bed, draw_noise, plant_on


def blocks(
    rng: np.random.Generator,
    rho: float = 0.9,
    equal: bool = False,
    signals: int = 12,
    signs: tuple[int, ...] = (1,),
    size: float = 0.3,
    noise: str = "normal",
    clustered: bool = False,
    n: int = 500,
    p: int = 600,
    width: int = 10,
) -> Bed:
    """Blocks of AR(1) or equicorrelated columns, with three confounders.

    A block with any signal has one for each of `signs`.
    """
    groups, lags = np.arange(n) // 5, np.abs(np.arange(width)[:, None] - np.arange(width))
    root = np.linalg.cholesky(rho ** (np.minimum(lags, 1) if equal else lags))

    def share(values: np.ndarray) -> np.ndarray:
        if not clustered:
            return values
        return (values + rng.standard_normal(values.shape)[groups]) / np.sqrt(2)

    own = (share(rng.standard_normal((n, p // width, width))) @ root.T).reshape(n, p)
    hidden = rng.standard_normal((n, 3))
    x = own + hidden @ rng.uniform(-2, 2, (3, p))

    def draw() -> tuple[np.ndarray, np.ndarray]:
        beta = np.zeros((p // width, width))
        for block in rng.choice(len(beta), signals // len(signs), replace=False):
            beta[block, rng.choice(width, len(signs), replace=False)] = size * np.array(signs)
        errors = share(draw_noise(rng, noise, n))
        return x @ beta.ravel() + hidden @ rng.normal(3, 1, 3) + errors, beta.ravel()

    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if clustered else {}
    return Bed(x, draw, options)


def mice(
    rng: np.random.Generator, signals: int, folder: Path, related: bool = False, whole: bool = False
) -> Bed:
    """Every second mouse on chromosomes 1 to 3, or the `whole` stock on every fourth marker.

    The noise of `related` mice is 30% pedigree, 25% cage and 45% independent.
    """
    from bed_reader import open_bed

    with open_bed(folder / "mice" / "mice.bed") as plink:
        rows = slice(None, None, 1 if whole else 2)
        markers = slice(None, None, 4) if whole else np.isin(plink.chromosome, ["1", "2", "3"])
        x = plink.read((rows, markers), dtype="float64", num_threads=1)
    if not related:
        return plant_on(rng, x, signals, lambda: rng.standard_normal(len(x)))
    pedigree = pd.read_csv(folder / "mice" / "pedigree.csv.gz", header=None).to_numpy()[rows, rows]
    root = np.linalg.cholesky(pedigree)
    cages = pd.factorize(pd.read_csv(folder / "mice" / "traits.csv")["cage"][rows])[0]

    def noise() -> np.ndarray:
        inherited, cage, own = rng.standard_normal((3, len(x)))
        return np.sqrt(0.3) * root @ inherited + np.sqrt(0.25) * cage[cages] + np.sqrt(0.45) * own

    return plant_on(rng, x, signals, noise)
