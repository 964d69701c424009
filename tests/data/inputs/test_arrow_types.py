"""The less usual types of Arrow and Polars read as their pandas equivalents do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import from_formula

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

Y = np.random.default_rng(0).normal(size=40)
CODES = np.arange(40) % 3
LONG = [None, *(2**60 + CODES[1:]).tolist()]
ORDER = ["low", "mid", "high"]
TEXT = [ORDER[code] for code in CODES]


def tables(values):
    table = pa.table({"y": Y, "x": Y**2, "v": values})
    return table, table.to_pandas(types_mapper=pd.ArrowDtype)


def assert_same(table, column, formula="y ~ C(v)"):
    data, expected = (from_formula(formula, each) for each in (table, {"y": Y, "v": column}))
    assert data.exog_names == expected.exog_names
    assert_array_equal(data.regressors.exog, expected.regressors.exog)
    assert_array_equal(data.rows.labels("v", "groups"), expected.rows.labels("v", "groups"))


@pytest.mark.parametrize("kind", ["int64", "uint64"])
def test_long_integers_with_a_null(kind):
    polars = [pl.DataFrame({"y": Y, "v": pl.Series(LONG, dtype=t)}) for t in (pl.Int64, pl.Int128)]
    for table in (*tables(pa.array(LONG, kind)), *polars):
        assert_same(table, pd.array(LONG, dtype="Int64"))
        assert from_formula("y ~ C(v)", table).regressors.exog.shape == (39, 2)


def test_int128_is_a_number():
    assert_same(pl.DataFrame({"y": Y, "v": pl.Series(CODES, dtype=pl.Int128)}), CODES, "y ~ v")


def test_an_ordered_dictionary_keeps_its_order():
    for table in tables(pa.DictionaryArray.from_arrays(CODES, ORDER, ordered=True)):
        assert_same(table, pd.Categorical(TEXT, ORDER, ordered=True), "y ~ v")


def test_string_views():
    for table in tables(pa.array([None, *TEXT[1:]], pa.string_view())):
        assert_same(table, [None, *TEXT[1:]], "y ~ v")
        assert len(from_formula("y ~ x", table, controls="v", subset=slice(3, None)).endog) == 37
        assert from_formula("y ~ .", table).encoder.encode(table)[1].sum() == 39


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Asia/Tokyo"])
@pytest.mark.parametrize("step", ["D", "B", "MS", "h"])
def test_times_keep_their_zone(zone, step):
    when = pd.Series(pd.date_range("2021-03-10", periods=40, freq=step, tz=zone))
    arrow, backed = tables(pa.array(when))
    polars = pl.from_arrow(arrow)
    for table in (arrow, backed, polars):
        data = from_formula("y ~ I(v.dt.day)", table)
        assert_array_equal(data.regressors.exog[:, 0], when.dt.day)
        for given in ("v", table["v"]):
            assert_array_equal(data.rows.times(given, "time"), np.arange(40))
