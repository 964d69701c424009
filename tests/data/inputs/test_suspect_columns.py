"""Text that should have been numbers, dates and identifiers never become silent dummies."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, SuspectColumnWarning

DAYS = pd.Series(pd.date_range("2020-01-01", periods=4, freq="100D").repeat(10))


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize("value", ["1,5", "n/a", "12%", "$3", "<0.1", "-", "1 200", "oops"])
def test_mostly_numeric_text(frame, value, dtype):
    frame["dose"] = pd.Series([value, "2.5", "3.5", "4"] + ["2.5", "4"] * 18, dtype=dtype)
    message = f"'dose'.*{re.escape(repr(value))}"
    for formula in ("y ~ .", "y ~ dose", "y ~ np.log(dose)", "y ~ I(dose * 2)", "dose ~ a"):
        with pytest.raises(DataError, match=message):
            from_formula(formula, frame)
    with pytest.raises(DataError, match=message):
        from_formula("y ~ a", frame, controls="dose")
    with pytest.raises(DataError, match=message):
        from_arrays(frame.y, frame[["a", "dose"]])
    assert len(from_formula("y ~ C(dose)", frame).exog_names) == 3
    assert len(from_formula("y ~ . + C(dose)", frame).exog_names) == 5 + 3
    assert len(from_formula("y ~ dose", frame.astype({"dose": "category"})).exog_names) == 3


@pytest.mark.parametrize("codes", [["01", "02"], ["1.1", "1.10"]])
def test_codes_are_not_read_as_amounts(frame, codes):
    frame["code"] = codes * 20
    with pytest.raises(DataError, match=r"C\(code\)"):
        from_formula("y ~ .", frame)
    assert from_formula("y ~ a", frame).rows.labels("code", "groups").tolist() == [0, 1] * 20


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.dt.tz_localize("UTC"),
        DAYS.dt.date,
        DAYS.dt.to_period("M"),
        DAYS - datetime.datetime(2020, 1, 1),
        DAYS.dt.to_period("Q").astype(str),
        *map(DAYS.dt.strftime, ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %H:%M", "%d%b%Y", "%B %d, %Y"]),
    ],
)
def test_dates(frame, dates):
    frame["when"] = dates
    with pytest.raises(DataError, match=f"'when' holds dates.*{dates[0]}|'when' holds dates.*2020"):
        from_formula("y ~ .", frame)
    assert len(from_formula("y ~ . - when", frame).exog_names) == 5
    assert len(from_formula("y ~ . + C(when)", frame).exog_names) == 5 + 3
    assert from_formula("y ~ .", frame, controls="when").regressors.effects[0].max() == 3


def test_a_stray_row_among_dates_is_pointed_out(frame):
    frame["when"] = ["Transform:", *DAYS.dt.strftime("%m/%d/%Y")[1:]]
    with pytest.raises(DataError, match=r"'when' holds dates.*'Transform:'"):
        from_formula("y ~ .", frame)


def test_identifiers(frame):
    frame["who"] = [f"p{i:02}" for i in [0, *range(39)]]
    with pytest.raises(DataError, match=r"'who' has 39 different.*'p00'.*\. - who"):
        from_formula("y ~ .", frame)
    with pytest.warns(SuspectColumnWarning, match="'who' has 39"):
        from_formula("y ~ who", frame)
    assert len(from_formula("y ~ C(who)", frame).exog_names) == 38


def test_a_hundred_dummies_are_not_silent():
    data = pd.DataFrame({"y": np.arange(500), "town": [f"t{i % 100}" for i in range(500)]})
    with pytest.warns(SuspectColumnWarning, match="'town' has 100"):
        from_formula("y ~ .", data)


@pytest.mark.parametrize(
    "levels",
    [
        ["marker10", "marker11", "marker12", "decile10"],
        ["18-24", "25-34", "35-64", "65+"],
        ["5mg", "10mg", "20mg", "placebo"],
        ["0/0", "0/1", "1/1", "1/2"],
        ["Jan", "Feb", "Mar", "May"],
        ["1st", "2nd", "3rd", "none"],
        ["AA", "Aa", "aA", "aa"],
    ],
)
def test_ordinary_categories_pass(frame, levels):
    assert len(from_formula("y ~ .", frame.assign(g=levels * 10)).exog_names) == 3 + 3


@pytest.mark.parametrize(
    ("value", "message"), [("lo ", "both 'lo' and 'lo '"), ("", "blank"), ("\uff4co", "normalize")]
)
def test_levels_that_look_like_slips(frame, value, message):
    frame.loc[0, "g"] = value
    with pytest.warns(SuspectColumnWarning, match=message):
        from_formula("y ~ .", frame)


def test_leftover_row_numbers_give_one_warning(frame):
    frame["Unnamed: 0"] = frame["index"] = range(40)
    with pytest.warns(SuspectColumnWarning, match="(?s)'Unnamed: 0'.*'index'") as caught:
        from_formula("y ~ .", frame)
    assert [warning.filename for warning in caught] == [__file__]
    assert from_formula("y ~ index", frame).exog_names == ["index"]
