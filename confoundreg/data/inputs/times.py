"""Turn times into period numbers, in which a gap in time stays a gap."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Ints
from confoundreg.data.inputs import kinds
from confoundreg.exceptions import DataError

_REMEDY = (
    "Give whole numbers that count periods, dates (pandas.to_datetime), Periods, or an ordered "
    "categorical."
)
# Text that names a year and a part of it, with the number of such parts in a year.
_PARTS = {
    re.compile(r"(\d{4})[-: ]?[hHsS]([12])"): 2,
    re.compile(r"(\d{4})[-: ]?[qQ]([1-4])"): 4,
    re.compile(r"(\d{4})(?:[mM]0?|-0|-(?=1\d))([1-9]|1[0-2])"): 12,
}
_UNNAMED_PART = re.compile(r"(\d{4})[-/:](0?[1-9]|1[0-2])")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_TIME_NAME = re.compile(
    r"(.*[_ .])?(t|time|date|datetime|timestamp|period|wave|year|yr|fyear|quarter|qtr|month|week"
    r"|day|hour|yyyymm)s?",
    re.IGNORECASE,
)
_SEASON = re.compile(r"months?|quarters?|qtr|weeks?|days?|hours?", re.IGNORECASE)
# Wide enough for economic series and their forecasts. Outside it, a number is a plain count.
_YEARS = (1800, 2100)
# Dates written as one number, by how many digits they have.
_STAMPS = {7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_LARGEST = 2**62  # the difference of any two such counts fits in int64


def may_be_times(levels: pd.Index) -> bool:
    """Tell whether the distinct values of a column that is not numeric could be times."""
    if isinstance(levels, pd.CategoricalIndex):
        return bool(levels.ordered) or may_be_times(levels.categories)
    if levels.dtype.kind in ("m", "M", "i", "u", "f") or isinstance(levels, pd.PeriodIndex):
        return True
    return len(levels) > 0 and (_is_date(levels[0]) or bool(_NUMBER.fullmatch(str(levels[0]))))


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        patterns = (*_PARTS, _UNNAMED_PART, _ISO_DATE)
        return any(pattern.fullmatch(value.strip()) for pattern in patterns)
    return isinstance(value, datetime.date | pd.Period)


def period_numbers(column: pd.Series, argument: str) -> Ints:
    """Number the periods of a column without gaps from 0, in steps of its own spacing."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        numbers = column.cat.codes.to_numpy(dtype=np.intp)
        return numbers - numbers.min()
    codes, levels = kinds.factorize(column, argument)
    numbers = _in_steps(_count(levels, argument))
    if len(numbers) > 1 and not _has_neighbours(numbers):
        raise DataError(
            f"{argument} is not regularly spaced, so no two of its values, such as {levels[0]!r} "
            f"and {levels[1]!r}, are one period apart. To treat them as consecutive, pass "
            "time.rank(method='dense')."
        )
    return numbers[codes]


def _in_steps(counts: Any) -> Ints:
    """Count from 0, in the largest step that all the values share."""
    elapsed = (counts - counts.min()).astype(np.int64)
    return (elapsed // max(np.gcd.reduce(elapsed), 1)).astype(np.intp)


def _has_neighbours(numbers: Ints) -> bool:
    return bool((np.diff(np.unique(numbers)) == 1).any())


def _count(levels: list[Any], argument: str) -> Any:
    """Give each distinct time as a whole number of some unit."""
    if all(isinstance(level, str) for level in levels):
        return _count_text([level.strip() for level in levels], argument)
    if all(isinstance(level, pd.Period) for level in levels):
        if len({level.freqstr for level in levels}) > 1:
            raise DataError(f"{argument} mixes Periods of different frequencies. {_REMEDY}")
        ordinals = np.array([level.ordinal for level in levels])
        return _count_days(ordinals) if levels[0].freqstr == "D" else ordinals
    if all(isinstance(level, datetime.date) for level in levels):
        return _count_instants(pd.DatetimeIndex(levels))
    if all(isinstance(level, datetime.timedelta) for level in levels):
        return pd.TimedeltaIndex(levels).asi8
    if all(isinstance(level, int) for level in levels) and max(map(abs, levels)) < _LARGEST:
        return _count_integers(np.array(levels, dtype=np.int64), argument)
    numbers = kinds.as_numbers(pd.Series(levels, dtype=object), text=False)
    if numbers is None or not (np.abs(numbers) < _LARGEST).all():
        raise DataError(f"{argument} holds {levels[-1]!r}, which is not a time. {_REMEDY}")
    return _count_numbers(numbers, argument)


def _count_text(texts: list[str], argument: str) -> Any:
    for pattern, per_year in _PARTS.items():
        if all(map(pattern.fullmatch, texts)):
            return _combine(pattern, texts, per_year)
    if all(map(_UNNAMED_PART.fullmatch, texts)):
        return _count_integers(_combine(_UNNAMED_PART, texts, 100), argument)
    if all(map(_NUMBER.fullmatch, texts)):
        return _count_numbers(np.array(texts, dtype=np.float64), argument)
    if all(map(_ISO_DATE.fullmatch, texts)):
        instants = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if not instants.hasnans:
            return _count_instants(instants)
    raise DataError(
        f"{argument} is text, such as {texts[0]!r}, whose order in time is not certain. {_REMEDY}"
    )


def _combine(pattern: re.Pattern[str], texts: list[str], per_year: int) -> Ints:
    """Give ``year * per_year + part`` for texts in which a pattern finds the two."""
    matches = filter(None, map(pattern.fullmatch, texts))
    return np.array([int(match[1]) * per_year + int(match[2]) for match in matches])


def _count_numbers(numbers: Any, argument: str) -> Any:
    if (numbers == np.round(numbers)).all():
        return _count_integers(numbers.astype(np.int64), argument)
    # Fractions of a year, as 2020.25 or 2020.083, are months. Rounding to 2020.08 is off by 0.04.
    months = np.round(12 * numbers)
    if np.abs(12 * numbers - months).max() < 0.05 and len(set(months)) == len(set(numbers)):
        return months
    step = np.diff(np.unique(numbers)).min(initial=np.inf)
    steps = (numbers - numbers.min()) / step
    if np.abs(steps - np.round(steps)).max() < 1e-6 and numbers.min() < _YEARS[0]:
        return np.round(steps)
    example = float(numbers[numbers != np.round(numbers)][0])
    raise DataError(f"{argument} holds {example!r}, which is not a whole period. {_REMEDY}")


def _count_integers(values: Ints, argument: str) -> Ints:
    """Read codes such as 20203, 202012 and 20201231 as a quarter, a month and a day."""
    if len(set(np.diff(np.unique(values)))) <= 1:
        return values  # Even steps are consecutive periods, whatever they stand for.
    for scale in (10, 100, 1_000, 10_000):
        years, parts = np.divmod(values, scale)
        if _are_years(years) and np.ptp(years) > 0:
            per_year = _parts_per_year(set(parts.tolist()), scale, f"{argument}, as {values[0]},")
            if per_year:
                return years * per_year + parts
    n_digits = len(str(values[0]))
    if n_digits in _STAMPS and _are_years(values // 10 ** (n_digits - 4)):
        texts = values.astype(str)
        instants = pd.to_datetime(texts, format=_STAMPS[n_digits], errors="coerce")
        # pandas also accepts fields of one digit, and so would find dates in plain counts.
        if (instants.strftime(_STAMPS[n_digits]) == texts).all():
            return _count_instants(instants)
    return values


def _parts_per_year(parts: set[int], scale: int, subject: str) -> int | None:
    """Tell how many periods a year has, from the parts in codes ``year * scale + part``.

    A series that runs into another year passes through the last part and the first.
    """
    last = max(parts)
    if 0 in parts:
        return len(parts) if last in (1, 3, 11) and len(parts) == last + 1 else None
    usual = 4 if scale == 10 else 12
    if last in (2, 4) and 1 in parts:
        return last
    if last in (3, 6) and len(parts) == last:
        raise DataError(
            f"{subject} looks like a year and a part from 1 to {last}, but a year could have "
            f"{last} such parts, or more that are absent. If it has k, pass year * k + part."
        )
    if last <= usual:
        return usual
    if scale > 10 and last <= 53:
        raise DataError(
            f"{subject} looks like a year and a week, so that its differences are not lengths of "
            f"time. {_REMEDY}"
        )
    return None


def _are_years(values: Any) -> bool:
    return bool(_YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def _count_instants(instants: pd.DatetimeIndex) -> Any:
    # By the clock on the wall, a day is a day even when summer time begins.
    days = instants.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)
    is_daily = len(np.unique(days)) == len(np.unique(instants.asi8))
    return _count_days(days) if is_daily else instants.asi8


def _count_days(days: Any) -> Any:
    """Count in business days, weeks, months, quarters or years, if the days are so spaced."""
    spacings = np.diff(np.unique(days))
    if not len(spacings):
        return days
    dates = days.astype("datetime64[D]")
    if spacings.min() == 1:
        seen = np.bincount((np.unique(days) + 3) % 7, minlength=7)  # Day 0 was a Thursday.
        working = seen > 0
        if not working[5:].any():
            working = np.arange(7) < 5
        elif working.sum() < 5 or seen[working].min() < 3:
            return days  # Too little to show a working week such as Sunday to Thursday.
        return np.busday_count(dates.min(), dates, weekmask=working)
    if _has_neighbours(_in_steps(days)):
        return days
    months = dates.astype("datetime64[M]").astype(np.int64)
    # A holiday moves a weekly date by a day or two, and a survey's month may vary by year.
    weeks = np.round((days - days.min()) / 7)
    for counts in (months, months // 3, months // 12, (days + 3) // 7, weeks):
        if len(np.unique(counts)) == len(spacings) + 1 and _has_neighbours(_in_steps(counts)):
            return counts
    return days


def order_problem(index: pd.Index, original: pd.Index) -> str | None:
    """Describe how rows fail to be one series in time order, as far as their labels show.

    `index` has the labels of the fitted rows, and `original` those of all the rows.
    """
    timed = [i for i in range(index.nlevels) if _is_time_level(original.get_level_values(i))]
    if not timed:
        return None
    levels = [index.get_level_values(i) for i in timed]
    # Levels such as (year, month) make one time.
    ranks = pd.MultiIndex.from_arrays([_ranks(level) for level in levels])
    names = [repr(level.name) for level in levels if level.name is not None]
    subject = f"the time index ({', '.join(names)})" if names else "the time index"
    if not ranks.is_unique:
        example = levels[0][ranks.duplicated()].tolist()[0]
        return f"{subject} has repeated values, such as {example}, as a panel does"
    if not (ranks.is_monotonic_increasing or ranks.swaplevel(0, -1).is_monotonic_increasing):
        return f"{subject} is not in increasing order"
    return None


def is_time_name(name: object) -> bool:
    """Tell whether a name is one that columns of times usually have."""
    return isinstance(name, str) and bool(_TIME_NAME.fullmatch(name))


def has_time_level(index: pd.Index) -> bool:
    """Tell whether some level of an index holds times."""
    return any(_is_time_level(index.get_level_values(i)) for i in range(index.nlevels))


def panel_problem(named: dict[Any, Ints]) -> str | None:
    """Describe how columns of times, given as period numbers, repeat as those of a panel do."""
    # A month or a quarter alone is a season, which repeats in any series.
    dated = [name for name in named if not _SEASON.fullmatch(name)]
    if not dated:
        return None
    most = pd.DataFrame(named).value_counts().max()
    # One series of months also repeats its year, but only twelve times, and in order.
    in_order = np.all(np.diff(named[dated[0]]) >= 0)
    if most == 1 or (most <= 12 and in_order and len(named) == 1):
        return None
    return f"the column {dated[0]!r} has repeated values, as a panel does"


def _ranks(level: pd.Index) -> Ints:
    column = pd.Series(level)
    if not column.hasnans:
        try:
            return period_numbers(column, "time")
        except DataError:
            pass
    # Text such as "Jan" does not sort by time, so that only its repeats count.
    is_text = pd.api.types.infer_dtype(column.astype(object)) == "string"
    return pd.factorize(column)[0] if is_text else kinds.factorize(column, "time")[0]


def _is_time_level(level: pd.Index) -> bool:
    if is_time_name(level.name):
        return True
    if isinstance(level, pd.RangeIndex) or not len(level):
        return False
    if level.dtype.kind in ("i", "u", "f"):
        return level.name is None and not level.hasnans and _are_years(level)
    return level.dtype.kind in ("m", "M") or _is_date(level[0])
