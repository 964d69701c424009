"""Compact designs read as their float64 copies would, and edits to shared data are noticed."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from confoundreg.data.frames import ModelData, from_arrays, from_formula
from confoundreg.exceptions import DataError, MissingDataWarning, OptionError
from confoundreg.linalg import compact
from confoundreg.linalg.compact import CompactMatrix

rng = np.random.default_rng(0)
X = rng.integers(0, 3, size=(60, 30), dtype=np.int8)
GAPS = rng.random(X.shape) < 0.05
CODED = np.where(GAPS, 9, X).astype(np.int8)
Y = np.r_[np.nan, rng.normal(size=58), np.nan]
NAMES = [f"m{j}" for j in range(30)]


def memmap(values, folder):
    np.save(folder / "x.npy", values.astype(float))
    return np.load(folder / "x.npy", mmap_mode="r+")


FORMS = {
    "int8": lambda x, _: x.copy(),
    "fortran": lambda x, _: np.asfortranarray(x),
    "strided": lambda x, _: np.repeat(x, 2, axis=1)[:, ::2],
    "uint8": lambda x, _: x.astype(np.uint8),
    "float32": lambda x, _: x.astype(np.float32),
    "memmap": memmap,
    "masked": lambda x, _: np.ma.masked_equal(x, 9),
    "csr": lambda x, _: sparse.csr_matrix(x),
    "csc": lambda x, _: sparse.csc_array(x.astype(float)),
    "frame": lambda x, _: pd.DataFrame(x.copy()),
    "mixed": lambda x, _: pd.DataFrame(x).astype({3: float, 4: "Int8", 9: "float32", 11: object}),
    "nullable": lambda x, _: pd.DataFrame(x).astype("Int8").mask(x == 9),
    "sparse frame": lambda x, _: pd.DataFrame(x).astype(pd.SparseDtype(np.int8, 0)),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def mean_filled(values, fitted):
    return pd.DataFrame(values).fillna(pd.DataFrame(fitted).mean()).to_numpy()


@forms
@pytest.mark.parametrize("large", [False, True])
def test_gaps_are_imputed_with_the_means_of_the_fitted_rows(
    form, large, tmp_path, request, through_numpy
):
    if large:
        request.getfixturevalue("small_limits")
    given, with_nan = form(CODED, tmp_path), np.where(GAPS, np.nan, X)
    built = from_arrays(Y, given, missing="mean", missing_values=9)
    for data in (built, ModelData.from_state(through_numpy(built.to_state()))):
        assert isinstance(data.regressors.exog, CompactMatrix) == large
        assert_allclose(
            np.asarray(data.regressors.exog), mean_filled(with_nan[1:-1], with_nan[1:-1])
        )
        assert data.share_imputed == pytest.approx(GAPS[1:-1].mean())
        new, complete = data.encoder.encode(given)
        assert complete.all() and isinstance(new.exog, CompactMatrix) == large
        assert_allclose(np.asarray(new.exog), mean_filled(with_nan, with_nan[1:-1]))


@forms
def test_codes_drop_rows_or_raise(form, tmp_path, small_limits):
    coded = X.copy()
    coded[5, 7] = coded[6, 29] = 9
    data = from_arrays(Y, form(coded, tmp_path), missing_values=[9])
    assert_array_equal(np.asarray(data.regressors.exog), np.delete(X, [0, 5, 6, 59], axis=0))
    new, complete = data.encoder.encode(form(coded, tmp_path))
    assert np.flatnonzero(~complete).tolist() == [5, 6]
    assert_array_equal(np.asarray(new.exog)[complete], X[complete])
    with pytest.raises(DataError, match="4 of 60 rows"):
        from_arrays(Y, form(coded, tmp_path), missing="raise", missing_values=9)


@given(
    st.sampled_from([np.array, np.asfortranarray, sparse.csc_array]),
    st.lists(st.integers(0, 59), min_size=1, max_size=70),
    st.lists(st.integers(0, 29), max_size=12) | st.slices(30),
    st.sampled_from([np.float32, np.float64]),
)
def test_any_block_is_that_of_the_dense_matrix(store, rows, columns, dtype):
    fill = np.arange(30) / 4
    halves = [CompactMatrix.of(store(CODED[:, start::2]), [9]) for start in (0, 1)]
    joined = CompactMatrix.join(halves, [np.arange(0, 30, 2), np.arange(1, 30, 2)])
    columns = columns if isinstance(columns, slice) else np.array(columns, dtype=int)
    for whole in (joined, CompactMatrix.of(store(CODED), [9])):
        matrix, dense = whole.filled(fill).take_rows(np.array(rows)), np.where(GAPS, fill, X)[rows]
        block = matrix.block(columns, dtype)
        assert block.dtype == dtype
        assert_array_equal(block, dense[:, columns])
        assert_allclose(matrix @ fill, dense @ fill)
        assert_allclose(matrix @ X[:2].T, dense @ X[:2].T)
        assert_allclose(np.ones(len(rows)) @ matrix, dense.sum(axis=0))


def test_a_block_is_a_copy():
    values = np.asfortranarray(X, dtype=float)
    assert not np.shares_memory(CompactMatrix.of(values).block(slice(2, 5)), values)


@pytest.mark.parametrize(
    "formula",
    ["y ~ .", "y ~ . - m3 + C(m5) + m1:age + np.log(age)", "y ~ m2 + m1", "y ~ . + m7:(m8 + sex)"],
)
def test_a_formula_gives_what_float64_gives(formula, request):
    table = pd.DataFrame(CODED, columns=NAMES).assign(m5=X[:, 5], sex=["f", "m"] * 30)
    table.insert(12, "y", Y)
    table.insert(20, "age", np.arange(60.0) + 20)
    options = {"missing": "mean", "missing_values": 9, "subset": table.age < 75, "controls": "m0"}
    table["m0"] = X[:, 0]
    dense = from_formula(formula, table, **options)
    request.getfixturevalue("small_limits")
    data = pickle.loads(pickle.dumps(from_formula(formula, table, **options)))
    assert isinstance(data.regressors.exog, CompactMatrix)
    assert data.exog_names == dense.exog_names
    assert_allclose(np.asarray(data.regressors.exog), dense.regressors.exog)
    assert_allclose(np.asarray(data.encoder.encode(table)[0].exog)[1:55], dense.regressors.exog)
    assert_array_equal(data.rows.labels("m5", "groups"), X[1:55, 5])


def test_no_whole_copy_is_made_or_saved(monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 100)
    monkeypatch.setattr(compact, "_BLOCK_CELLS", 2**16)
    wide = np.tile(CODED, (40, 100))
    table = pd.DataFrame(wide, copy=False).assign(y=np.resize(Y, len(wide)))
    options = {"missing": "mean", "missing_values": 9}
    # Before version 3, pandas copies the columns that are taken from a frame, in their own type.
    pandas_copy = wide.size if int(pd.__version__.partition(".")[0]) < 3 else 0
    for read, unavoidable in (
        (lambda: from_arrays(table.y, wide, **options), 0),
        (lambda: from_formula("y ~ .", table, **options), pandas_copy),
    ):
        tracemalloc.start()
        data = read()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < unavoidable + wide.size / 2
        assert len(pickle.dumps(data)) < 1.2 * wide.size


@pytest.mark.filterwarnings("ignore:.*PLINK")
def test_the_response_is_found_among_compact_columns(small_limits):
    with pytest.raises(DataError, match="column 'x18' has the same values"):
        from_arrays(X[:, 17], X)


def test_an_infinite_cell_is_named(small_limits):
    values = X.astype(np.float32)
    values[4, 20] = np.inf
    with pytest.raises(DataError, match=r"'x21' is infinite.*row 4"):
        from_arrays(Y, values, missing="mean")


def test_ordinary_data_are_copied():
    values = np.zeros((4200, 500))
    data = from_arrays(np.arange(4200), values)
    values += 1
    data.check_unchanged()
    assert not data.regressors.exog.any()


@pytest.mark.parametrize(
    "form", ["float64", "int8", "fortran", "strided", "memmap", "csc", "masked"]
)
def test_one_changed_cell_is_noticed(form, tmp_path, small_limits):
    values = X.astype(float) if form == "float64" else FORMS[form](X, tmp_path)
    data = from_arrays(np.arange(60), values)
    data.check_unchanged()
    row, column = np.argwhere(X == 1)[-1]
    values[row, column] = 2
    for use in (data.check_unchanged, data.to_state, lambda: data.for_responses(Y)):
        with pytest.raises(DataError, match="data have changed"):
            use()
    data.without_data().check_unchanged()
    values[row, column] = 1
    data.check_unchanged()


@pytest.mark.parametrize("dtype", [np.int8, float])
def test_an_edited_frame_gives_the_old_numbers_or_an_error(dtype, small_limits):
    table = pd.DataFrame(X.astype(dtype))
    data = from_arrays(np.arange(60), table)
    table.iloc[3, 3] = 7
    try:
        data.check_unchanged()
    except DataError:
        assert np.asarray(data.regressors.exog)[3, 3] == 7
    else:
        assert_array_equal(np.asarray(data.regressors.exog), X)


def test_only_numeric_predictors_are_imputed(frame):
    frame["w"] = 1.0
    for row, name in enumerate(["y", "c", "g", "w", "a", "b"]):
        frame.loc[row, name] = np.nan
    formula = "y ~ a + g + center(b) + a:b"
    data = from_formula(formula, frame, controls="c", weights="w", missing="mean")
    a, b = (frame[name][4:].fillna(frame[name][4:].mean()) for name in "ab")
    assert data.rows.n_missing == 4
    assert_allclose(data.regressors.exog[:, 2:], np.c_[a, b - b.mean(), a * b], atol=1e-12)
    assert_allclose(data.encoder.encode(frame[4:6])[0].exog, data.regressors.exog[:2], atol=1e-12)
    with pytest.raises(DataError, match="'a' is a predictor whose missing values were imputed"):
        data.rows.labels("a", "groups")


def test_codes_reach_terms_and_categories_but_not_the_response(frame):
    frame["k"] = np.resize([0, 1, 2], 40)
    frame.loc[0, "k"], frame.loc[1, "g"], frame.loc[2, ["y", "c"]] = 2_000, "./.", 0.5
    frame.loc[3, "a"] = 0.5
    data = from_formula(
        "y ~ C(k) + g + np.exp(a)", frame, controls="c", missing_values=[2_000, "./.", 0.5]
    )
    assert data.regressors.index[:2].tolist() == [2, 4]
    assert data.exog_names == ["C(k)[T.1]", "C(k)[T.2]", "g[T.mid]", "g[T.top]", "np.exp(a)"]
    assert data.encoder.encode(frame[:5])[1].tolist() == [False, False, True, False, True]


def test_messages_about_gaps(frame):
    with pytest.raises(DataError, match=r"Too few rows.*missing='impute'"):
        from_arrays(Y, np.where(np.eye(60), np.nan, 1.0))
    frame.loc[:20, "a"] = frame["b"] = np.nan
    with pytest.warns(MissingDataWarning, match="mostly missing.*'a', 'b'"):
        assert np.isfinite(from_formula("y ~ .", frame, missing="mean").regressors.exog).all()
    with pytest.raises(OptionError, match="missing_values must be"):
        from_formula("y ~ c", frame, missing_values={"c": 9})
