"""Scores that are orthogonal to close neighbours, and exact ones, against dense numpy."""

import numpy as np
import pytest

import confoundreg as cr
from confoundreg._util import parallel
from confoundreg.debias import methods
from tests import literal

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def ages(n, p, n_factors=2):
    """Age and its square, whose effects cancel, then a group, its interaction and two pairs."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(n, n_factors))
    x = rng.normal(size=(n, p)) + hidden @ rng.uniform(-3, 3, (n_factors, p))
    age = rng.uniform(20, 65, n)
    group = 1.0 * (rng.random(n) < 0.5)
    x[:, :4] = np.column_stack([age, age**2, group, group * age])
    x[:, 5] = x[:, 4] + 0.7 * rng.normal(size=n)
    x[:, 7] = x[:, 6] + 0.3 * rng.normal(size=n)
    y = 0.4 * age - 0.0045 * age**2 + group + x[:, 4] - x[:, 9] + hidden.sum(axis=1)
    return y + rng.normal(size=n), x


def hidden_pair():
    """Column 2 has a close neighbour, and the rest of it is the difference of columns 0 and 1."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 50))
    difference = x[:, 1].copy()
    x[:, 1] = x[:, 0] + 0.1 * difference
    x[:, 2] = 2 * x[:, 3] + difference + 0.5 * x[:, 2]
    return 10 * (x[:, 1] - x[:, 0]) + x[:, 9] + rng.normal(size=150), x


def scores_of(res):
    scores = res._fit.nodewise
    return scores.vectors(np.arange(len(scores.nodes))).T


def assert_matches(res, slow):
    np.testing.assert_allclose(scores_of(res), slow.z, atol=1e-6)
    np.testing.assert_allclose(res.bse, slow.bse, rtol=1e-5)
    np.testing.assert_allclose(res.tvalues, slow.params / slow.bse, atol=1e-5)


@pytest.fixture(scope="module")
def wide():
    y, x = ages(100, 110)
    model = cr.ConfoundedOLS(y, x)
    return model, literal.fit(y, x, removed=model.fit(n_factors=2)._fit.factor_basis)


@pytest.mark.parametrize("solver", ["native", "glmnet"])
def test_close_neighbours_go_unpenalised(wide, solver):
    if solver == "glmnet":
        pytest.importorskip("glmnet")
    model, slow = wide
    assert [free[:1] for free in slow.free[:6]] == [[1], [0], [3], [2], [5], [4]]
    res = model.fit(n_factors=2, solver=solver)
    assert_matches(res, slow)
    for j, free in enumerate(slow.free):
        np.testing.assert_allclose(scores_of(res)[:, j] @ slow.x[:, free], 0, atol=1e-8)


def test_close_neighbours_without_a_gram_matrix(monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", 0)
    y, x = ages(100, 110)
    res = cr.ConfoundedOLS(y, x).fit(n_factors=2)
    assert res._fit.nodewise.columns.gram is None
    assert_matches(res, literal.fit(y, x, removed=res._fit.factor_basis, hidden=False))


def test_a_tight_pair_goes_unpenalised_where_its_difference_is_close():
    y, x = hidden_pair()
    slow = literal.fit(y, x, removed=np.empty((150, 0)))
    assert slow.free[2] == [3, 0, 1]
    assert_matches(cr.ConfoundedOLS(y, x).fit(n_factors=0), slow)


@pytest.fixture(scope="module")
def tall():
    y, x = ages(300, 50)
    model = cr.ConfoundedOLS(y, x)
    return model, literal.fit(y, x, removed=model.fit(n_factors=2)._fit.factor_basis)


def test_well_explained_columns_of_tall_data_get_exact_residuals(tall):
    model, slow = tall
    assert slow.exact[[0, 1, 2, 3, 6, 7]].all()
    assert not slow.exact.all()
    res = model.fit(n_factors=2)
    np.testing.assert_array_equal(res._fit.nodewise.exact, slow.exact)
    assert_matches(res, slow)
    white = np.linalg.norm(slow.z * slow.r[:, None], axis=0) * abs(slow.robust)
    np.testing.assert_allclose(model.fit(n_factors=2, cov_type="HC0").bse, white, rtol=1e-5)


@pytest.mark.parametrize("shape", [(100, 110), (300, 50)])
def test_order_units_terms_threads_and_screening_change_nothing(shape, monkeypatch):
    y, x = ages(*shape)
    model = cr.ConfoundedOLS(y, x)
    expected = model.fit(n_jobs=1).tvalues
    rng = np.random.default_rng(1)
    order = rng.permutation(shape[1])
    units = 10 ** rng.uniform(-6, 6, shape[1]) * rng.choice([-1, 1], shape[1])
    moved = cr.ConfoundedOLS(y, (x * units)[:, order]).fit()
    np.testing.assert_allclose(moved.tvalues, (expected * np.sign(units))[order], atol=1e-6)
    np.testing.assert_allclose(model.fit(terms=["x2", "x6"]).tvalues, expected[[1, 5]], atol=1e-7)
    screened = model.fit(screen=True).tvalues
    estimated = ~np.isnan(screened)
    assert estimated[:6].any()
    np.testing.assert_allclose(screened[estimated], expected[estimated], atol=1e-7)
    monkeypatch.setattr(parallel, "_WORTH_THREADS", 0)
    np.testing.assert_allclose(model.fit(n_jobs=3).tvalues, expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(100, 110), (300, 50)])
@pytest.mark.parametrize("n_factors", [0, 2, "weights"])
def test_compact_columns_give_the_same(shape, n_factors, request, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", 0)
    y, x = ages(*shape)
    x = x.astype(np.float32)
    options = {"n_factors": n_factors, "cov_type": "HC3"}
    held = cr.ConfoundedOLS(y, x.astype(float)).fit(**options)
    request.getfixturevalue("small_limits")
    compact = cr.ConfoundedOLS(y, x).fit(**options)
    assert not isinstance(compact._fit.design.raw, np.ndarray)
    np.testing.assert_allclose(compact.tvalues, held.tvalues, atol=1e-5)


@pytest.mark.parametrize("method", ["decorrelate", "standard"])
def test_the_papers_methods_penalise_every_neighbour(method):
    y, x = ages(300, 50)
    res = cr.ConfoundedOLS(y, x).fit(method, terms=["x1"], nodewise_constant=1)
    unit = res._fit.nodewise.columns.dense()
    coef = literal.lasso(unit[:, 1:], unit[:, 0], np.full(49, np.sqrt(np.log(50) / 300)))
    np.testing.assert_allclose(scores_of(res)[:, 0], unit[:, 0] - unit[:, 1:] @ coef, atol=1e-7)
    assert res._fit.design.transform.df == res.n_factors
    assert not res.use_t
