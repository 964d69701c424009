"""Error rates, power and sizes of the discovery sets on correlated designs."""

from functools import partial

import beds
import numpy as np
import pandas as pd
from cases import ALPHA, MakeBed, Trial, average, set_members, simulate
from runner import Row, Run, main, table
from set_beds import blocks, mice

STRICT = 0.02  # a second error rate, since the sets widen as it falls
COMMON = 10  # on real designs, power is counted on the columns that are nonzero this often
USUAL: dict[str, MakeBed] = {
    "Independent columns": beds.strained,
    "Pairs correlated at 0.99": partial(beds.strained, twins=0.99),
    "Blocks of ten, AR(1) at 0.9": blocks,
    "HIV": partial(beds.planted, name="hiv", signals=20),
    "FRED-MD": partial(beds.planted, name="fred", signals=10),
    "Wheat": partial(beds.planted, name="wheat", signals=15),
    "Mice, chromosomes 1 to 3": partial(mice, signals=8),
    "Mice, with noise shared by relatives and cages": partial(mice, signals=8, related=True),
}
STRAINED: dict[str, MakeBed] = {
    "AR(1) at 0.5": partial(blocks, rho=0.5),
    "AR(1), three to a block": partial(blocks, signs=(1, 1, 1)),
    "AR(1), opposite signs": partial(blocks, signs=(1, -1)),
    "AR(1), three very strong": partial(blocks, signs=(1, 1, 1), size=3.0),
    "AR(1), skewed noise": partial(blocks, noise="exp(1.5 N)"),
    "AR(1), 60 weak effects": partial(blocks, signals=60, signs=(1, 1), size=0.15),
    "AR(1), clusters": partial(blocks, clustered=True),
    "equicorrelated": partial(blocks, equal=True),
    "equicorrelated, three to a block": partial(blocks, equal=True, signs=(1, 1, 1)),
    "banded": partial(beds.paper, graph="banded", p=400, signals=30),
    "no effects, skewed wheat": partial(beds.planted, name="wheat", signals=0, noise="exp(1.5 N)"),
    "no effects, all related mice": partial(mice, signals=0, related=True, whole=True),
}


def _false_share(sets: list[list[int]], beta: np.ndarray) -> float:
    return sum(not beta[members].any() for members in sets) / max(len(sets), 1)


def _score(trial: Trial) -> Row:
    """Score one fit. Power is the share of the effects that lie in a set."""
    sets = set_members(trial.res)
    single = trial.res.multipletests(ALPHA).reject
    inside = np.isin(np.arange(len(single)), [j for members in sets for j in members])
    wanted = trial.beta != 0
    if trial.bed.counts is not None:
        wanted &= trial.bed.counts >= COMMON
    return {
        "fdr": _false_share(sets, trial.beta),
        "power": inside[wanted].mean() if wanted.any() else np.nan,
        "single": single[wanted].mean() if wanted.any() else np.nan,
        "strict": _false_share(set_members(trial.res, STRICT), trial.beta),
        "sizes": [len(members) for members in sets],
    }


def _rates(run: Run, cases: dict[str, MakeBed]) -> pd.DataFrame:
    rows = simulate(run, cases, _score)
    headings = {
        "fdr": "FDR",
        "strict": f"FDR at {STRICT}",
        "power": "Power",
        "single": "Power of single terms",
    }
    sizes = rows.set_index("case")["sizes"].explode().dropna().astype(float)
    medians = sizes.groupby("case").median().map("{:g}".format)
    return average(rows, headings, "Design").assign(**{"Median size": medians})


@table(reps=128)
def discovery_sets(run: Run) -> pd.DataFrame:
    """The sets' error rates and sizes, and how often there is any where there are no effects."""
    nulls = simulate(run, {case: partial(make, signals=0) for case, make in USUAL.items()}, _score)
    return _rates(run, USUAL).join(average(nulls, {"fdr": "Any set, with no effects"}))


@table(reps=32)
def strained_sets(run: Run) -> pd.DataFrame:
    """Several effects in a block, opposite signs, skewed noise and clusters."""
    return _rates(run, STRAINED)


if __name__ == "__main__":
    main(__file__)
