"""Dummies and other parts of a whole are found, and each one's score is orthogonal to the rest."""

import dataclasses

import numpy as np
import pandas as pd
import patsy
import pytest

import confoundreg as cr
from confoundreg.debias import methods
from confoundreg.debias.nodewise.orthogonal import find_term_columns, partial_out_same_term
from confoundreg.deconfound import partitions
from confoundreg.deconfound.partitions import _Packing
from confoundreg.linalg import arrays
from confoundreg.linalg.columns import HeldColumns
from confoundreg.linalg.compact import CompactMatrix

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
N = 300


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = cr.datasets.make_confounded(N, 100, 3, 2, rng=0).data
    return table.assign(
        g=rng.choice(list("abcdef"), N), h=rng.choice(["m", "f"], N), u=rng.random(N)
    )


def wholes_of(x, nodes=None):
    everything = np.arange(x.shape[1])
    return partitions.Partitions().partitions(
        x, everything, everything if nodes is None else np.array(nodes)
    )


def sets_of(x, order):
    """Search the columns in some order, and name them by their places in `x`."""
    return {frozenset(order[whole.columns].tolist()) for whole in wholes_of(x[:, order])}


def coded(formula, data):
    return np.asarray(patsy.dmatrix(formula, data))[:, 1:]


def rare_columns(rng, p):
    return 1.0 * (rng.random((N, p)) < rng.uniform(0.01, 0.05, p))


@pytest.mark.parametrize(
    "recode", [np.asarray, lambda x: (x - x.mean(0)) / x.std(0), lambda x: 7 * x]
)
def test_dummies_are_one_partition_however_they_are_scaled(data, recode):
    dummies = pd.get_dummies(data.g, drop_first=True).to_numpy(float)
    (whole,) = wholes_of(np.column_stack([data.x1, recode(dummies), data.x2]))
    assert sorted(whole.columns) == [1, 2, 3, 4, 5]
    assert whole.unsteadiness == pytest.approx(dummies.sum(1).var() / dummies.var(0).sum())


def test_a_rare_column_that_fits_beside_some_levels_splits_none_off(data):
    dummies = pd.get_dummies(data.g, drop_first=True).to_numpy(float)
    rare = np.arange(N) == np.argmax(dummies[:, 3])
    assert sets_of(np.column_stack([rare, dummies]), np.arange(6)) == {frozenset(range(1, 6))}


@pytest.mark.parametrize("seed", range(3))
def test_categoricals_are_told_apart_when_scattered_among_rare_columns(seed):
    rng = np.random.default_rng(seed)
    dummies = [np.eye(20)[rng.permutation(N) % 20, 1:] for _ in range(3)]
    x = np.hstack([*dummies, rare_columns(rng, 100)])
    expected = {frozenset(range(start, start + 19)) for start in (0, 19, 38)}
    assert sets_of(x, rng.permutation(x.shape[1])) == expected


def test_columns_that_are_disjoint_by_chance_make_no_partition():
    assert not wholes_of(rare_columns(np.random.default_rng(0), 400))


def test_the_interactions_with_a_rare_group_are_a_partition(data):
    dummies = coded("g", data)
    group = 1.0 * (data.u.to_numpy()[:, None] < 0.2)
    x = np.hstack([dummies, group * dummies, group])
    assert sets_of(x, np.arange(11)) == {frozenset(range(5)), frozenset(range(5, 10))}
    assert [whole.mains.tolist() for whole in wholes_of(x)] == [[], [0, 1, 2, 3, 4]]


def test_ties_are_not_settled_by_position():
    rng = np.random.default_rng(0)
    # Any one column of each pair would do, and the two are of one size.
    levels = np.repeat(np.eye(6)[np.arange(N) % 6, 1:], 2, axis=1)
    levels[np.argmax(levels, axis=0) + 6 * (np.arange(10) % 2), np.arange(10)] = 0
    found = [sets_of(levels, rng.permutation(10)) for _ in range(5)]
    assert found[0] and all(one == found[0] for one in found)


def test_only_the_nodes_are_read_if_none_can_be_a_part(monkeypatch):
    x = np.random.default_rng(0).binomial(2, 0.4, (N, 500)).astype(np.int8)
    read = []
    block = CompactMatrix.block
    monkeypatch.setattr(CompactMatrix, "block", lambda m, j: read.extend(j) or block(m, j))
    assert not wholes_of(CompactMatrix.of(x), [3, 70])
    assert read == [3, 70]


def test_designs_of_the_same_raw_columns_share_one_search(data, monkeypatch):
    x = np.hstack([coded("g", data), data.filter(like="x")])
    design = cr.ConfoundedOLS(data.y, x).fit()._fit.design
    monkeypatch.setattr(CompactMatrix, "block", None)
    assert find_term_columns(dataclasses.replace(design), np.arange(5))[0] == (0, 1, 2, 3, 4)


def test_the_other_columns_of_a_term_are_partialled_out_as_by_least_squares():
    x = np.random.default_rng(0).normal(size=(40, 8)) + np.arange(40)[:, None] % 3
    members = np.array([[2, 0, 3, 7]])
    grams = (x.T @ x)[np.ix_(members[0], members[0])][None]
    marks = partial_out_same_term(HeldColumns(x, x.T @ x), members, grams, {2: (1, 2, 3, 4)})
    others = x[:, [1, 3, 4]]
    left = x[:, members[0]] - others @ np.linalg.lstsq(others, x[:, members[0]], rcond=None)[0]
    np.testing.assert_allclose(grams[0], left.T @ left, atol=1e-9)
    assert marks.toarray().tolist() == [[0, 1, 0, 1, 1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("formula", "most_gram"), [("g", 2000), ("g", 0), ("h * g", 2000), ("bs(u, df=6)", 0)]
)
def test_residuals_are_orthogonal_to_the_rest_of_their_term(data, formula, most_gram, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", most_gram)
    terms = coded(formula, data)
    x = np.hstack([terms, data.filter(like="x")])
    order = np.random.default_rng(0).permutation(x.shape[1])
    scores = cr.ConfoundedOLS(data.y, x[:, order]).fit()._fit.nodewise
    own = np.flatnonzero(order < terms.shape[1])
    products = scores.vectors(own) @ scores.columns.take(own).T
    np.testing.assert_allclose(products, np.diag(scores.zx[own]), atol=1e-7)


def test_a_full_set_of_dummies_still_fits(data):
    x = np.hstack([pd.get_dummies(data.g).to_numpy(float), data.filter(like="x")])
    assert np.isfinite(cr.ConfoundedOLS(data.y, x).fit().bse).all()


def test_a_residual_that_rounding_would_empty_stays_the_plain_one(data, monkeypatch):
    x = np.hstack([pd.get_dummies(data.g).to_numpy(float), data.filter(like="x")])
    plain = cr.ConfoundedOLS(data.y, x).fit()
    monkeypatch.setattr(arrays, "_TAKES_PART", 2)  # so that the full set seems identified
    np.testing.assert_allclose(cr.ConfoundedOLS(data.y, x).fit().bse, plain.bse, rtol=1e-6)


def test_seeds_are_tried_in_the_order_of_their_z_scores():
    marks = np.random.default_rng(0).random((40, 200)) < np.linspace(0.02, 0.15, 40)[:, None]
    packing = _Packing(255 * marks.astype(np.uint8))
    fits = ~(marks[:, None] & marks).any(axis=2)
    sizes = marks.sum(axis=1)
    # Column k misses the rows of seed j with this chance, and then brings minus its logarithm.
    chance = (1 - sizes[:, None] / 200) ** sizes
    evidence = -np.log(chance)
    variance = np.sum(evidence**2 * chance * (1 - chance), axis=1)
    z = np.sum(evidence * (fits - chance), axis=1) / np.sqrt(1 + variance)
    expected = [seed for seed in np.argsort(-z) if fits[seed].any()]
    assert packing._promising(fits, sizes).tolist() == expected
