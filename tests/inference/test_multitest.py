import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats import multitest

import confoundreg as cr
from confoundreg.exceptions import DataError, OptionError


def tail(t):
    return 2 * stats.norm.sf(abs(t))


def draw(seed, p):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(p) + rng.uniform(1, 5) * (rng.random(p) < rng.random() ** 3)


def brute_force(z, alpha, guarded):
    """Search a fine grid of thresholds, with the statistics themselves among them."""
    p = len(z)
    t_max, t_p = np.sqrt(2 * np.log(p)), np.sqrt(2 * np.log(p) - 2 * np.log(np.log(p)))
    grid = np.unique(np.r_[np.linspace(0, 8, 8001), abs(z), t_p, t_max])
    counts = (abs(z) >= grid[:, None]).sum(axis=1)
    allowed = (grid <= t_p) | (guarded & (grid >= t_max))
    feasible = grid[allowed & (p * tail(grid) / np.maximum(counts, 1) <= alpha)]
    return (feasible[0], feasible[0] > t_p) if len(feasible) else (t_max, True)


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(3, 150), st.floats(0.005, 0.6), st.booleans())
def test_both_rules_against_brute_force(seed, p, alpha, guarded):
    z = draw(seed, p)
    found = cr.multipletests(tail(z), alpha, "fdr_guarded" if guarded else "fdr_threshold", signs=z)
    threshold, fallback = brute_force(z, alpha, guarded)
    assert found.threshold == pytest.approx(threshold, abs=1.1e-3)
    assert found.used_fallback == fallback
    np.testing.assert_array_equal(found.reject, abs(z) >= threshold)
    np.testing.assert_array_equal(found.reject, found.pvals_corrected <= alpha)
    np.testing.assert_array_equal(found.negative, np.flatnonzero(z <= -threshold))
    np.testing.assert_array_equal(found.positive, np.flatnonzero(z >= threshold))


@given(st.integers(0, 10**6), st.floats(0.005, 0.9))
def test_a_guarded_adjusted_p_value_is_the_level_at_which_it_is_rejected(seed, alpha):
    z = draw(seed, 60)
    adjusted = cr.multipletests(tail(z)).pvals_corrected
    np.testing.assert_array_equal(adjusted <= alpha, abs(z) >= brute_force(z, alpha, True)[0])
    assert adjusted.max() <= 1


def test_only_the_printed_fallback_ignores_alpha():
    pvalues = np.r_[tail(3.7), np.linspace(0.01, 1, 799)]
    assert cr.multipletests(pvalues, 0.001, "fdr_threshold").reject.sum() == 1
    assert cr.multipletests(pvalues, 0.001).reject.sum() == 0


@pytest.mark.parametrize("method", ["b", "sidak", "holm", "hommel", "fdr_bh", "fdr_by", "fdr_tsbh"])
def test_statsmodels_methods(method):
    pvalues = tail(draw(5, 40))
    ours, theirs = (f(pvalues, 0.1, method) for f in (cr.multipletests, multitest.multipletests))
    for mine, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, expected)


@pytest.mark.parametrize("method", ["fdr_guarded", "fdr_threshold", "holm", "fdr_bh"])
def test_a_nan_spoils_nothing(method):
    pvalues = pd.Series([1e-5, np.nan, 0.02, 0.5, 0.9], list("abcde"))
    found, clean = (cr.multipletests(p, method=method) for p in (pvalues, pvalues.dropna()))
    pd.testing.assert_series_equal(found.pvals_corrected.drop("b"), clean.pvals_corrected)
    assert np.isnan(found.pvals_corrected["b"])
    assert (found.n_tests, found.reject["b"], found.discoveries[0]) == (4, False, "a")
    assert not cr.multipletests([np.nan], method=method).reject.any()


@pytest.mark.parametrize("method", ["fdr_guarded", "fdr_threshold"])
@pytest.mark.parametrize("pvalues", [[0.09], [0.2], [0.04, 0.6], [0.06, 0.2], [0.0, 1.0]])
def test_one_or_two_tests_are_benjamini_hochberg(method, pvalues):
    reject, adjusted, _, _ = cr.multipletests(pvalues, 0.1, method)
    expected = multitest.multipletests(pvalues, 0.1, "fdr_bh")
    np.testing.assert_array_equal(reject, expected[0])
    np.testing.assert_allclose(adjusted, expected[1])


def test_the_outcome_survives_pickling():
    found = pickle.loads(pickle.dumps(cr.multipletests([1e-4, 0.5, 0.7])))
    assert (list(found.discoveries), found.method) == ([0], "fdr_guarded")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([2.5, 0.1],), DataError, "between 0 and 1"),
        ((["a"],), DataError, "must be numbers"),
        ((np.ones((2, 2)),), DataError, "one-dimensional"),
        (([0.1], 5), OptionError, "alpha"),
        (([0.1], 0.1, "fdr_garded"), OptionError, "Did you mean 'fdr_guarded'"),
        (([0.1], 0.1, "maxT"), OptionError, "results.multipletests"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        cr.multipletests(*arguments)
