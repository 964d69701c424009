"""Each formula of the discovery sets, against a literal version of it."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import confoundreg as cr
from confoundreg.debias.neighbours import find_neighbourhoods, least_correlation
from confoundreg.discovery import groups
from confoundreg.discovery.fine_mapping import (
    Effects,
    background_inflation,
    model_probabilities,
    prune,
    uncovered_probabilities,
)
from confoundreg.discovery.group_tests import weigh_groups
from confoundreg.inference.sets import Candidates, Group, select
from confoundreg.linalg.columns import HeldColumns


def chain(seed, n=120, p=12, rho=0.8):
    """Return unit-length AR(1) columns as rows, and a response with effects in two of them."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(rho ** np.abs(np.arange(p)[:, None] - np.arange(p)))
    rows = root @ rng.standard_normal((p, n))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows, 9 * rows[2] - 7 * rows[9] + rng.standard_normal(n)


def rss(rows, y, which):
    return sm.OLS(y, rows[list(which)].T).fit().ssr if len(which) else y @ y


def lasso(x, y, penalty):
    coef = np.zeros(x.shape[1])
    for _ in range(150):
        for k in range(len(coef)):
            slope = x[:, k] @ (y - x @ coef) + coef[k]
            coef[k] = np.sign(slope) * max(abs(slope) - penalty, 0)
    return y - x @ coef


@pytest.mark.parametrize("seed", range(4))
def test_pruning_is_backward_elimination(seed):
    rows, y = chain(seed)
    kept = list(range(len(rows)))
    while True:
        losses = [rss(rows, y, set(kept) - {j}) - rss(rows, y, kept) for j in kept]
        if min(losses) >= 5:
            break
        kept.pop(np.argmin(losses))
    assert list(prune(rows, y, 5)) == kept


@pytest.mark.parametrize("start", [[], [0, 5], [1, 3, 8, 10]])
def test_no_move_improves_the_sparse_model(start):
    rows, y = chain(5)
    effects = Effects(rows, y, np.array(start, np.intp))
    effects.improve(6)
    leads = set(effects.index_variables)
    cost = rss(rows, y, leads) + 6 * len(leads)
    for changes in [*combinations(range(12), 1), *combinations(range(12), 2)]:
        other = leads ^ set(changes)
        if len(other) < len(leads) + 2:
            assert rss(rows, y, other) + 6 * len(other) > cost - 1e-4
    losses = [rss(rows, y, leads - {j}) - rss(rows, y, leads) for j in effects.index_variables]
    np.testing.assert_allclose(effects.gains, losses, rtol=1e-5)


def test_two_columns_that_only_need_each_other_are_dropped():
    rows = chain(0, rho=0.95)[0][:2]
    contrast = rows[0] - rows[1]
    effects = Effects(rows, 3 * contrast / np.linalg.norm(contrast), np.arange(2))
    assert effects.gains.min() > 6
    effects.improve(6)
    assert not len(effects.index_variables)


@pytest.mark.parametrize("slots", [[1], [0, 2]])
def test_the_other_index_variables_are_projected_out(slots):
    rows, y = chain(1)
    leads, which = np.array([2, 6, 9]), np.array([1, 3, 6, 7])
    others = rows[np.delete(leads, slots)].T
    left = np.array([sm.OLS(row, others).fit().resid for row in rows[which]])
    whole = rows[which] @ rows[which].T
    gram, scores = Effects(rows, y, leads).without(np.array(slots), which, whole)
    np.testing.assert_allclose(gram, left @ left.T, atol=1e-6)
    np.testing.assert_allclose(scores, left @ y, atol=1e-5)


def test_background_inflation():
    rows, y = chain(2)
    left = np.array([sm.OLS(row, rows[2]).fit().resid for row in rows])
    expected = np.sum((left @ y) ** 2) / np.sum(left**2)
    assert background_inflation(HeldColumns(rows.T), rows[[2]], y) == pytest.approx(expected)
    assert background_inflation(HeldColumns(rows.T), rows[:0], y / 100) == 1


def test_model_probabilities_are_marginal_likelihoods():
    rows, y = chain(3, n=30, p=10)
    rows = rows[:5] * np.linspace(0.6, 1, 5)[:, None]
    expected = np.zeros((5, 5))
    for j in range(5):
        for k in range(j, 5):
            x = rows[sorted({j, k})]
            density = stats.multivariate_normal(cov=np.eye(30) + 49 * x.T @ x).pdf(y)
            expected[j, k] = density / (5 if j == k else 10)
    found = model_probabilities(rows @ rows.T, rows @ y, 7.0)
    np.testing.assert_allclose(np.triu(found), expected / expected.sum(), rtol=1e-6)

    uncovered = uncovered_probabilities(found)
    order = np.argsort(-uncovered)
    assert order[0] == 0
    for step, column in enumerate(order):
        rest = np.sort(order[step:])
        assert uncovered[column] == pytest.approx(
            np.triu(found[np.ix_(rest, rest)]).sum(), abs=1e-8
        )


@pytest.mark.parametrize("with_gram", [True, False])
def test_neighbours_and_their_clump(with_gram):
    rows, _ = chain(4)
    corr = np.abs(rows @ rows[5])
    columns = HeldColumns(rows.T, rows @ rows.T if with_gram else None)
    near = find_neighbourhoods(columns, np.array([5]), 0.45, 500)[5]
    assert list(near.nodes) == list(np.argsort(-corr)[: np.sum(corr >= 0.45)])
    # Given a z-score of 3, a neighbour's is normal around 3 r.
    r = corr[near.nodes[1:]]
    expected = 1 + 2 * stats.norm(3 * r, np.sqrt(1 - r**2)).sf(3).sum()
    assert near.clump_size(3) == pytest.approx(expected)


def test_chance_correlations_make_no_neighbours():
    floor = least_correlation(50, 400)
    assert stats.beta(0.5, 49 / 2).sf(floor**2) * 400 * 399 / 2 == pytest.approx(0.001)
    assert least_correlation(10_000, 400) == 0.2


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_statistic_of_a_group(cov_type):
    rows, y = chain(6)
    fit = cr.ConfoundedOLS(y, rows.T).fit(n_factors=0, cov_type=cov_type, use_t=False)._fit
    assert fit.estimates.noise is None
    x = rows.T - rows.mean(axis=1)
    x /= np.linalg.norm(x, axis=0)
    outside = np.delete(x, [2, 1, 3], axis=1)
    r = lasso(outside, fit.response.target, fit.initial.penalty)
    z = lasso(outside, x[:, 2], 2 * np.sqrt(np.log(12) / 120))
    variance = z @ z * (r @ r) / 119 if cov_type == "nonrobust" else np.sum((z * r) ** 2)
    statistic = z @ r / np.sqrt(variance) * (z @ z / (z @ x[:, 2])) ** 0.25
    pvalues, _ = weigh_groups(fit, fit.initial, [np.array([2, 1, 3])])
    assert stats.norm.isf(pvalues[0] / 2) == pytest.approx(abs(statistic), rel=1e-6)


def group(columns, pvalue, weight=1.0, n_effects=1, uncovered=None):
    return Group(
        columns=np.array(columns),
        uncovered=np.ones(len(columns)) if uncovered is None else np.array(uncovered),
        min_correlation=np.linspace(1, 0.5, len(columns)),
        sign=1,
        pvalue=pvalue,
        weight=weight,
        n_effects=n_effects,
        estimate=1.0,
        error=0.1,
    )


def table(tested, pvalues=(), n_tests=100):
    count, nothing = len(pvalues), np.empty(0, np.intp)
    return Candidates(
        n_tests=n_tests,
        columns=np.arange(count),
        pvalues=np.array(pvalues, float),
        signs=np.ones(count, np.intp),
        groups=tuple(tested),
        copies=nothing,
        originals=nothing,
    )


def members(candidates, alpha):
    return [one.members.tolist() for one in select(candidates, alpha)]


def test_the_step_up_rule_by_hand():
    tested = [group([0, 9], 1e-9), group([3, 4], 4e-3, weight=2), group([5, 6], 9e-3)]
    found = select(table(tested, [1e-6]), 0.2)
    assert [one.members.tolist() for one in found] == [[0], [3, 4]]
    assert found[1].pvalue_adjusted == pytest.approx(100 * 2e-3 / (2 - 0.95))
    assert members(table(tested[1:]), 0.2) == []


def test_pooled_effects_give_way_and_sets_narrow_with_alpha():
    apart = group([1, 2, 3, 4], 1e-4, uncovered=[1, 0.01, 0.003, 1e-4])
    candidates = table([group([1, 7], 1e-12, n_effects=2), apart, group([8, 9], 1e-13)])
    assert members(candidates, 0.001) == [[8, 9], [1, 7]]
    assert members(table([apart, group([8, 9], 0.0)], n_tests=10), 0.005) == [[8, 9], [1, 2, 3]]
    assert members(candidates, 0.1) == [[8, 9], [1, 2]]


PVALUES = st.floats(-8, 0).map(lambda power: 10**power)
COLUMNS = st.lists(st.integers(0, 29), min_size=2, max_size=5, unique=True)
GROUPS = st.builds(group, COLUMNS, PVALUES, st.floats(1, 5), st.integers(1, 2))


@given(st.lists(GROUPS, max_size=8), st.lists(PVALUES, max_size=20), st.floats(0.001, 0.9))
def test_sets_are_disjoint_and_hold_the_single_discoveries(tested, pvalues, alpha):
    candidates = table(tested, pvalues, 30)
    found = select(candidates, alpha)
    every = [j for one in found for j in one.members]
    assert len(every) == len(set(every))
    assert all(one.pvalue_adjusted <= alpha for one in found)
    single = cr.multipletests([*pvalues, *[1] * (30 - len(pvalues))], alpha).discoveries
    assert {one.index_variable for one in found if len(one.members) == 1} == set(single)


@pytest.fixture(scope="module")
def polygenic():
    """One strong effect in a block of correlated columns, and a weak one in every other block."""
    rng = np.random.default_rng(0)
    x = np.repeat(rng.standard_normal((400, 100)), 3, axis=1) + rng.normal(0, 0.2, (400, 300))
    x -= x.mean(axis=0)
    x /= np.linalg.norm(x, axis=0)
    y = 14 * x[:, 0] + x[:, 3::3] @ rng.choice([-1.3, 1.3], 99) + rng.standard_normal(400)
    res = cr.ConfoundedOLS(y, x).fit(n_factors=0, tails="normal")
    (found,) = [one for one in res._record.candidates.groups if one.columns[0] < 3]
    return x, (y - y.mean()) / np.sqrt(res.scale), res._fit, found


def test_a_group_must_stand_out_from_the_background(polygenic, monkeypatch):
    _, _, fit, _ = polygenic
    monkeypatch.setattr(
        groups, "weigh_groups", lambda _, __, excluded: np.zeros((2, len(excluded)))
    )

    def chi_squared(inflation):
        monkeypatch.setattr(groups, "background_inflation", lambda *_: inflation)
        (found,) = [one for one in groups.find_groups(fit) if one.columns[0] < 3]
        return stats.chi2.isf(found.pvalue, 1)

    assert chi_squared(2.5) == pytest.approx(chi_squared(1.0) / 2.5)


def test_a_group_stands_for_the_tests_that_rise_with_it(polygenic):
    x, _, _, found = polygenic
    lead, t_max = found.columns[0], np.sqrt(2 * np.log(300))
    r = np.delete(np.abs(x[:, lead] @ x), lead)
    r = r[r >= least_correlation(399, 300)]
    expected = 1 + 2 * stats.norm(t_max * r, np.sqrt(1 - r**2)).sf(t_max).sum()
    assert found.weight == pytest.approx(expected)
    assert expected > 2
