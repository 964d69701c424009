"""What the benchmarks of named cases share: options, seeds, fits and Markdown tables.

Nothing is kept between runs, so a table always describes the code as it stands.
"""

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parents[1] / "vignettes"))

from beds import Bed
from studies import ALPHA, Row, error_rates

import confoundreg as cr

__all__ = ["ALPHA", "Row", "error_rates"]

Results = cr.ConfoundedOLSResults
MakeBed = Callable[[np.random.Generator], Bed]
RESPONSES_PER_DESIGN = 16  # as in validation.py, whose beds are then drawn with the same seeds
PROXY = 0.8  # a column this correlated with a planted one points to the same place


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the library's own warnings, which strained beds are sure to raise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.exceptions.ConfoundregWarning)
        yield


def fits(
    case: str,
    make: MakeBed,
    reps: int,
    seed: int = 0,
    per_design: int = RESPONSES_PER_DESIGN,
    **options: Any,
) -> Iterator[tuple[Bed, Results, np.ndarray]]:
    """Yield the bed, the fit and the true coefficients of `reps` responses.

    The data depend on `case` and `seed` alone, so other `options` see the same responses.
    """
    for bed, draws in designs(case, make, reps, seed, per_design):
        for res, (_, beta) in zip(fit_each(bed, draws, **options), draws, strict=True):
            yield bed, res, beta


def designs(
    case: str, make: MakeBed, reps: int, seed: int, per_design: int
) -> Iterator[tuple[Bed, list[tuple[np.ndarray, np.ndarray]]]]:
    """Yield beds, each with its share of `reps` draws of ``(y, beta)``."""
    for design, start in enumerate(range(0, reps, per_design)):
        bed = make(np.random.default_rng([seed, zlib.crc32(case.encode()), design]))
        yield bed, [bed.draw() for _ in range(min(per_design, reps - start))]


def fit_each(
    bed: Bed, draws: list[tuple[np.ndarray, np.ndarray]], **options: Any
) -> Iterator[Results]:
    """Fit each response, doing the work on the design once."""
    res = None
    for y, _ in draws:
        with quietly():
            if res is None:
                res = cr.ConfoundedOLS(y, bed.x).fit_inference(**bed.options, **options, n_jobs=1)
            else:
                res = res.refit(y, n_jobs=1)
        yield res


def standardized(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / x.std(axis=0)


def components(x: np.ndarray, count: int) -> np.ndarray:
    """Return the leading principal components of centred columns, at unit length."""
    return np.linalg.svd(x, full_matrices=False)[0][:, :count]


def set_members(res: Results) -> list[list[int]]:
    """Return the positions of the columns in each discovery set."""
    position = {name: j for j, name in enumerate(res.model.exog_names)}
    return [[position[name] for name in names] for names in res.discovery_sets(ALPHA)["members"]]


def set_rates(sets: list[list[int]], x: np.ndarray, beta: np.ndarray) -> Row:
    """Score sets of the standardised columns `x`. One is true if it holds a signal or its proxy."""
    near = np.abs(x.T @ x[:, beta != 0]) / len(x) >= PROXY
    hits = np.zeros((len(sets), near.shape[1]), bool)
    for row, members in zip(hits, sets, strict=True):
        row[:] = near[members].any(axis=0)
    return {"fdr": np.sum(~hits.any(axis=1)) / max(len(sets), 1), "power": hits.any(axis=0).mean()}


def average(rows: Iterable[Row], by: str | list[str] = "case") -> pd.DataFrame:
    """Return the means by case, and the Monte Carlo error of the first, as if independent."""
    groups = pd.DataFrame(rows).groupby(by, sort=False)
    table = groups.mean()
    first = table.columns[0]
    table.insert(1, f"{first}_se", groups[first].sem())
    return table.assign(responses=groups.size())


def markdown(table: pd.DataFrame) -> str:
    """Write a table and its index in Markdown."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.3f}"
        return str(value)

    flat = table.reset_index()
    lines = [list(flat.columns), ["---"] * flat.shape[1], *flat.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def show(make_table: Callable[..., pd.DataFrame], *arguments: Any) -> None:
    """Print a table under the first line of its function's docstring."""
    title = str(make_table.__doc__).splitlines()[0]
    print(f"\n{title}\n\n{markdown(make_table(*arguments))}", flush=True)


def run_tables(
    description: str | None,
    tables: dict[Callable[..., pd.DataFrame], tuple[Collection[str], int]],
    real: Collection[str],
) -> None:
    """Run a command line that prints tables, given each one's cases and usual responses.

    A table's function takes the cases, the responses, the seed and, if any of its cases is in
    `real`, the data's folder.
    """
    listing = "\n".join(
        f"{make.__name__} ({reps} responses):\n" + "\n".join(f"  {case}" for case in cases)
        for make, (cases, reps) in tables.items()
    )
    parser = argparse.ArgumentParser(
        description=description, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    names = [name for make, (cases, _) in tables.items() for name in (make.__name__, *cases)]
    parser.add_argument(
        "--cases", nargs="+", choices=names, default=names, metavar="NAME", help="cases or tables"
    )
    parser.add_argument("--reps", type=int, help="responses in each case (default: see below)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, help="has hiv/, mice/, wheat.csv.gz and fred_md.csv")
    args = parser.parse_args()

    for make, (cases, reps) in tables.items():
        chosen = [case for case in cases if case in args.cases or make.__name__ in args.cases]
        skipped = [case for case in chosen if case in real and not args.data]
        if skipped:
            print(f"\nSkipping what needs --data: {'; '.join(skipped)}.")
        chosen = [case for case in chosen if case not in skipped]
        folder = [args.data] if any(case in real for case in cases) else []
        if chosen:
            show(make, chosen, args.reps or reps, args.seed, *folder)
