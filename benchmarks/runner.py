"""Runs a benchmark's tables, and records each in benchmarks/results/NAME.json.

A table is a function of a `Run` that returns a DataFrame as the reader should see it. Its name is
the table's, a named index gives the first columns, and floats get three decimals::

    def one_fit(case: str, seed: list[int]) -> list[Row]: ...

    @table(reps=256)
    def my_rates(run: Run) -> pd.DataFrame:
        '''What the table shows.'''
        jobs = [
            {"case": case, "seed": [run.seed, rep]}
            for case in run.chosen(CASES)
            for rep in range(run.reps)
        ]
        return run.map(one_fit, jobs).groupby("case").mean()

    if __name__ == "__main__":
        main(__file__)

`cases.simulate` and `cases.average` do that for beds with known effects. Running the script writes
the results file, and fills every place in the README and the manual that is marked::

    <!-- table: my_rates -->
    <!-- end table -->

A table that no page shows is only stored. publish.py fills the pages from the files alone, with
the summaries and ranges from headlines.py. run_all.py runs every script that has tables.
"""

import argparse
import hashlib
import importlib
import json
import os
import platform
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import joblib
import pandas as pd
import publish
from tqdm import tqdm

import confoundreg as cr

Row = dict[str, Any]
# Timings need an idle machine, and the paper's pictures take hours, so each kind is run apart.
Kind = Literal["statistics", "timings", "pictures"]
SHARED = [Path(__file__).with_name(name) for name in ("beds.py", "set_beds.py", "cases.py")]


class Skipped(Exception):
    """The options leave a table with nothing to work on."""


@dataclass(frozen=True)
class Run:
    """What a table is asked for. Without a `cache`, finished jobs are not kept."""

    reps: int
    seed: int = 0
    cases: Sequence[str] | None = None
    data: Path | None = None
    processes: int = 1
    cache: Path | None = None
    pictures: Path = Path()

    @property
    def folder(self) -> Path:
        """The public data sets."""
        if self.data is None:
            raise Skipped("it needs --data")
        return self.data

    def chosen(self, cases: Iterable[str]) -> list[str]:
        """Return those of a table's cases that were asked for."""
        cases = list(cases)
        chosen = [case for case in cases if self.cases is None or case in self.cases]
        if not chosen:
            raise Skipped(f"its cases are {'; '.join(cases)}")
        return chosen

    def map(self, function: Callable[..., list[Row]], jobs: Sequence[Row]) -> pd.DataFrame:
        """Gather the rows of ``function(**job)`` for each job, running those not yet finished."""
        parallel = joblib.Parallel(self.processes, batch_size=1, return_as="generator")
        finished = parallel(joblib.delayed(_finish)(function, job, self.cache) for job in jobs)
        progress = tqdm(finished, total=len(jobs), disable=None, leave=False)
        return pd.DataFrame([row for rows in progress for row in rows])


def _finish(function: Callable[..., list[Row]], job: Row, cache: Path | None) -> list[Row]:
    if cache is None:
        return function(**job)
    path = cache / f"{joblib.hash((function, job))}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}")  # an interrupted job must not look finished
        scratch.write_text(json.dumps(function(**job), default=lambda number: number.item()))
        scratch.replace(path)
    return json.loads(path.read_text())


@dataclass(frozen=True)
class Table:
    """A table's function, and its usual number of replicates: None if it simulates nothing."""

    make: Callable[..., pd.DataFrame]
    reps: int | None
    kind: Kind

    @property
    def name(self) -> str:
        """The name of its results file and of its marker."""
        return self.make.__name__

    @property
    def script(self) -> Path:
        """The file that defines it."""
        return Path(self.make.__code__.co_filename).resolve()

    def __call__(self, run: Run, **sizes: Any) -> pd.DataFrame:
        """Compute it, and record nothing."""
        return self.make(run, **sizes)


def table(reps: int | None = None, kind: Kind = "statistics") -> Callable[..., Table]:
    """Mark a function as one of its script's tables."""
    return lambda make: Table(make, reps, kind)


def tables_of(script: str | Path) -> list[Table]:
    """Import a script by name, so that other processes can too, and return its own tables."""
    module = importlib.import_module(Path(script).stem)
    found = [value for value in vars(module).values() if isinstance(value, Table)]
    return [one for one in found if one.make.__module__ == module.__name__]


def source_digest(script: Path, package: Path = Path(cr.__file__).parent) -> str:
    """Sum up the code that a script's numbers come from. Finished jobs are filed under this."""
    sources = [*sorted(package.rglob("*.py")), *SHARED, script]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _commit() -> str:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=publish.ROOT, text=True).strip()

    try:
        edited = git("status", "--porcelain", "--", "*.py")
        return git("rev-parse", "--short", "HEAD") + (" with edits" if edited else "")
    except (OSError, subprocess.CalledProcessError):
        return f"unknown, of version {cr.__version__}"


def _hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{joblib.cpu_count()} cores of {model[1] if model else platform.machine()}, with Python "
        f"{platform.python_version()}, numpy {version('numpy')} and numba {version('numba')}"
    )


def _command(one: Table, args: argparse.Namespace) -> str:
    """Return the command that repeats this table alone."""
    words = ["python", one.script.relative_to(publish.ROOT).as_posix(), one.name]
    if args.reps and one.reps:
        words += ["--reps", str(args.reps)]
    if args.seed:
        words += ["--seed", str(args.seed)]
    if args.cases:
        words += ["--cases", *args.cases]
    if args.data:
        words += ["--data", "FOLDER"]
    return shlex.join(words)


def _text(value: object) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _as_text(frame: pd.DataFrame) -> publish.Cells:
    flat = frame.reset_index(drop=not any(frame.index.names))
    return [list(map(_text, line)) for line in (flat.columns, *flat.itertuples(index=False))]


def _measure(one: Table, args: argparse.Namespace) -> Row:
    replicates = one.reps and (args.reps or one.reps)
    run = Run(
        reps=replicates or 1,
        seed=args.seed,
        cases=args.cases,
        data=args.data and args.data.resolve(),
        processes=args.jobs,
        cache=None if one.kind == "timings" else args.output / "jobs" / source_digest(one.script),
        pictures=args.output if args.trial else publish.ROOT / "docs" / "figures",
    )
    record = {
        "command": _command(one, args),
        "commit": _commit(),
        "kind": one.kind,
        "replicates": replicates,
        "hardware": _hardware(),
    }
    return record | {"table": _as_text(one(run))}


def _parser(description: str, tables: list[Table]) -> argparse.ArgumentParser:
    listing = [
        f"{one.name} ({one.kind}{f', {one.reps} replicates' if one.reps else ''})\n"
        f"    {str(one.make.__doc__).splitlines()[0]}"
        for one in tables
    ]
    parser = argparse.ArgumentParser(
        description=description,
        epilog="\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", help="tables, or kinds of table (default: all below)")
    add("--reps", type=int, help="replicates of each case (default: see below)")
    add("--cases", nargs="+", metavar="CASE", help="only these cases")
    add("--seed", type=int, default=0)
    add("--data", type=Path, help="has hiv/, mice/, wheat.csv.gz and fred_md.csv")
    add("--jobs", type=int, default=1, help="processes (default: 1)")
    add("--output", type=Path, default=Path("output"), help="keeps finished jobs, to resume from")
    add("--trial", action="store_true", help="write to the output folder, and not to the manual")
    return parser


def main(*scripts: str | Path) -> None:
    """Run the command line for the tables of some scripts."""
    tables = [one for script in scripts for one in tables_of(script)]
    parser = _parser(str(importlib.import_module("__main__").__doc__), tables)
    args = parser.parse_args()
    unknown = set(args.names) - {name for one in tables for name in (one.name, one.kind)}
    if unknown:
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    if args.reps is not None and args.reps < 1:
        parser.error("--reps must be at least 1")

    results = args.output if args.trial else publish.RESULTS
    results.mkdir(parents=True, exist_ok=True)
    for one in tables:
        if args.names and not {one.name, one.kind} & set(args.names):
            continue
        start = time.perf_counter()
        try:
            record = _measure(one, args)
        except Skipped as reason:
            print(f"\nSkipped {one.name}: {reason}.", flush=True)
            continue
        publish.save(record, results / f"{one.name}.json")
        print(f"\n{one.name}, in {time.perf_counter() - start:.1f} s\n")
        print(publish.markdown(record["table"]), flush=True)
    if not args.trial:
        publish.main()
