"""What a wrong number of factors does, when the truth is five."""

from collections.abc import Sequence

import pandas as pd
from studies import GRAPHS, Row, Run, error_rates, main, save_rates, table

import confoundreg as cr


def misspecified(
    graph: str, n: int, p: int, signals: int, counts: list[int], seed: list[int]
) -> list[Row]:
    """Draw one data set, and fit it with each factor count."""
    sim = cr.datasets.make_confounded(n, p, signals, graph=graph, rng=seed)
    model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
    rows = []
    for count in counts:
        constant = None
        for method in ("adjusted", "decorrelate", "decorrelate_trim"):
            res = model.fit_inference(method, n_factors=count, nodewise_constant=constant, n_jobs=1)
            constant = res.nodewise_constant if method == "decorrelate" else None
            cell = {"graph": graph, "n_factors": count, "method": method}
            rows.append(cell | error_rates(res, sim.params))
    return rows


@table(reps=40, kind="pictures")
def factor_count(
    run: Run,
    n: int = 600,
    p: int = 800,
    signals: int = 30,
    counts: Sequence[int] = (2, 4, 5, 7, 10, 20),
) -> pd.DataFrame:
    """Draw the FDR and power against the number of factors removed."""
    sizes = {"n": n, "p": p, "signals": signals, "counts": list(counts)}
    jobs = [
        {"graph": graph, **sizes, "seed": [run.seed, list(GRAPHS).index(graph), rep]}
        for rep in range(run.reps)
        for graph in run.chosen(["identity", "banded"])
    ]
    rows = run.map(misspecified, jobs)
    label = "Factors removed (the truth is 5)"
    return save_rates(rows, "n_factors", label, run.pictures / "factor_count.png")


if __name__ == "__main__":
    main(__file__)
