"""Dummies and other parts of a whole are found, and each one's score is orthogonal to the rest."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import confoundreg as cr
from confoundreg.estimation import methods
from confoundreg.estimation.design import inverse
from confoundreg.estimation.design.parts import find_runs
from confoundreg.estimation.scores.orthogonal import partial_out_siblings
from confoundreg.matrix.columns import HeldColumns
from confoundreg.matrix.compact import CompactMatrix

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
N = 300


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = cr.datasets.make_confounded(N, 100, 3, 2, rng=0).data
    return table.assign(
        g=rng.choice(list("abcdef"), N), h=rng.choice(["m", "f"], N), u=rng.random(N)
    )


def runs_of(x, nodes=None, most=50):
    nodes = np.arange(x.shape[1]) if nodes is None else np.array(nodes)
    return find_runs(CompactMatrix.of(x), nodes, most)


@pytest.mark.parametrize(
    "recode", [np.asarray, lambda x: (x - x.mean(0)) / x.std(0), lambda x: 7 * x]
)
def test_dummies_are_one_run_however_they_are_scaled(data, recode):
    dummies = pd.get_dummies(data.g, drop_first=True).to_numpy(float)
    runs = runs_of(np.column_stack([data.x1, recode(dummies), data.x2]))
    assert {node: run.columns for node, run in runs.items()} == dict.fromkeys(
        range(1, 6), range(1, 6)
    )
    assert runs[1].unsteadiness == pytest.approx(dummies.sum(1).var() / dummies.var(0).sum())


def test_a_rare_column_that_fits_beside_some_levels_splits_none_off(data):
    dummies = pd.get_dummies(data.g, drop_first=True).to_numpy(float)
    rare = np.arange(N) == np.argmax(dummies[:, 3])
    runs = runs_of(np.column_stack([rare, dummies]))
    assert all(runs[node].columns == range(1, 6) for node in range(1, 6))


@given(st.integers(0, 1000), st.integers(0, 19), st.integers(2, 8))
def test_a_node_gets_the_steadiest_run_whichever_others_are_asked_for(seed, node, most):
    rng = np.random.default_rng(seed)
    x = 1.0 * (rng.random((30, 20)) < 0.08)
    x[rng.integers(30, size=20), np.arange(20)] = 1
    spreads = []
    for start in range(node + 1):
        fitting = (np.cumsum(x[:, start : start + most], axis=1).max(axis=0) <= 1).sum()
        parts = x[:, start : start + fitting]
        if start + fitting > node and fitting > 1:
            spreads.append(parts.sum(axis=1).var() / parts.var(axis=0).sum())
    for nodes in (None, [node]):
        found = runs_of(x, nodes, most).get(node)
        assert (found.unsteadiness if found else 1) == pytest.approx(min(spreads, default=1))


def test_siblings_are_partialled_out_as_by_least_squares():
    x = np.random.default_rng(0).normal(size=(40, 8)) + np.arange(40)[:, None] % 3
    members = np.array([[2, 0, 3, 7]])
    grams = (x.T @ x)[np.ix_(members[0], members[0])][None]
    marks = partial_out_siblings(HeldColumns(x, x.T @ x), members, grams, {2: (1, 2, 3, 4)})
    others = x[:, [1, 3, 4]]
    left = x[:, members[0]] - others @ np.linalg.lstsq(others, x[:, members[0]], rcond=None)[0]
    np.testing.assert_allclose(grams[0], left.T @ left, atol=1e-9)
    assert marks.toarray().tolist() == [[0, 1, 0, 1, 1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("formula", "most_gram"), [("g", 2000), ("g", 0), ("h * g", 2000), ("bs(u, df=6)", 0)]
)
def test_scores_are_orthogonal_to_the_siblings(data, formula, most_gram, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", most_gram)
    terms = np.asarray(patsy.dmatrix(formula, data))[:, 1:]
    x = np.hstack([terms, data.filter(like="x")])
    scores = cr.ConfoundedOLS(data.y, x).fit()._fit.scores
    own = np.arange(terms.shape[1])
    products = scores.vectors(own) @ scores.columns.take(own).T
    np.testing.assert_allclose(products, np.diag(scores.zx[own]), atol=1e-7)


def test_a_full_set_of_dummies_still_fits(data):
    x = np.hstack([pd.get_dummies(data.g).to_numpy(float), data.filter(like="x")])
    assert np.isfinite(cr.ConfoundedOLS(data.y, x).fit().bse).all()


def test_a_score_that_rounding_would_empty_stays_the_plain_one(data, monkeypatch):
    x = np.hstack([pd.get_dummies(data.g).to_numpy(float), data.filter(like="x")])
    plain = cr.ConfoundedOLS(data.y, x).fit()
    monkeypatch.setattr(inverse, "_TAKES_PART", 2)  # so that the full set seems identified
    np.testing.assert_allclose(cr.ConfoundedOLS(data.y, x).fit().bse, plain.bse, rtol=1e-6)
