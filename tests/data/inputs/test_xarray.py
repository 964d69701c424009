"""xarray's labels count as pandas' do, and a matrix with its samples in columns is pointed out."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import confoundreg as cr
from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError

xr = pytest.importorskip("xarray")


@pytest.fixture
def table(frame):
    return frame.set_axis([f"s{i}" for i in range(40)]).rename_axis("sample")


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
def test_names_and_labels_are_kept(table):
    y = table.y.rename("height")
    x = table[["a", "b", "c"]]
    res = cr.ConfoundedOLS(xr.DataArray(y), xr.DataArray(x)).fit()
    expected = cr.ConfoundedOLS(y, x).fit()
    assert res.params.equals(expected.params)
    assert res.resid.equals(expected.resid)
    assert res.model.endog_names == "height"
    shuffled = x.iloc[::-1, ::-1]
    assert res.predict(xr.DataArray(shuffled)).equals(expected.predict(shuffled))


def test_samples_in_another_order(table):
    x = xr.DataArray(table[["a", "b"]])
    backwards = table[::-1].assign(w=np.arange(1.0, 41)).to_xarray()
    for y in (backwards.y, backwards.y.to_series()):
        with pytest.raises(DataError, match=r"different indexes.*reindex"):
            from_arrays(y, x)
    data = from_arrays(backwards.y.reindex_like(x), x, weights=backwards.w)
    assert_array_equal(data.endog, table.y)
    assert_array_equal(data.weights, np.arange(40.0, 0, -1))
    assert_array_equal(
        data.rows.labels(backwards.g, "groups"), table.g.astype("category").cat.codes
    )
    for responses in (backwards[["c"]], backwards[["c"]].to_array().T):
        (group,), _ = data.for_responses(responses)
        assert group.names == ["c"]
        assert_array_equal(group.values[:, 0], table.c)
    mixed = from_formula("y ~ a", {"y": backwards.y, "a": xr.DataArray(table.a)})
    assert_array_equal(mixed.endog, table.y[mixed.regressors.index])
    assert_array_equal(mixed.regressors.exog[:, 0], table.a[mixed.regressors.index])
    with pytest.raises(DataError, match="'x' has other row labels"):
        from_formula("y ~ x", {"y": backwards.y, "x": x})


def test_a_dataset_is_a_table(table):
    data = from_formula("y ~ .", table.to_xarray())
    expected = from_formula("y ~ .", table)
    assert data.exog_names == expected.exog_names
    assert data.regressors.index.equals(table.index)
    assert_array_equal(data.regressors.exog, expected.regressors.exog)


def test_without_coordinates_rows_go_by_position(table):
    data = from_arrays(table.y, xr.DataArray(table[["a", "b"]].to_numpy()))
    assert data.exog_names == ["x1", "x2"]
    assert_array_equal(data.regressors.exog, table[["a", "b"]])


@pytest.mark.parametrize("kind", [np.asarray, xr.DataArray, lambda table: table])
def test_a_transposed_matrix(table, kind):
    wide = kind(table[["a", "b"]].T)
    for y in (table.y, table.y.to_numpy()):
        with pytest.raises(DataError, match=r"shape \(2, 40\).*pass exog\.T"):
            from_arrays(y, wide)
    with pytest.raises(DataError, match=r"pass responses\.T"):
        from_arrays(table.y, table.c).for_responses(wide)
    assert_array_equal(from_arrays(table.y, wide.T).regressors.exog, table[["a", "b"]])


def test_an_anndata_is_told_what_to_pass(table):
    adata = SimpleNamespace(obs=table[["y"]], var_names=["a", "b"], X=table[["a", "b"]].to_numpy())
    for build in (lambda: from_arrays(table.y, adata), lambda: from_formula("y ~ .", adata)):
        with pytest.raises(TypeError, match=r"AnnData.*adata\.to_df\(\)"):
            build()
