"""Every way of storing numbers or categories gives the same arrays."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, SuspectColumnWarning

WHOLE = ["int8", "uint8", "int64", "bool", "Sparse[int]", "Sparse[bool]"]
NULLABLE = ["float16", "float32", "Int8", "UInt64", "Float32", "boolean", "object", "Sparse[float]"]
ARROW = ["int8[pyarrow]", "double[pyarrow]", "bool[pyarrow]"]
TEXT = ["object", "str", "string", "category", "string[pyarrow]", "arrow", "dictionary"]


def convert(column, dtype):
    if "arrow" in dtype or dtype == "dictionary":
        pa = pytest.importorskip("pyarrow")
        kinds = {"arrow": pa.string(), "dictionary": pa.dictionary(pa.int32(), pa.string())}
        if dtype in kinds:
            return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column).cast(kinds[dtype])))
    return column.astype(dtype)


def assert_same(actual, expected):
    assert actual.exog_names == expected.exog_names
    assert actual.regressors.exog.dtype == actual.endog.dtype == np.float64
    assert_array_equal(actual.endog, expected.endog)
    assert_array_equal(actual.regressors.exog, expected.regressors.exog)
    assert_array_equal(actual.regressors.controls, expected.regressors.controls)


@pytest.mark.parametrize(
    ("dtype", "gap"),
    [(d, False) for d in WHOLE + NULLABLE + ARROW] + [(d, True) for d in NULLABLE + ARROW],
)
def test_numeric_dtypes_equal_float64(frame, dtype, gap):
    floats = (frame[["y", "a", "b"]] > 0).astype(float)
    if gap:
        floats.loc[3, "a"] = floats.loc[7, "y"] = floats.loc[9, "b"] = np.nan
    typed = pd.DataFrame({name: convert(floats[name], dtype) for name in floats})

    def read(data):
        data = data.assign(c=frame.c)
        formula = "y ~ . + I(100 * a + 100 * a + 100 * a) + np.exp(a) + a:c + center(a)"
        yield from_formula(formula, data, controls="b")
        yield from_arrays(data.y, data[["a", "c"]], controls=data.b)

    for actual, expected in zip(read(typed), read(floats), strict=True):
        assert len(actual.endog) == 40 - 3 * gap
        assert_same(actual, expected)


@pytest.mark.parametrize("kind", [Decimal, np.float64, repr])
@pytest.mark.parametrize("absent", [None, pd.NA, np.nan])
def test_objects_that_hold_numbers(frame, kind, absent):
    held = pd.Series([absent, *map(kind, frame.a[1:])], dtype=object)
    assert_same(from_formula("y ~ .", frame.assign(a=held)), from_formula("y ~ .", frame[1:]))


@pytest.mark.parametrize("dtype", TEXT)
def test_text_dtypes_get_patsy_coding(frame, dtype):
    formula = "y ~ a * g + I(g == 'top'):b"
    expected = patsy.dmatrices(formula, frame.astype({"g": object}).drop(index=4))[1]
    typed = frame.assign(g=convert(frame.g, dtype).where(frame.index != 4))
    data = from_formula(formula, typed)
    assert data.exog_names == expected.design_info.column_names[1:]
    assert_array_equal(data.regressors.exog, expected[:, 1:])
    assert from_formula("y ~ .", typed).exog_names == ["g[T.mid]", "g[T.top]", "a", "b", "c"]


def test_declared_order_and_unused_levels_follow_patsy(frame):
    frame["g"] = pd.Categorical(frame.g, ["top", "unused", "lo", "mid"])
    data = from_formula("y ~ g", frame)
    assert data.exog_names == ["g[T.unused]", "g[T.lo]", "g[T.mid]"]
    assert_array_equal(data.regressors.exog, patsy.dmatrix("g", frame)[:, 1:])


def test_an_unused_level_is_not_the_reference(frame):
    frame["g"] = pd.Categorical(frame.g, ["unused", "top", "lo", "mid"])
    assert from_formula("y ~ g", frame).exog_names == ["g[T.lo]", "g[T.mid]"]
    with pytest.warns(SuspectColumnWarning, match="collinear"):
        from_formula("y ~ C(g, Treatment('unused'))", frame)


def test_a_single_level_does_not_vanish_in_silence(frame):
    with pytest.warns(SuspectColumnWarning, match="'g' is always 'lo'"):
        assert from_formula("y ~ .", frame.assign(g="lo")).exog_names == ["a", "b", "c"]


def test_nan_in_an_arrow_column_is_not_a_level(frame):
    pa = pytest.importorskip("pyarrow")
    frame["k"] = pd.arrays.ArrowExtensionArray(pa.array([np.nan, 2.0] + [1.0, 2.0] * 19))
    data = from_formula("y ~ C(k)", frame)
    assert (data.exog_names, data.rows.n_missing) == (["C(k)[T.2.0]"], 1)
    with pytest.raises(DataError, match="groups is missing"):
        from_formula("y ~ a", frame).rows.labels(frame.k, "groups")


def test_unused_columns_of_any_type_do_no_harm(frame):
    odd = frame.assign(
        lists=[[i] for i in range(40)],
        dicts=[{"k": i} for i in range(40)],
        intervals=pd.interval_range(0, 40),
        periods=pd.period_range("2000", periods=40, freq="M"),
        instants=pd.date_range("2000", periods=40, tz="UTC"),
        durations=pd.to_timedelta(range(40), "D"),
        mixed=[1, "a", datetime.date(2000, 1, 1), b"b"] * 10,
        complex=1j,
        empty=None,
    )
    assert_same(from_formula("y ~ a + g", odd), from_formula("y ~ a + g", frame))
    for name in odd.columns[5:].drop("mixed"):
        with pytest.raises(DataError, match=name):
            from_formula("y ~ .", odd[["y", "a", name]])


def test_binned_columns_are_categories(frame):
    frame["k"] = pd.cut(frame.a, [-9, 0, 9])
    assert_array_equal(from_formula("y ~ k", frame).regressors.exog[:, 0], frame.a > 0)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_tables(frame, library):
    module = pytest.importorskip(library)
    columns = frame.to_dict("list") | {
        "count": [None, *range(100, 139)],
        "flag": [True, None] + [True, False] * 19,
        "price": [Decimal(i * i) / 4 for i in range(40)],
    }
    columns["g"][2] = None
    table = module.DataFrame(columns) if library == "polars" else module.table(columns)
    same = pd.DataFrame(columns)
    expected = from_formula("y ~ .", same)
    assert expected.rows.n_missing == 3
    assert_same(from_formula("y ~ .", table), expected)
    assert_same(from_arrays(table["y"], table.drop(["y"])), expected)
    assert_array_equal(expected.encoder.encode(table)[0].exog[3:], expected.regressors.exog)


def test_polars_categories_and_lazy_tables(frame):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame(frame.to_dict("list"))
    for dtype, last in [(pl.Enum(["top", "mid", "lo"]), "lo"), (pl.Categorical, "top")]:
        names = from_formula("y ~ g", table.cast({"g": dtype})).exog_names
        assert names == ["g[T.mid]", f"g[T.{last}]"]
    with pytest.raises(TypeError, match="collect"):
        from_formula("y ~ .", table.lazy())


@pytest.mark.parametrize(
    "wrap", [np.asfortranarray, np.ndarray.tolist, sparse.csr_array, sparse.dok_matrix, np.ma.array]
)
def test_kinds_of_array(frame, wrap):
    x = frame[["a", "b"]].to_numpy()
    data = from_arrays(frame.y.tolist(), wrap(x))
    assert (data.endog_name, data.exog_names) == ("y", ["x1", "x2"])
    assert_array_equal(data.regressors.exog, x)


def test_masked_entries_are_missing(frame):
    x = np.ma.array(np.arange(80).reshape(40, 2), mask=np.arange(80) == 3)
    assert from_arrays(frame.y, x).regressors.index.tolist() == [0, *range(2, 40)]


def test_dicts_and_records(frame):
    expected = from_formula("y ~ .", frame)
    assert_same(from_formula("y ~ .", frame.to_dict("list")), expected)
    assert_same(from_formula("y ~ .", frame.to_records(index=False)), expected)


def test_the_data_is_neither_changed_nor_shared(frame):
    def overwrite(values):
        values[:] = np.arange(len(values))
        return values

    frame = frame[["y", "a", "b"]].copy()
    before = frame.copy(deep=True)
    unnamed = pd.Series(frame.y.to_numpy())
    for data in (from_formula("y ~ overwrite(a) + .", frame), from_arrays(unnamed, frame[["a"]])):
        data.endog[:] = data.regressors.exog[:] = 0
    pd.testing.assert_frame_equal(frame, before)
    assert unnamed.name is None
