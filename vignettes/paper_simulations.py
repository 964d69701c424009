"""Figures 1 and 2 of Sun, Ma and Xia (2024): FDR and power against p, and against sparsity."""

from collections.abc import Sequence

import pandas as pd
from studies import GRAPHS, Row, Run, error_rates, main, save_rates, table

import confoundreg as cr

FAST = ["adjusted", "decorrelate", "decorrelate_trim", "standard"]
SLOWER = 5  # doubly_debiased gets this many times fewer replications, at two values of p


def simulation(
    graph: str, n: int, p: int, signals: list[int], methods: list[str], seed: list[int]
) -> list[Row]:
    """Draw one design, and fit a response for each number of signals."""
    sim = cr.datasets.make_confounded(n, p, 0, graph=graph, rng=seed)
    responses = [sim.new_response(count, rng=[*seed, count]) for count in signals]
    model = cr.ConfoundedOLS(responses[0][0], sim.data.drop(columns="y"))
    rows, constant = [], None
    for method in methods:
        # The two decorrelating methods have the same node-wise lassos, so one search serves both.
        shared = constant if method == "decorrelate_trim" else None
        first = model.fit_inference(method, nodewise_constant=shared, n_jobs=1)
        constant = first.nodewise_constant if method == "decorrelate" else constant
        for count, (y, truth) in zip(signals, responses, strict=True):
            res = first if count == signals[0] else first.refit(y, n_jobs=1)
            cell = {"graph": graph, "p": p, "signals": count, "method": method}
            rows.append(cell | error_rates(res, truth))
    return rows


@table(reps=40, kind="pictures")
def paper_figures(
    run: Run,
    n: int = 600,
    predictors: Sequence[int] = (400, 600, 800, 1000, 1200),
    signals: Sequence[int] = (5, 10, 20, 30, 40, 50),
    usual_p: int = 800,
    usual_signals: int = 30,
) -> pd.DataFrame:
    """Draw Figures 1 and 2. The paper has 256 replications."""
    jobs = []
    for rep in range(run.reps):
        for graph in run.chosen(GRAPHS):
            for p in predictors:
                counts = list(signals) if p == usual_p else [usual_signals]
                seed = [run.seed, list(GRAPHS).index(graph), p, rep]
                job = {"graph": graph, "n": n, "p": p, "signals": counts, "seed": seed}
                jobs.append(job | {"methods": FAST})
                if rep < run.reps / SLOWER and p in (predictors[0], usual_p):
                    jobs.append(job | {"methods": ["doubly_debiased"]})
    rows = run.map(simulation, jobs)
    first = rows[rows.signals == usual_signals]
    second = rows[rows.p == usual_p]
    figures = {
        1: save_rates(first, "p", "Number of predictors", run.pictures / "figure1.png"),
        2: save_rates(second, "signals", "Number of signals", run.pictures / "figure2.png"),
    }
    return pd.concat(figures, names=["figure", "graph", "method", "p or signals"])


if __name__ == "__main__":
    main(__file__)
