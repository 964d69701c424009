import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import confoundreg as cr
from confoundreg._util import parallel
from confoundreg.debias import methods
from confoundreg.debias.methods import METHODS
from confoundreg.diagnostics.notes.identification import unidentified
from confoundreg.linalg import arrays


@pytest.fixture(scope="module")
def yx(sim):
    return sim.data.y.to_numpy(), sim.data.drop(columns="y").to_numpy()


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_row_order_column_order_and_units(yx, res, seed):
    rng, (y, x) = np.random.default_rng(seed), yx
    rows, columns = rng.permutation(len(y)), rng.permutation(x.shape[1])
    units = 10 ** rng.uniform(-9, 9, x.shape[1]) * rng.choice([-1, 1], x.shape[1])
    y_unit = 10 ** rng.uniform(-9, 9)
    moved = ((x + rng.uniform(-1e6, 1e6, x.shape[1])) * units)[rows][:, columns]
    other = cr.ConfoundedOLS((y[rows] + 1e6) * y_unit, moved).fit_inference()
    expected = (res.tvalues.to_numpy() * np.sign(units))[columns]
    np.testing.assert_allclose(other.tvalues, expected, atol=1e-6)
    expected = (res.bse.to_numpy() * y_unit / abs(units))[columns]
    np.testing.assert_allclose(other.bse, expected, rtol=1e-6)


@pytest.mark.parametrize("max_gram", [0, 2000])
@pytest.mark.parametrize("n_factors", [0, 3, "auto", "weights"])
@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
def test_the_order_of_dummies_and_linked_markers(monkeypatch, max_gram, n_factors):
    monkeypatch.setattr(methods, "MAX_GRAM", max_gram)
    rng = np.random.default_rng(0)
    n = 200
    # Each marker differs from its founder in two rows of either kind, so many are equally near.
    markers = np.repeat([rng.permutation(n) % 2 for _ in range(2)], 45, axis=0)
    for marker in markers:
        kinds = [rng.choice(np.flatnonzero(marker == kind), 2, replace=False) for kind in (0, 1)]
        marker[np.concatenate(kinds)] ^= 1
    dummies = np.eye(10)[rng.integers(10, size=n), 1:]
    x = pd.DataFrame(np.hstack([dummies, markers.T, rng.standard_normal((n, 120))])).add_prefix("x")
    y = 1.5 * dummies.sum(axis=1) + x.x20 + x.x150 + rng.standard_normal(n)
    first, second = (
        cr.ConfoundedOLS(y, table).fit(n_factors=n_factors)
        for table in (x, x.sample(frac=1, axis=1, random_state=0))
    )
    np.testing.assert_allclose(second.tvalues[x.columns], first.tvalues, atol=1e-6)
    np.testing.assert_allclose(second.pvalues[x.columns], first.pvalues, atol=1e-6)


@pytest.mark.parametrize("kind", ["dummies", "shares", "total"])
def test_a_dependent_group_is_found_wherever_it_stands(kind):
    rng = np.random.default_rng(0)
    n = 300
    group = rng.dirichlet(np.ones(12), n)
    if kind == "dummies":
        group = np.eye(12)[group.argmax(axis=1)]
    if kind == "total":
        group = rng.standard_normal((n, 12))
        group[:, -1] = group[:, :-1].sum(axis=1)
    order = rng.permutation(412)
    x = np.hstack([group, rng.standard_normal((n, 400))])[:, order]
    fit = cr.ConfoundedOLS(rng.standard_normal(n), x).fit(n_factors=0)._fit
    places = np.flatnonzero(order < 12)
    found = unidentified(fit.design, fit.nodewise, places[:1])
    assert found[places[0]].tolist() == places.tolist()


@pytest.mark.parametrize("method", [name for name in METHODS if name != "adjusted"])
def test_the_papers_methods_follow_their_folds(sim, method):
    data = sim.data.assign(fold=np.arange(150) % 10)
    shuffled = data.sample(frac=1, random_state=0).iloc[:, ::-1]
    shuffled = shuffled.assign(y=1000 * shuffled.y)
    first, second = (
        cr.ConfoundedOLS.from_formula("y ~ . - fold", frame).fit(method, cv=cv, terms=["x2", "x7"])
        for frame, cv in ((data, None), (shuffled, "fold"))
    )
    np.testing.assert_allclose(second.params[["x2", "x7"]], 1000 * first.params, rtol=1e-6)
    np.testing.assert_allclose(second.tvalues[["x2", "x7"]], first.tvalues, atol=1e-6)


@pytest.mark.parametrize("max_gram", [0, 2000])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_threads_blocks_and_terms_change_nothing(monkeypatch, max_gram, cov_type):
    data = cr.datasets.make_confounded(60, 150, 4, 2, "banded", rng=0).data
    model = cr.ConfoundedOLS.from_formula("y ~ .", data)
    expected = model.fit_inference(n_jobs=1, cov_type=cov_type).summary_frame().iloc[:, :6]
    monkeypatch.setattr(methods, "MAX_GRAM", max_gram)
    monkeypatch.setattr(parallel, "_WORTH_THREADS", 0)
    for n_jobs, terms in ((2, None), (7, None), (2, ["x140", "x3"])):
        table = model.fit(n_jobs=n_jobs, terms=terms, cov_type=cov_type).summary_frame().iloc[:, :6]
        wanted = expected.loc[["x3", "x140"]] if terms else expected
        pd.testing.assert_frame_equal(table, wanted, rtol=1e-7, atol=1e-9)


def test_with_no_penalty_and_no_factors_it_is_least_squares(yx):
    y = yx[0]
    x = yx[1][:, :40]  # too many columns for exact scores
    res = cr.ConfoundedOLS(y, x).fit(n_factors=0, initial_penalty=1e-9, nodewise_constant=1e-4)
    ols = sm.OLS(y, sm.add_constant(x)).fit()
    np.testing.assert_allclose(res.params, ols.params[1:], rtol=1e-4)
    assert (res.scale, res.df_resid) == pytest.approx((ols.scale, ols.df_resid))
    # The residual sum of squares is divided by m here, and by m - p in least squares.
    np.testing.assert_allclose(res.bse, ols.bse[1:] * np.sqrt(109 / 149), rtol=1e-3)


def test_a_gram_matrix_in_panels(monkeypatch):
    monkeypatch.setattr(arrays, "_PANEL", 12)
    x = np.random.default_rng(0).standard_normal((7, 20))
    np.testing.assert_allclose(arrays.gram_matrix(x), x.T @ x)
