import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import confoundreg as cr
from confoundreg.debias.methods import METHODS
from confoundreg.diagnostics import bound
from confoundreg.diagnostics.bound import largest_deviation
from confoundreg.exceptions import DataError, OptionError, TooLargeError


def ar1(rho, p):
    return rho ** abs(np.subtract.outer(np.arange(p), np.arange(p)))


@pytest.mark.parametrize(("p", "p0"), [(800, 800), (50, 40)])
def test_the_closed_form_under_independence(p, p0):
    found = cr.fdr_bound(np.eye(p), nulls=np.arange(p) < p0, reps=50)
    tail = 1 - (1 - 2 * stats.norm.sf(np.sqrt(2 * np.log(p)))) ** p0
    assert (found.epsilon, found.dependence_term, found.median_d1) == (0, 0, 0)
    assert found.bound == pytest.approx(0.1 * p0 / p + tail)
    assert not found.vacuous


@pytest.mark.parametrize(
    ("rho", "d1", "value"), [(0.05, 0.27, 0.34), (0.1, 1.1, 0.48), (0.3, 13, 1)]
)
def test_values_from_an_independent_calculation(rho, d1, value):
    found = cr.fdr_bound(ar1(rho, 800))
    assert found.median_d1 == pytest.approx(d1, rel=0.05)
    # Those values are good to about 0.02.
    assert min(found.bound, 1) == pytest.approx(value, abs=0.02 + 2 * found.bound_se)
    assert found.vacuous == (value == 1)


@given(st.integers(0, 10**6), st.floats(0.5, 4.5))
def test_d1_against_a_fine_grid(seed, t_p):
    rng = np.random.default_rng(seed)
    sd = np.sqrt(1 - rng.random(4) ** 3)
    shift = rng.standard_normal((5, 4)) * np.sqrt(1 - sd**2)
    t = np.linspace(0, t_p, 2000)[:, None, None]
    tails = stats.norm.sf(t, shift, sd) + stats.norm.cdf(-t, shift, sd)
    expected = abs(tails / (2 * stats.norm.sf(t)) - 1).max(axis=(0, 2))
    np.testing.assert_allclose(largest_deviation(shift, sd, t_p)[0], expected, rtol=1e-4, atol=1e-9)


def test_d2_against_plain_counting():
    corr = ar1(0.9, 40)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(40), corr, 100_000)
    counted = np.mean(abs(draws[:, :30]).max(axis=1) >= np.sqrt(2 * np.log(40)))
    found = cr.fdr_bound(corr, nulls=range(30))
    assert found.tail_term == pytest.approx(counted, abs=4 * np.hypot(found.tail_se, 0.001))


@settings(max_examples=25)
@given(
    p=st.integers(1, 60),
    rho=st.sampled_from([0, 0.02, 0.1, -0.3, 0.8]),
    share=st.floats(0, 0.6),
    alpha=st.floats(0.01, 0.5),
    method=st.sampled_from(["fdr_guarded", "fdr_threshold"]),
)
def test_never_below_the_simulated_fdr(p, rho, share, alpha, method):
    mean = 3.0 * (np.arange(p) < share * p)
    found = cr.fdr_bound(ar1(rho, p), alpha, mean=mean, nulls=mean == 0, method=method, reps=400)
    assert found.bound >= found.simulated_fdr - 3 * found.simulated_fdr_se


def test_the_simulated_fdr_under_the_global_null():
    found = cr.fdr_bound(np.eye(100), method="fdr_threshold", reps=4000)
    assert found.simulated_fdr == pytest.approx(found.tail_term, abs=3 * found.simulated_fdr_se)
    assert found.fdp_quantiles.to_dict() == {0.5: 0, 0.9: 1, 0.95: 1, 0.99: 1}


def test_the_responsible_columns_are_named():
    names = [f"v{j}" for j in range(30)]
    corr = pd.DataFrame(np.eye(30), names, names)
    corr.loc["v3", "v17"] = corr.loc["v17", "v3"] = 0.95
    assert set(cr.fdr_bound(corr).responsible.index) == {"v3", "v17"}


def test_the_users_own_draws():
    found = cr.fdr_bound(d1=[0.1] * 9 + [50], d2=[0, 0, 0, 1])
    assert (found.epsilon, found.dependence_term, found.tail_term) == pytest.approx(
        (0.1, 0.1, 0.25)
    )
    assert found.bound == pytest.approx(0.46)
    assert np.isnan(found.simulated_fdr)


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_of_any_method(model, method):
    res = model.fit(method, terms=[f"x{j}" for j in range(1, 21)])
    found = res.fdr_bound(reps=300)
    assert (found.n_tests, found.n_signals) == (20, len(res.multipletests().discoveries))
    assert found.nominal_term == pytest.approx(0.1 * (1 + found.epsilon))
    assert found.bound == res.fdr_bound(reps=300).bound > found.simulated_fdr
    assert res.fdr_bound(nulls=["x1", "x2"], reps=300).n_signals == 18


def test_the_working_correlation_is_that_of_the_estimates():
    data = cr.datasets.make_confounded(3000, 60, 3, 1, "banded", rng=0).data
    res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit(n_factors=1)
    working, _ = bound.working_correlation(res._fit.prepared.nodewise)
    actual = (res.cov_params() / np.outer(res.bse, res.bse)).to_numpy()
    assert np.corrcoef(np.diag(working, 1), np.diag(actual, 1))[0, 1] > 0.95
    assert np.linalg.eigvalsh(working)[0] > 0


def test_refusals(res, monkeypatch):
    for corr, message in [
        (np.ones((3, 3)), "positive definite"),
        (2 * np.eye(3), "correlation matrix"),
        (np.triu(ar1(0.5, 3)), "symmetric"),
        (np.ones(3), "square"),
    ]:
        with pytest.raises(DataError, match=message):
            cr.fdr_bound(corr)
    with pytest.raises(OptionError, match="either"):
        cr.fdr_bound(d1=[0.1])
    with pytest.raises(OptionError, match="must be 0"):
        cr.fdr_bound(np.eye(3), mean=[1, 0, 0], nulls=[0])
    monkeypatch.setattr(bound, "MAX_TERMS", 79)
    with pytest.raises(TooLargeError, match="up to 79 tested terms, not 80"):
        res.fdr_bound()
