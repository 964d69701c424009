"""Compare four ways to find effects, on the same confounded data."""

import numpy as np
import pandas as pd
from studies import ALPHA, Row, Run, covariate_pvalues, main, standardized, table

import confoundreg as cr

N_FACTORS = 5
# The graph links the columns beyond the confounders.
DESIGNS = {
    "3 effects": {"graph": "identity", "n_signals": 3},
    "30 effects": {"graph": "identity", "n_signals": 30},
    "30 effects, correlated": {"graph": "banded", "n_signals": 30},
}


def one_at_a_time(y: np.ndarray, x: np.ndarray, n_components: int) -> np.ndarray:
    """Return the p-value of each column in its own OLS, with principal components as controls."""
    return covariate_pvalues(standardized(x), y[None], n_components)[0]


def compare(design: str, n: int, p: int, seed: list[int]) -> list[Row]:
    """Draw one data set, and count each method's true and false discoveries."""
    rng = np.random.default_rng(seed)
    sim = cr.datasets.make_confounded(n, p, n_factors=N_FACTORS, rng=rng, **DESIGNS[design])
    y, x = sim.data["y"].to_numpy(), sim.data.drop(columns="y").to_numpy()
    model = cr.ConfoundedOLS(y, x)
    pvalues = {
        "One regression for each column": one_at_a_time(y, x, 0),
        "The same, with principal components": one_at_a_time(y, x, N_FACTORS),
        "The debiased lasso, ignoring confounding": model.fit("standard", n_jobs=1).pvalues,
        "confoundreg": model.fit(n_jobs=1).pvalues,
    }
    real, rows = sim.params.to_numpy() != 0, []
    for method, values in pvalues.items():
        found = cr.multipletests(values, ALPHA).reject
        true, false = np.sum(found & real), np.sum(found & ~real)
        fdp = false / max(true + false, 1)
        rows.append({"design": design, "method": method, "true": true, "false": false, "FDR": fdp})
    return rows


@table(reps=16)
def comparison(run: Run, n: int = 600, p: int = 800) -> pd.DataFrame:
    """Each method's mean numbers of true and false discoveries, and its FDR."""
    jobs = [
        {"design": design, "n": n, "p": p, "seed": [run.seed, list(DESIGNS).index(design), rep]}
        for design in run.chosen(DESIGNS)
        for rep in range(run.reps)
    ]
    cells = run.map(compare, jobs).groupby(["method", "design"], sort=False)
    means = cells.mean().assign(error=cells["FDR"].sem())
    template = "{0.true:.1f} true, {0.false:.1f} false; FDR {0.FDR:.2f} ({0.error:.2f})"
    text = means.apply(template.format, axis=1).unstack()
    order = [means.index.unique(level) for level in ("method", "design")]
    return text.loc[order[0], order[1]].rename_axis("Method")


if __name__ == "__main__":
    main(__file__)
