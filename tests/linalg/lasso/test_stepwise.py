"""The stepwise search, against least squares on every neighbouring subset."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from confoundreg.linalg.lasso.stepwise import search

N, P, PRICE = 40, 12, 6.0


def draw(seed):
    """A chain of correlated columns of unit length, with three effects."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, P)).cumsum(axis=1)
    x /= np.linalg.norm(x, axis=0)
    return x, x[:, [1, 5, 9]] @ rng.normal(0, 15, 3) + rng.normal(size=N), rng


def rss(x, y, subset):
    part = x[:, sorted(subset)]
    return np.sum((y - part @ np.linalg.lstsq(part, y, rcond=None)[0]) ** 2)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_no_single_move_lowers_the_cost(seed, by_gram, estimated):
    x, y, rng = draw(seed)
    given_as = {"gram": x.T @ x} if by_gram else {"rows": x.T.copy()}
    basis = np.linalg.qr(rng.normal(size=(N, 2)))[0]
    kept = np.array([0.1, 0.6])
    taken = np.sqrt(1 - kept**2)[:, None] * (basis.T @ x)
    f = np.eye(N) - basis * (1 - kept) @ basis.T
    x, y = f @ x, f @ y
    noise = {"total": y @ y, "df": N} if estimated else {}
    found = search(x.T @ y, rng.permutation(P)[:4], PRICE, P, taken=taken, **given_as, **noise)

    chosen = set(found.chosen)
    part = x[:, found.chosen]
    assert_allclose(found.coef, np.linalg.lstsq(part, y, rcond=None)[0], rtol=1e-6)
    assert_allclose(found.inverse @ part.T @ part, np.eye(len(chosen)), atol=1e-6)
    if estimated:
        assert found.rss == pytest.approx(rss(x, y, chosen))
    variance = found.rss / N if estimated else 1

    def cost(subset):
        return rss(x, y, subset) / variance + PRICE * len(subset)

    near = [chosen ^ {j} for j in range(P)]
    near += [chosen - set(pair) for pair in combinations(chosen, 2)]
    near += [chosen ^ {j, k} for j in chosen for k in set(range(P)) - chosen]
    assert cost(chosen) <= min(map(cost, near)) + 1e-2


def test_it_stops_at_the_most_columns_and_passes_over_a_copy():
    x, y, _ = draw(0)
    x[:, 2] = x[:, 1]
    assert len(search(x.T @ y, np.array([1, 2]), 0, P, gram=x.T @ x).chosen) == P - 1
    assert len(search(x.T @ y, np.empty(0, int), 0, 3, gram=x.T @ x).chosen) == 3
