"""shift and its kin warn unless the row above is the period before."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import from_formula
from confoundreg.exceptions import SuspectColumnWarning

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.MissingDataWarning")
ROWS = np.arange(120)
SERIES = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), columns=["y", "x"])
PANEL = SERIES.assign(firm=ROWS // 30, year=1990 + ROWS % 30)
DATED = SERIES.set_axis(pd.date_range("2000", periods=120, freq="MS"))
GROUPED = "x.groupby(firm).shift(1)"


@pytest.mark.parametrize(
    "term",
    [
        "x.shift(1)",
        "x.diff()",
        "x.pct_change()",
        "x.rolling(3).mean()",
        "x.cumsum()",
        "np.diff(x, prepend=0)",
        "I(x - x.shift())",
        "lag(x.diff(), time=year, by=firm)",
    ],
)
def test_crossing_units(term):
    for formula, controls in [(f"y ~ {term}", None), (f"{term} ~ y", None), ("y ~ x", term)]:
        with pytest.warns(SuspectColumnWarning, match=r"may cross.*lag\(x, 1, time=year"):
            from_formula(formula, PANEL, controls=controls)


@pytest.mark.parametrize(
    ("term", "data"),
    [
        ("x.shift()", PANEL.set_index(["firm", "year"])),
        ("x.shift()", PANEL.rename(columns={"firm": "a", "year": "b"})),
        ("x.shift()", PANEL.sort_values("year")),
        ("x.shift()", SERIES.drop(index=50)),
        ("x.shift()", SERIES[::2]),
        ("x.shift()", DATED.drop(index=DATED.index[50])),
        ("x.shift()", DATED[::-1]),
        (GROUPED, PANEL.drop(index=50)),
        (GROUPED, PANEL[::-1]),
        ("x.groupby(firm).transform('shift')", PANEL[::-1]),
        (GROUPED, PANEL.drop(columns="year")),
        ("x.groupby(firm // 2).shift(1)", PANEL),
    ],
)
def test_rows_that_are_not_known_to_be_periods(term, data):
    with pytest.warns(SuspectColumnWarning, match="may cross"):
        from_formula(f"y ~ {term}", data)


def test_subsets_and_wrapping_around():
    with pytest.warns(SuspectColumnWarning, match="after subset="):
        from_formula(f"y ~ {GROUPED}", PANEL, subset=PANEL.year % 2 == 0)
    with pytest.warns(SuspectColumnWarning, match="wraps around"):
        from_formula("y ~ np.roll(x, 1)", SERIES)


@pytest.mark.parametrize(
    "data",
    [
        SERIES,
        SERIES.assign(small=SERIES.x.astype("float16"), lists=[[row] for row in ROWS], none=None),
        DATED,
        DATED.assign(year=DATED.index.year),
    ],
)
def test_one_series_in_order_is_quiet(data):
    found = from_formula("y ~ x.shift(1)", data, subset=ROWS >= 0).regressors.exog[:, 0]
    assert_array_equal(found, data.x[:-1])


@pytest.mark.parametrize(
    "data", [PANEL, PANEL.sort_values("year"), PANEL.set_index(["firm", "year"])]
)
def test_a_grouped_shift_without_gaps_is_quiet(data):
    found = from_formula(f"y ~ {GROUPED}", data).regressors.exog[:, 0]
    assert_array_equal(found, data.groupby("firm").x.shift().dropna())
