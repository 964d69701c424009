"""Compact data are filled as float64 data are, and stay compact."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import confoundreg as cr
from confoundreg.data.frames import ModelData, from_arrays, from_formula
from confoundreg.data.imputation import factors, imputers
from confoundreg.linalg import compact
from confoundreg.linalg.compact import CompactMatrix
from confoundreg.linalg.standardized import Standardized

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
OPTIONS = {"missing": "impute", "missing_values": 9}


@pytest.fixture(params=["joint", "factors"])
def either(request, monkeypatch):
    if request.param == "factors":
        monkeypatch.setattr(imputers, "MOST_JOINT", 0)


def markers(n=90, p=120):
    """Three populations, with 5% of the calls missing, and a response that lacks two rows."""
    rng = np.random.default_rng(0)
    x = rng.binomial(2, rng.uniform(0.05, 0.95, (3, p))[np.arange(n) % 3]).astype(np.int8)
    y = x[:, 5] + np.arange(n) % 3 + 0.5 * rng.normal(size=n)
    y[[3, 40]] = np.nan
    x[rng.random(x.shape) < 0.05] = 9
    return x, y


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
def test_every_pass_reads_the_imputed_cells(form, either, request, through_numpy):
    x, y = markers()
    dense = from_arrays(y, x, **OPTIONS).regressors.exog
    request.getfixturevalue("small_limits")
    data = from_arrays(y, form(x), **OPTIONS)
    loaded = ModelData.from_state(through_numpy(data.to_state()))
    rng = np.random.default_rng(0)
    columns = np.delete(np.arange(120), [7, 50])
    shift, scale = rng.uniform(1, 2, (2, 118))
    expected = (dense[:, columns] - shift) * scale
    vectors = rng.normal(size=(3, 88))
    coef = rng.normal(size=(3, 118))
    for matrix in (data.regressors.exog, pickle.loads(pickle.dumps(loaded.regressors.exog))):
        assert isinstance(matrix, CompactMatrix)
        assert_allclose(np.asarray(matrix), dense, atol=1e-6)
        assert_allclose(
            np.asarray(matrix.take_rows(np.array([9, 2, 2]))), dense[[9, 2, 2]], atol=1e-6
        )
        read = Standardized(matrix, columns, shift, scale, np.linalg.norm(expected, axis=0))
        assert_allclose(read.read(), expected, atol=1e-6)
        assert_allclose(read.products(vectors), vectors @ expected, atol=1e-5)
        assert_allclose(read.combine(coef), coef @ expected.T, atol=1e-5)


def test_a_screened_fit_and_its_predictions_are_those_of_float64(either, request):
    x, y = markers()
    table = pd.DataFrame(x).add_prefix("m").assign(y=y, sex=["f", "m"] * 45, w=[1, 2, 3] * 30)
    table.insert(30, "age", np.where(np.arange(90) % 11, np.arange(90.0), np.nan))

    def fit():
        formula = "y ~ . + m1:age + np.sqrt(age)"
        model = cr.ConfoundedOLS.from_formula(
            formula, table, controls="sex", weights="w", **OPTIONS
        )
        return model.fit(screen=True)

    dense = fit()
    request.getfixturevalue("small_limits")
    res = pickle.loads(pickle.dumps(fit()))
    assert isinstance(res.model.model_data.regressors.exog, CompactMatrix)
    assert_allclose(res.params, dense.params, atol=1e-4)
    table.loc[2, "sex"] = None
    assert_allclose(res.predict(table), dense.predict(table), atol=1e-4)
    assert_array_equal(table.iloc[:, :30], x[:, :30])


def test_normal_equations_and_projections_agree(monkeypatch):
    monkeypatch.setattr(imputers, "MOST_JOINT", 0)
    x, y = markers()
    site = np.arange(90) // 15
    x[site == 2, 0] = 9  # a level with nothing observed
    x[:, 1] = np.where(x[:, 1] == 9, 9, site % 3)  # absorbed
    x[4:, 2] = 9  # too few rows for loadings
    controls = pd.DataFrame({"site": pd.Categorical(site), "age": np.sin(np.arange(90))})
    options = OPTIONS | {"controls": controls, "weights": np.resize([1, 2, 5, 3], 90)}
    solved = from_arrays(y, x, **options).regressors.exog
    monkeypatch.setattr(factors, "_MOST_SOLVED", 0)
    assert_allclose(solved, from_arrays(y, x, **options).regressors.exog, atol=1e-3)
    assert_allclose(solved[:, 1], np.delete(site % 3, [3, 40]), atol=1e-8)


def test_a_column_that_the_controls_explain_stays_absorbed(either, small_limits):
    x, y = markers()
    site = np.arange(90) // 15
    x[:, 1] = np.where(np.arange(90) % 4, site % 3, 9)
    controls = pd.DataFrame({"site": pd.Categorical(site)})
    assert "x2" in cr.ConfoundedOLS(y, x, controls=controls, **OPTIONS).fit(screen=True).dropped


def test_no_copy_is_made(monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 100)
    monkeypatch.setattr(compact, "_BLOCK_CELLS", 2**14)
    monkeypatch.setattr(imputers, "SAMPLE_CELLS", 1)
    monkeypatch.setattr(imputers, "_LEAST_SAMPLED", 40)
    x, y = markers()
    from_formula("y ~ .", pd.DataFrame(np.tile(x, 9)).assign(y=y), **OPTIONS)  # loads the code
    wide = np.tile(x, (15, 40))
    tracemalloc.start()
    data = from_arrays(np.resize(y, len(wide)), wide, **OPTIONS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(data.regressors.exog.parts[0].values, wide)
    # 5% of holes take 0.4 of it, and float64 would take 8. scipy 1.11 stacks them in wider types.
    assert peak < (2 if scipy.__version__.startswith("1.11.") else 1.5) * wide.size
