"""Controls against weighted least squares on explicit dummies."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from confoundreg.deconfound import fixed_effects as effects_module
from confoundreg.deconfound.controls import Controls
from confoundreg.deconfound.fixed_effects import renumber
from confoundreg.exceptions import DataError


def explicit(numeric, effects, intercept):
    dummies = [np.eye(codes.max() + 1)[codes] for codes in effects]
    return np.hstack([np.ones((len(numeric), int(intercept))), numeric, *dummies])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    sizes=st.lists(st.integers(2, 30), max_size=3),
    width=st.integers(0, 2),
    intercept=st.booleans(),
    weighted=st.booleans(),
    drop=st.booleans(),
    few=st.sampled_from([0, 400]),
)
def test_everything_equals_weighted_least_squares(
    seed, sizes, width, intercept, weighted, drop, few
):
    rng, n = np.random.default_rng(seed), 60
    effects = tuple(renumber(rng.integers(size, size=n)) for size in sizes)
    assume(not effects or np.linalg.matrix_rank(explicit(np.empty((n, 0)), effects, True)) < n)
    numeric, raw = rng.normal(size=(n, width)), 3 + rng.normal(size=(n, 4))
    weights = rng.lognormal(size=n) if weighted else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(effects_module, "_FEW_LEVELS", few)
        controls = Controls(numeric, effects, intercept, weights, drop)

    root = np.sqrt(weights if weighted else np.ones(n))[:, None]
    matrix = root * explicit(numeric, effects, intercept)
    hat = matrix @ np.linalg.pinv(matrix, 1e-10)
    expected = root * raw - hat @ (root * raw)
    found = controls.residualize(raw)[0]
    np.testing.assert_allclose(found, expected[controls.rows], atol=1e-8)
    np.testing.assert_allclose(controls.restore(found), expected / root, atol=1e-8)
    np.testing.assert_allclose(controls.restore(found[:, 0]), (expected / root)[:, 0], atol=1e-8)
    np.testing.assert_allclose(controls.leverage(), np.diag(hat)[controls.rows], atol=1e-8)
    assert controls.rank + controls.n_singletons == round(np.trace(hat))
    fitted = controls.fit(raw[:, 0]).predict(numeric, effects)
    np.testing.assert_allclose(fitted, (raw - expected / root)[:, 0], atol=1e-8)
    vectors = rng.normal(size=(3, controls.nobs))
    np.testing.assert_allclose(controls.pull_back(vectors) @ raw, vectors @ found, atol=1e-8)


def test_singletons_are_removed_until_none_is_left():
    worker, firm = np.array([0, 0, 1, 1, 2, 2, 3]), np.array([0, 1, 0, 1, 1, 2, 2])
    controls = Controls(np.empty((7, 0)), (worker, firm), True)
    assert controls.rows.tolist() == [0, 1, 2, 3]
    raw = np.column_stack([np.ones(7), np.arange(7) == 6])
    _, _, constant, absorbed = controls.residualize(raw)
    assert constant.tolist() == [True, False]
    assert absorbed.all()
    with pytest.raises(DataError, match="fit all 7"):
        Controls(np.empty((7, 0)), (np.arange(7),), True)


def worker_firm_graph(kind, rng, workers=5000, firms=3000):
    worker = np.arange(workers).repeat(4)
    if kind == "random":
        return worker, renumber(rng.integers(firms, size=len(worker))), 1
    # Each worker moves to the next firm along. With islands, nobody leaves every 100th firm.
    home = worker % (firms - 1)
    moves = np.arange(len(worker)) % 2
    if kind == "islands":
        moves = moves * (home % 100 != 99)
    return worker, home + moves, 30 if kind == "islands" else 1


@pytest.mark.parametrize("kind", ["random", "chain", "islands"])
def test_two_large_sets_are_exact_without_a_square_array(kind):
    rng = np.random.default_rng(0)
    worker, firm, components = worker_firm_graph(kind, rng)
    n, weights = len(worker), rng.lognormal(size=len(worker))
    tracemalloc.start()
    controls = Controls(np.empty((n, 0)), (worker, firm), True, weights)
    # A trend along the chain is what alternating means are slowest to remove.
    spanned = rng.normal(size=5000)[worker] + firm / 100
    noise = rng.normal(size=n)
    found, _, _, absorbed = controls.residualize(np.column_stack([spanned, noise, noise + spanned]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 8 / 4
    assert controls.rank + controls.n_singletons == 5000 + firm.max() + 1 - components
    assert absorbed.tolist() == [True, False, False]
    np.testing.assert_allclose(found[:, 2], found[:, 1], atol=1e-7)
    resid = controls.restore(found[:, 1])
    for codes in (worker, firm):
        np.testing.assert_allclose(np.bincount(codes, weights * resid), 0, atol=1e-8)
    copy = pickle.loads(pickle.dumps(controls))
    np.testing.assert_allclose(copy.residualize(noise[:, None])[0][:, 0], found[:, 1], atol=1e-8)
