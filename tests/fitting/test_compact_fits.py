"""Whole fits on data that stay compact, against the same data as float64."""

import io
import tracemalloc

import joblib
import numpy as np
import pytest
from scipy import sparse

import confoundreg as cr
from confoundreg._util import memory
from confoundreg.debias import methods
from confoundreg.debias.nodewise import lassos
from confoundreg.deconfound import blockwise, partitions
from confoundreg.discovery import groups
from confoundreg.exceptions import TooLargeError
from confoundreg.linalg import compact, standardized
from confoundreg.linalg.compact import CompactMatrix

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 0)
    monkeypatch.setattr(methods, "MAX_GRAM", 100)
    monkeypatch.setattr(standardized, "BLOCK_CELLS", 2**13)
    monkeypatch.setattr(blockwise, "PANEL_CELLS", 2**13)


def markers(n, p, seed=0):
    """Two populations, with a copy, a flipped copy, a constant, a twin and a sex-linked marker."""
    rng = np.random.default_rng(seed)
    population, sex = np.arange(n) % 2, rng.integers(2, size=n)
    x = rng.binomial(2, rng.uniform(0.1, 0.9, (2, p))[population]).astype(np.int8)
    x[:, 5], x[:, 6], x[:, 7], x[:, 8] = x[:, 0], 2 - x[:, 1], 1, 2 * sex
    x[:, 9] = x[:, 2]
    x[0, 9] = (x[0, 2] + 1) % 3
    y = x[:, :3] @ [2.0, -2, 2] + population + sex + rng.standard_normal(n)
    return y, x, sex


def both(y, x, controls=None, **options):
    stored = cr.ConfoundedOLS(y, x, controls=controls)
    assert isinstance(stored.model_data.regressors.exog, CompactMatrix)
    values = (x.toarray() if sparse.issparse(x) else np.array(x)).astype(float)
    return stored.fit(**options), cr.ConfoundedOLS(y, values, controls=controls).fit(**options)


def assert_same(res, expected):
    assert res.dropped.to_dict() == expected.dropped.to_dict()
    for name in ("params", "bse", "pvalues", "initial_params", "resid", "loadings"):
        found, wanted = getattr(res, name), getattr(expected, name)
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("shape", [(80, 300), (200, 60), (70, 90)])
@pytest.mark.parametrize(
    "options", [{}, {"screen": True}, {"cov_type": "HC3", "standardize": False, "n_factors": 1}]
)
def test_int8_gives_the_answers_of_float64(shape, options):
    y, x, sex = markers(*shape)
    res, expected = both(y, x, sex, **options)
    assert list(res.dropped.index) == ["x6", "x7", "x8", "x9"]
    assert res.multipletests().reject[:2].all()
    assert_same(res, expected)


def test_float32_with_an_offset_memmaps_and_sparse_matrices(tmp_path):
    y, x, _ = markers(80, 300)
    np.save(tmp_path / "x.npy", x)
    shifted = (x + 3e6 + np.random.default_rng(0).random(x.shape)).astype(np.float32)
    for stored in (shifted, np.load(tmp_path / "x.npy", mmap_mode="r"), sparse.csr_array(x)):
        assert_same(*both(y, stored, screen=True))


def test_many_nodes_are_held_or_fitted_in_blocks(monkeypatch):
    y, x, _ = markers(60, 150)
    monkeypatch.setattr(lassos, "_MANY_NODES", 10)
    assert_same(*both(y, x, n_jobs=2))
    monkeypatch.setattr(compact, "DENSE_CELLS", x.size - 1)
    monkeypatch.delattr(blockwise.BlockwisePredictors, "exceeding")
    assert_same(*both(y, x))


@pytest.mark.parametrize("method", ["decorrelate_trim", "standard"])
def test_the_papers_methods(method):
    y, x, _ = markers(60, 40)
    res, expected = both(y, x, method=method)
    assert_same(res, expected)
    assert_same(reopened(res).refit(y[::-1]), expected.refit(y[::-1]))


def reopened(res):
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    return cr.ConfoundedOLSResults.load(file)


def test_what_follows_a_fit():
    y, x, sex = markers(80, 300)
    y[3] = np.nan
    res, expected = both(y, x, sex, screen=True)
    loaded, other = reopened(res), y + x[:, 20]
    assert_same(loaded.refit(other), expected.refit(other))
    np.testing.assert_allclose(loaded.cov_params(column=[0, 1]), expected.cov_params(column=[0, 1]))
    np.testing.assert_allclose(res.predict(x, controls=sex), expected.predict(x, controls=sex))
    assert list(res.discovery_sets().members) == list(expected.discovery_sets().members)
    rates, wanted = res.calibrate(reps=3), expected.calibrate(reps=3)
    assert (rates.fdr, rates.power) == (wanted.fdr, wanted.power)


@pytest.mark.parametrize("people", [12, 200])
def test_the_design_is_never_expanded(people, monkeypatch):
    """With 12 distinct people, the rank is too low for the Gram matrix's eigenvalues."""
    monkeypatch.setattr(blockwise, "_CACHED_CELLS", 2**13)
    monkeypatch.setattr(groups, "MAX_SIZE", 50)  # its square is held, whatever the design
    monkeypatch.setattr(partitions, "_POOL", 200)  # likewise
    y, x, _ = markers(people, 8000)
    x, y = np.resize(x, (200, 8000)), np.resize(y, 200) + np.sin(np.arange(200))
    model = cr.ConfoundedOLS(y, x)
    cr.ConfoundedOLS(y, x[:, :300]).fit(screen=True)  # compiles
    monkeypatch.delattr(blockwise.BlockwisePredictors, "dense")
    tracemalloc.start()
    model.fit(screen=True, n_factors=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.size


def test_the_memory_check_knows_what_is_expanded(monkeypatch):
    y, x, _ = markers(200, 8000)
    monkeypatch.setattr(methods, "PANEL_CELLS", 2**13)
    monkeypatch.setattr(memory, "available_bytes", lambda: 8 * x.size)
    assert cr.ConfoundedOLS(y, x).fit(screen=True).df_model >= 3
    with pytest.raises(TooLargeError, match="int8"):
        cr.ConfoundedOLS(y, x.astype(float)).fit(screen=True)
    with pytest.raises(TooLargeError, match="solver='native'"):
        cr.ConfoundedOLS(y, x).fit(screen=True, solver="glmnet")
    with pytest.raises(TooLargeError, match="method='adjusted'"):
        cr.ConfoundedOLS(y, x).fit("decorrelate")


def test_the_compact_design_goes_to_a_dask_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(lassos, "_MANY_NODES", 10)
    y, x, sex = markers(60, 150)
    expected = both(y, x, sex)[1]
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "silence_logs": 50}
    with (
        distributed.Client(**options, n_workers=1, dashboard_address="127.0.0.1:0") as client,
        joblib.parallel_config(backend="dask"),
    ):
        res = cr.ConfoundedOLS(y, x, controls=sex).fit()
        assert client.cluster.workers[0].state.executed_count > 1
    assert_same(res, expected)
