"""Groupings and times, matched to the fitted rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import from_formula
from confoundreg.exceptions import DataError

FIRM, YEAR = np.arange(40) // 8, 2000 + np.arange(40) % 8
PERIODS = np.resize([3, 0, 1, 2, 6, 7, 8, 12, 13, 24], 40)
DAYS = pd.date_range("2021-03-20", periods=25)
MONTHS = pd.period_range("2019-11", periods=25, freq="M")
QUARTERS = pd.period_range("2019Q3", periods=25, freq="Q")
STEPS = np.arange(25) + 1
CALENDARS = {
    **{
        f"year * {scale} + one of {parts}, from {first}": (2001 + STEPS // parts) * scale
        + STEPS % parts
        + first
        for scale in (10, 100, 1_000, 10_000)
        for parts in (2, 4)
        for first in (0, 1)
    },
    "year * 1000 + month": MONTHS.year * 1000 + MONTHS.month,
    "day of the year": pd.date_range("2020-12-25", periods=25).strftime("%Y%j").astype(int),
    "yyyymmddhh": pd.date_range("2020-12-31 19:00", periods=25, freq="h")
    .strftime("%Y%m%d%H")
    .astype("int64"),
    "day numbers": 18_001 + 5 * np.arange(25),
    "seconds": 1_801_011_100 + np.arange(25),
    "text halves": [f"{2001 + step // 2}H{step % 2 + 1}" for step in STEPS],
    "text quarters without a letter": [f"{one.year}:{one.quarter}" for one in QUARTERS],
    "text iso months": MONTHS.astype(str),
    "every five years": 1900 + 5 * np.arange(25),
    "whole floats": np.arange(25.0) - 3,
    "fractions of a year": np.round(2000 + np.arange(25) / 12, 3),
    "long integers": 2**60 + np.arange(25),
    "days": DAYS,
    "days across summer time": DAYS.tz_localize("Europe/Paris"),
    "dates": DAYS.date,
    "hours": pd.date_range("2021-03-27 20:00", periods=25, freq="h", tz="Europe/Paris"),
    "business days": pd.bdate_range("2021-03-04", periods=25),
    "weeks": pd.date_range("2021", periods=25, freq="W"),
    "four weeks": pd.date_range("2021", periods=25, freq="28D"),
    "month starts": MONTHS.to_timestamp(),
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "last business days": pd.date_range("2020", periods=25, freq=pd.offsets.BMonthEnd()),
    "quarter ends": QUARTERS.to_timestamp(how="end"),
    "year starts": pd.date_range("1990", periods=25, freq="YS"),
    "periods": QUARTERS,
    "elapsed": DAYS - DAYS[0],
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
    "text quarters": QUARTERS.astype(str),
    "text months": [f"{month.year}m{month.month}" for month in MONTHS],
    "text days": DAYS.astype(str),
    "ordered": pd.Categorical(
        list("zyxwvutsrqponmlkjihgfedcb"), list("zyxwvutsrqponmlkjihgfedcb"), True
    ),
    "unordered years": pd.Categorical(1990 + np.arange(25)),
}


@pytest.fixture
def panel(frame):
    frame.loc[0, "a"] = np.nan
    return frame.assign(firm=FIRM, year=YEAR)


def test_groupings(panel):
    rows = from_formula("y ~ a", panel.set_index("firm")).rows
    pair = panel.set_index("firm", drop=False)[["firm", "year"]]
    for values in (
        ["firm", "year"],
        pair.columns,
        pair,
        pair.to_numpy(),
        pair.to_numpy().tolist(),
        (pair.firm, pair.year),
        [FIRM, "year"],
    ):
        assert_array_equal(rows.label_sets(values, "groups"), [FIRM[1:], YEAR[1:] - 2000])
    for values in ("firm", ["firm"], FIRM, FIRM.tolist(), pair.index, pair[["firm"]]):
        assert_array_equal(rows.label_sets(values, "groups"), [FIRM[1:]])
    with pytest.raises(DataError, match=r"MultiIndex.*'firm', 'year'.*groups='firm'"):
        rows.label_sets(pd.MultiIndex.from_frame(pair), "groups")
    for values in ([], pair.to_numpy().T):
        with pytest.raises(DataError, match="groups"):
            rows.label_sets(values, "groups")


@pytest.mark.parametrize("calendar", CALENDARS.values(), ids=CALENDARS)
def test_gaps_in_time_stay_gaps(panel, calendar):
    panel["when"] = pd.Series(calendar).iloc[PERIODS].array
    rows = pickle.loads(pickle.dumps(from_formula("y ~ a", panel).rows))
    for values in ("when", ["when"], panel.when[::-1]):
        assert_array_equal(rows.times(values, "time"), PERIODS[1:])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["Jan", "Feb"], "order in time"),
        (["1/2/2020", "2/2/2020"], "order in time"),
        ([2020.1, 2020.2], "not a whole period"),
        ([202051, 202052, 202101, 202102], "year and a week"),
        ([20201, 20202, 20203, 20211], r"from 1 to 3.*year \* k \+ part"),
        ([202001, 202002, 202003, 202101], "from 1 to 3"),
        ([1990, 1995, 2002, 2010], "not regularly spaced"),
        ([1, 2, 3, None], "time is missing"),
    ],
)
def test_doubtful_times_are_refused(panel, values, message):
    panel["when"] = values * (40 // len(values))
    rows = from_formula("y ~ a", panel).rows
    for given in ("when", panel.when):
        with pytest.raises(DataError, match=message):
            rows.times(given, "time")


@pytest.mark.parametrize("months", [(5, 6, 7, 8), (3, 4), (1, 2, 3, 4, 5)])
def test_a_season_of_months_keeps_its_winters(panel, months):
    when = pd.PeriodIndex(
        [f"{2000 + i // len(months)}-{months[i % len(months)]}" for i in range(40)], freq="M"
    )
    rows = from_formula("y ~ b", panel).rows
    assert_array_equal(rows.times(when.year * 100 + when.month, "time"), when.asi8 - when.asi8[0])


def test_the_order_of_a_time_index(panel):
    def problem(table):
        return from_formula("y ~ b", table).rows.time_order_problem()

    days = pd.date_range("2020", periods=40)
    indexed = panel.set_index(["firm", "year"])
    for table in (indexed, indexed.sort_index(level="year"), indexed.rename_axis([None, None])):
        assert "repeated" in problem(table)
    assert "repeated" in problem(panel.set_axis(days[FIRM]))
    for index in (days, days.to_period(), days.date, days.astype(str)):
        assert problem(panel.set_axis(index)) is None
        assert "not in increasing order" in problem(panel.set_axis(index).sort_values("b"))
    one_series = panel.assign(year=2000 + FIRM, month=YEAR - 1999).set_index(["year", "month"])
    for table in (panel, panel.sort_values("b"), panel.set_index("g")):
        assert "the column 'year' has repeated" in problem(table)
    for table in (panel.drop(columns="year"), one_series, one_series.reset_index(), indexed[:8]):
        assert problem(table) is None


def test_groups_that_are_predictors(panel):
    rows = from_formula("y ~ . - year", panel).rows
    for values in ("firm", ["year", "firm"], panel.firm, panel[["firm", "year"]]):
        assert rows.predictor_named(values) == ["firm"]
    assert rows.predictor_named("year") == rows.predictor_named(FIRM) == []
    assert from_formula("y ~ a + g", panel).rows.predictor_named("g") == ["g"]
    assert from_formula("y ~ a + C(g)", panel).rows.predictor_named("g") == []
