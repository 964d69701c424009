"""Predictors that are read in blocks, against the same predictors held as float64."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from threadpoolctl import threadpool_limits

import confoundreg as cr
from confoundreg._util.parallel import Workers
from confoundreg.analysis.options import make_settings
from confoundreg.debias import methods
from confoundreg.deconfound import blockwise
from confoundreg.deconfound import controls as projection
from confoundreg.deconfound.blockwise import partial_out_blockwise
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.copies import find_copies
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.fitting.preparation import prepare_data
from confoundreg.linalg import compact, standardized, tiles
from confoundreg.linalg.columns import HeldMatrix
from confoundreg.linalg.compact import CompactMatrix

N = 42


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(standardized, "BLOCK_CELLS", 600)
    monkeypatch.setattr(blockwise, "_CACHED_CELLS", 400)
    monkeypatch.setattr(blockwise, "PANEL_CELLS", 500)
    monkeypatch.setattr(blockwise, "_HELD", 0)
    monkeypatch.setattr(compact, "_VIEWED_COLUMNS", 40)
    monkeypatch.setattr(compact, "_BLOCK_CELLS", 600)
    monkeypatch.setattr(tiles, "_PATCHES", {4: (3, 16), np.inf: (8, 11)})


def stored(kind, rng, p):
    """Return a compact matrix, and its values as float64."""
    counts = rng.integers(0, 3, (N, p), np.int8)
    if kind == "offset":
        values = (1e6 + rng.standard_normal((N, p))).astype(np.float32)
        return CompactMatrix.of(values), values.astype(float)
    if kind == "tiny":
        values = 1e-60 * rng.standard_normal((N, p))
        values.flags.writeable = False
        return CompactMatrix.of(values), values
    if kind == "sparse":
        return CompactMatrix.of(sparse.csr_array(counts)), counts.astype(float)
    if kind == "mixed":
        parts = [CompactMatrix.of(counts[:, ::2]), CompactMatrix.of(counts[:, 1::2] > 0)]
        values = np.where(np.arange(p) % 2, counts > 0, counts).astype(float)
        return CompactMatrix.join(parts, [np.arange(0, p, 2), np.arange(1, p, 2)]), values
    if kind.startswith("rows"):
        rows = np.sort(rng.choice(N + 9, N, replace=False))
        taller = np.full((N + 9, 2 * p), 99, np.int8, order=kind[-1])[:, :p]
        taller[rows] = counts
        return CompactMatrix.of(taller).take_rows(rows), counts.astype(float)
    if kind == "reversed":
        return CompactMatrix.of(counts[::-1, ::-1]), counts[::-1, ::-1].astype(float)
    gaps, fill = rng.random((N, p)) < 0.1, rng.random(p)
    coded = np.array(np.where(gaps, 9, counts), np.int8, order=kind)
    return CompactMatrix.of(coded, [9]).filled(fill), np.where(gaps, fill, counts)


def partialling(kind, rng):
    """Return controls, and the matrix that applies them."""
    numeric = rng.standard_normal((N, 2 if kind != "intercept" else 0))
    codes, weights = np.r_[0, 1 + np.arange(N - 1) % 4], rng.uniform(1e3, 1e4, N)
    if kind in ("panel", "many levels"):
        controls = Controls(numeric, (codes,), True, weights)
        root, basis = np.diag(np.sqrt(weights))[1:], np.c_[numeric, np.eye(5)[codes]]
    else:
        controls = Controls(numeric, (), kind != "uncentred")
        root, basis = np.eye(N), np.c_[numeric, np.ones((N, int(kind != "uncentred")))]
    return controls, root - root @ basis @ np.linalg.pinv(root @ basis) @ root


@pytest.mark.parametrize("p", [30, 700])
@pytest.mark.parametrize(
    ("storage", "control"),
    [
        ("C", "panel"),
        ("F", "uncentred"),
        ("offset", "numeric"),
        ("tiny", "intercept"),
        ("sparse", "panel"),
        ("mixed", "numeric"),
        ("rows C", "many levels"),
        ("rows F", "numeric"),
        ("reversed", "intercept"),
    ],
)
def test_every_operation_equals_the_explicit_matrix(storage, control, p, monkeypatch):
    if control == "many levels":
        monkeypatch.setattr(projection, "_MOST_SPANNED", 2)
    rng = np.random.default_rng(0)
    (raw, values), (controls, operator) = stored(storage, rng, p), partialling(control, rng)
    x = operator @ (values - values[0] * (control != "uncentred"))
    found = partial_out_blockwise(raw, controls)
    np.testing.assert_allclose(found.lengths, np.linalg.norm(x, axis=0), rtol=1e-10)

    keep = rng.random(p) < 0.85
    predictors = found.predictors.select(keep, found.lengths[keep])
    x = x[:, keep] / found.lengths[keep]
    close = {"atol": 1e-11, "rtol": 0}
    np.testing.assert_allclose(predictors.smaller_gram(), x.T @ x if p < N else x @ x.T, **close)
    rows = rng.standard_normal((5, len(x)))
    np.testing.assert_allclose(predictors.row_products(rows, False), rows @ x @ x.T, atol=1e-9)
    np.testing.assert_allclose(predictors.row_products(rows, True), rows @ x @ x.T, atol=1e-4)
    condensed = predictors.condensed()
    assert condensed.shape[1] <= len(x)
    np.testing.assert_allclose(condensed @ condensed.T, x @ x.T, **close)

    basis, kept = np.linalg.svd(x)[0][:, :2], np.array([0, 0.5])
    shrunk = predictors.shrink(Shrinkage(basis, kept))
    np.testing.assert_allclose(shrunk.coordinates, basis.T @ x, **close)
    x = x - basis @ np.diag(1 - kept) @ basis.T @ x
    np.testing.assert_allclose(shrunk.lengths, np.linalg.norm(x, axis=0), **close)

    columns = pickle.loads(pickle.dumps(shrunk.predictors.as_columns(None)))
    np.testing.assert_allclose(columns.dense(), x, **close)
    np.testing.assert_allclose(columns.take(np.array([9, 2, 9])), x.T[[9, 2, 9]], **close)
    vectors, coef = rng.standard_normal((11, len(x))), rng.standard_normal((3, x.shape[1]))
    for some in (vectors, vectors[:3], vectors[0], vectors[:0]):
        np.testing.assert_allclose(columns.products(some), some @ x, **close)
    for some in (coef, coef[0], sparse.csr_array(coef * (coef > 1.5)), 0 * coef[0], coef[:0]):
        np.testing.assert_allclose(columns.combine(some), some @ x.T, **close)

    floors, exact = rng.uniform(0.5, 2, 11), np.abs(vectors @ x)
    with threadpool_limits(2, "blas"):
        bounds = columns.exceeding(vectors, floors).toarray()
    assert np.all(bounds[exact >= floors[:, None]] > 0)
    listed = bounds > 0
    assert np.all((exact <= bounds)[listed] & (bounds < exact + 1e-3)[listed])
    assert np.all((exact > floors[:, None] - 1e-3)[listed])


@pytest.mark.parametrize("p", [30, 100])
def test_columns_that_are_nearly_removed_keep_their_digits(p):
    rng = np.random.default_rng(1)
    values, age = rng.standard_normal((N, p)), rng.standard_normal((N, 1))
    values[:, 0] += 1e5 * age[:, 0]
    controls = Controls(age, (), True)
    x = controls.residualize(values)[0]
    x /= np.linalg.norm(x, axis=0)
    found = partial_out_blockwise(CompactMatrix.of(values), controls)
    predictors = found.predictors.select(np.ones(p, bool), found.lengths)
    np.testing.assert_allclose(predictors.smaller_gram(), x.T @ x if p < N else x @ x.T, atol=1e-9)
    products = predictors.row_products(np.eye(N), single=True)
    np.testing.assert_allclose(products, x @ x.T, atol=1e-5)

    factor = x[:, [1]] + 1e-6 * x[:, [2]]
    factor /= np.linalg.norm(factor)
    left = np.linalg.norm(x - factor @ (factor.T @ x), axis=0)
    shrunk = predictors.shrink(Shrinkage(factor, np.zeros(1)))
    np.testing.assert_allclose(shrunk.lengths, left, rtol=1e-7)

    vectors = rng.standard_normal((20, N))
    bounds = predictors.exceeding(vectors, np.full(20, 1e-9)).toarray()
    assert np.all(bounds >= np.abs(vectors @ x))


@pytest.mark.parametrize("max_gram", [0, 2000])
def test_the_nearest_column_that_a_nodewise_lasso_used(max_gram, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", max_gram)
    rng = np.random.default_rng(2)
    x = rng.standard_normal((N, 60))
    x[:, 7] = 0.2 * x[:, 7] - x[:, 3]
    data = cr.ConfoundedOLS(rng.random(N), x).model_data
    options = make_settings(data, n_factors=0, nodewise_constant=2.5)
    scores = prepare_data(data, options, Workers(1)).nodewise
    assert scores.nearest(3) == (7, pytest.approx(-np.corrcoef(x.T)[3, 7]))
    assert scores.nearest(0) == (0, 0)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 6), p=st.integers(1, 40))
def test_copies_are_those_that_comparing_every_pair_finds(seed, n, p):
    rng = np.random.default_rng(seed)
    x = rng.choice([0.0, 1.0], (n, p)) + 4e-6 * (rng.random((n, p)) < 0.1)
    x[0] = 1
    x *= rng.choice([-2, 1, 3], p)
    size, candidates = np.linalg.norm(x, axis=0), np.flatnonzero(rng.random(p) < 0.9)
    unit, expected = (x / x[0]) / np.linalg.norm(x / x[0], axis=0), np.arange(p)
    for j in candidates:
        earlier = [k for k in candidates if k <= j and expected[k] == k]
        expected[j] = next(k for k in earlier if np.linalg.norm(unit[:, j] - unit[:, k]) <= 1e-6)
    first, multiple = find_copies(HeldMatrix(x), size, candidates)
    np.testing.assert_array_equal(first, expected)
    np.testing.assert_allclose(x[:, first] * multiple, x, atol=1e-4)
