"""Figures 1 and 2 of Sun, Ma and Xia (2024): FDR and power against p, and against sparsity."""

from studies import GRAPHS, Row, error_rates, make_parser, run_jobs, save_rates

import confoundreg as cr

FAST = ["adjusted", "decorrelate", "decorrelate_trim", "standard"]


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


def main() -> None:
    parser = make_parser(__doc__, "replications in each cell")
    parser.add_argument("--doubly-reps", type=int, help="fewer for the slow doubly_debiased")
    parser.add_argument("--doubly-predictors", type=int, nargs="+", help="the p at which it runs")
    parser.add_argument("--n", type=int, default=600)
    parser.add_argument("--predictors", type=int, nargs="+", default=range(400, 1201, 200))
    parser.add_argument("--signals", type=int, nargs="+", default=[5, 10, 20, 30, 40, 50])
    parser.add_argument("--figure1-signals", type=int, default=30)
    parser.add_argument("--figure2-predictors", type=int, default=800)
    args = parser.parse_args()

    focus, jobs = args.figure2_predictors, []
    doubly_reps = args.reps if args.doubly_reps is None else args.doubly_reps
    for rep in range(max(args.reps, doubly_reps)):
        for number, graph in enumerate(GRAPHS):
            for p in sorted({*args.predictors, focus}):
                signals = sorted({args.figure1_signals, *(args.signals if p == focus else [])})
                job = {"graph": graph, "n": args.n, "p": p, "signals": signals}
                job["seed"] = [args.seed, number, p, rep]
                if rep < args.reps:
                    jobs.append(job | {"methods": FAST})
                if rep < doubly_reps and p in (args.doubly_predictors or [p]):
                    jobs.append(job | {"methods": ["doubly_debiased"]})
    rows = run_jobs(simulation, jobs, args)
    first = rows[(rows.signals == args.figure1_signals) & rows.p.isin(args.predictors)]
    save_rates(first, "p", "Number of predictors", args.output / "figure1")
    second = rows[(rows.p == focus) & rows.signals.isin(args.signals)]
    save_rates(second, "signals", "Number of signals", args.output / "figure2")


if __name__ == "__main__":
    main()
