"""A command line that only prints its tables, for the scripts that do not use runner.py."""

import argparse
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from beds import Bed
from cases import MakeBed, Row


def designs(
    case: str, make: MakeBed, reps: int, seed: int, per_design: int
) -> Iterator[tuple[Bed, list[tuple[np.ndarray, np.ndarray]]]]:
    """Yield beds, each with its share of `reps` draws of ``(y, beta)``."""
    for design, start in enumerate(range(0, reps, per_design)):
        bed = make(np.random.default_rng([seed, zlib.crc32(case.encode()), design]))
        yield bed, [bed.draw() for _ in range(min(per_design, reps - start))]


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
