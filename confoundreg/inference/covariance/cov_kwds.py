"""Reading the entries of ``cov_kwds`` that several types share."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from statsmodels.stats.sandwich_covariance import weights_bartlett

from confoundreg._messages import Note
from confoundreg._util.typing import Ints
from confoundreg._util.validation import check_choice, check_count, check_flag
from confoundreg.deconfound.fixed_effects import KeptRows, renumber
from confoundreg.exceptions import DataError, OptionError, ReliabilityWarning


class RowReader(Protocol):
    """Matches an argument, such as the name of a column, to the fitted rows."""

    n_missing: int

    def label_sets(self, values: Any, argument: str) -> list[Ints]:
        """Return, for each grouping, codes in the order of the sorted labels."""

    def times(self, values: Any, argument: str) -> Ints:
        """Return period numbers, in which a gap in time stays a gap."""

    def time_order_problem(self) -> str | None:
        """Say why the row labels show that the rows are not one series in order, if they do."""

    def predictor_named(self, values: Any) -> list[str]:
        """List the columns that `values` names and that are predictors as well."""


def read_groups(kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows) -> list[Ints]:
    """Return each grouping's codes, on the rows that the lassos see."""
    return [renumber(codes[kept.rows]) for codes in rows.label_sets(kwds["groups"], "groups")]


def read_times(kwds: Mapping[str, Any], rows: RowReader, kept: KeptRows) -> Ints:
    """Return period numbers from 0, on the rows that the lassos see."""
    times = rows.times(kwds["time"], "time")[kept.rows]
    times = times - times.min()
    if not times.any():
        raise DataError("time has a single period, and at least 2 are needed.")
    # The singletons that were left out may have been on a finer grid.
    return times // np.gcd.reduce(times) if kept.n_singletons else times


def newey_west_lags(n_periods: int) -> int:
    """Return the default of Newey and West (1994), which statsmodels and Stata's xtscc use too."""
    return min(int(4 * (n_periods / 100) ** (2 / 9)), n_periods - 1)


def read_lags(kwds: Mapping[str, Any], default: int, limit: int, unit: str) -> int:
    """Return ``maxlags``, which must be below `limit`, and check that the kernel is Bartlett's."""
    for key in ("kernel", "weights_func"):
        if kwds.get(key, weights_bartlett) is not weights_bartlett:
            check_choice(key, kwds[key], ["bartlett"])
    if kwds.get("maxlags") is None:
        return default
    maxlags = check_count("maxlags", kwds["maxlags"], 0)
    if maxlags >= limit:
        raise OptionError(f"maxlags={maxlags} must be less than the {limit} {unit}.")
    return maxlags


def read_panel_correction(kwds: Mapping[str, Any], default: str) -> str | bool:
    """Return ``use_correction`` as statsmodels spells it for panels; True means the default."""
    value = kwds.get("use_correction", default)
    if isinstance(value, str):
        return check_choice("use_correction", value, ["hac", "cluster"])
    return default if check_flag("use_correction", value) else False


def check_df_correction(kwds: Mapping[str, Any]) -> None:
    """Accept statsmodels' default, which is what is done here anyway."""
    value = kwds.get("df_correction")
    if value is not None and not check_flag("df_correction", value):
        raise OptionError(
            "df_correction=False is not available: the degrees of freedom always allow for the "
            "number of clusters or periods. For normal p-values, pass use_t=False."
        )


def identifiers_tested(kwds: Mapping[str, Any], rows: RowReader) -> tuple[str, ...]:
    """Name the columns that label the groups or the times, and are predictors too."""
    given = [kwds[key] for key in ("groups", "time") if kwds.get(key) is not None]
    return tuple(name for values in given for name in rows.predictor_named(values))


def about_identifiers(names: tuple[str, ...]) -> list[Note]:
    """Warn of each of `identifiers_tested`."""
    notes = []
    for name in names:
        term = name if name.isidentifier() else f"`{name}`"
        text = (
            f"{name!r} labels the rows in cov_kwds, but is also a predictor. Leave it "
            f"out, as in 'y ~ . - {term}', or make it fixed effects with controls='C({term})'."
        )
        notes.append(Note(text, ReliabilityWarning))
    return notes


def about_too_few(count: int, needed: int, what: str, consequence: str) -> list[Note]:
    """Warn if there are fewer clusters or periods than a type needs."""
    if count >= needed:
        return []
    text = f"Only {count} {what}: with fewer than {needed}, {consequence}."
    return [Note(text, ReliabilityWarning)]
