"""What a wrong number of factors does, when the truth is five."""

from studies import GRAPHS, Row, error_rates, make_parser, run_jobs, save_rates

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


def main() -> None:
    parser = make_parser(__doc__, "replications in each cell")
    parser.add_argument("--n", type=int, default=600)
    parser.add_argument("--predictors", type=int, default=800)
    parser.add_argument("--signals", type=int, default=30)
    parser.add_argument("--counts", type=int, nargs="+", default=[2, 4, 5, 7, 10, 20])
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    args = parser.parse_args()
    sizes = {"n": args.n, "p": args.predictors, "signals": args.signals, "counts": args.counts}
    jobs = [
        {"graph": graph, **sizes, "seed": [args.seed, list(GRAPHS).index(graph), rep]}
        for rep in range(args.reps)
        for graph in args.graphs
    ]
    rows = run_jobs(misspecified, jobs, args)
    save_rates(rows, "n_factors", "Factors removed (the truth is 5)", args.output / "factor_count")


if __name__ == "__main__":
    main()
