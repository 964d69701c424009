"""Compare four ways to find effects, on the same confounded data."""

import numpy as np
import pandas as pd
from scipy import stats
from studies import ALPHA, Row, make_parser, run_jobs

import confoundreg as cr

N_FACTORS = 5
# The graph links the columns beyond the confounders; the last design has few, strong effects.
DESIGNS = {
    "independent, 30 effects": {"graph": "identity", "n_signals": 30},
    "correlated, 30 effects": {"graph": "banded", "n_signals": 30},
    "independent, 3 effects": {"graph": "identity", "n_signals": 3},
}


def one_at_a_time(y: np.ndarray, x: np.ndarray, n_components: int) -> np.ndarray:
    """Return the p-value of each column in its own OLS, with principal components as controls."""
    y, x = y - y.mean(), (x - x.mean(axis=0)) / x.std(axis=0)
    components = np.linalg.svd(x, full_matrices=False)[0][:, :n_components]
    y, x = y - components @ (components.T @ y), x - components @ (components.T @ x)
    correlations = y @ x / np.linalg.norm(y) / np.linalg.norm(x, axis=0)
    df = len(y) - n_components - 2
    return 2 * stats.t.sf(np.abs(correlations) * np.sqrt(df / (1 - correlations**2)), df)


def compare(design: str, n: int, p: int, seed: list[int]) -> list[Row]:
    """Draw one data set, and count each method's true and false discoveries."""
    rng = np.random.default_rng(seed)
    sim = cr.datasets.make_confounded(n, p, n_factors=N_FACTORS, rng=rng, **DESIGNS[design])
    y, x = sim.data["y"].to_numpy(), sim.data.drop(columns="y").to_numpy()
    model = cr.ConfoundedOLS(y, x)
    pvalues = {
        "one regression for each column": one_at_a_time(y, x, 0),
        "the same, with principal components": one_at_a_time(y, x, N_FACTORS),
        "debiased lasso, ignoring confounding": model.fit("standard", n_jobs=1).pvalues,
        "confoundreg": model.fit(n_jobs=1).pvalues,
    }
    real, rows = sim.params.to_numpy() != 0, []
    for method, values in pvalues.items():
        found = cr.multipletests(values, ALPHA).reject
        true, false = np.sum(found & real), np.sum(found & ~real)
        fdp = false / max(true + false, 1)
        rows.append({"design": design, "method": method, "true": true, "false": false, "FDR": fdp})
    return rows


def main() -> None:
    parser = make_parser(__doc__, "data sets of each design")
    parser.add_argument("--rows", type=int, default=600)
    parser.add_argument("--predictors", type=int, default=800)
    args = parser.parse_args()

    jobs = [
        {"design": design, "n": args.rows, "p": args.predictors, "seed": [args.seed, k, rep]}
        for k, design in enumerate(DESIGNS)
        for rep in range(args.reps)
    ]
    cells = run_jobs(compare, jobs, args).groupby(["design", "method"], sort=False)
    table = pd.concat([cells.mean(), cells.sem().add_suffix("_se")], axis=1)
    table.round(3).to_csv(args.output / "comparison.csv")
    print(f"Mean discoveries at a nominal FDR of {ALPHA}, with Monte Carlo errors")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
