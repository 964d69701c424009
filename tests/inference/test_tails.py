import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import confoundreg as cr
from confoundreg.exceptions import OptionError
from confoundreg.inference.noise import Noise, estimate_noise
from confoundreg.inference.tails import Pool, make_profiles
from confoundreg.linalg.columns import HeldColumns

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def standardised(values):
    return (values - values.mean()) / values.std()


def tail(weights, pool, x):
    return Noise(pool, pool).pvalues(weights[None], np.array([False]), np.array([x]))[0]


def skewed_pool():
    return Pool.of(standardised(np.exp(np.random.default_rng(0).normal(size=400))))


def test_a_pool_keeps_the_mean_and_the_variance_and_nearly_the_skewness():
    values = 3 * standardised(np.exp(np.random.default_rng(1).normal(size=5000)))
    pool = Pool.of(values + 7)
    _, mean, variance = pool.cumulants(np.array([0.0]))
    np.testing.assert_allclose([mean[0], variance[0]], [0, 9], atol=1e-10)
    third = pool.chances @ (pool.means**3 + 3 * pool.means * pool.variances)
    assert third == pytest.approx(np.mean(values**3), rel=0.01)


@pytest.mark.parametrize("x", [2.5, 4.0, 7.0])
def test_the_table_is_the_saddlepoint_formula(x):
    pool, w = skewed_pool(), np.random.default_rng(2).normal(0.5, 1, 60)
    w /= np.linalg.norm(w)

    def one_side(w):
        def cgf(t):
            s = t * w[:, None]
            return np.log(np.exp(s * pool.means + s**2 * pool.variances / 2) @ pool.chances).sum()

        t = optimize.minimize_scalar(lambda t: cgf(t) - t * x, bounds=(0, 8), method="bounded").x
        r = np.sqrt(2 * (t * x - cgf(t)))
        u = t * np.sqrt((cgf(t + 1e-3) - 2 * cgf(t) + cgf(t - 1e-3)) / 1e-6)
        return stats.norm.sf(r + np.log(u / r) / r)

    # The table bins the weights and interpolates, and both err towards larger p-values.
    assert 0.98 < tail(w, pool, x) / (one_side(w) + one_side(-w)) < 1.2


@pytest.mark.parametrize("x", [3.0, 6.0, 10.0])
def test_one_row_alone_has_the_tails_of_the_pool(x):
    pool, w = skewed_pool(), np.append(-1.0, np.zeros(50))
    draws = stats.norm(pool.means, np.sqrt(pool.variances))
    assert tail(w, pool, x) == pytest.approx(pool.chances @ (draws.sf(x) + draws.cdf(-x)), rel=0.05)


@pytest.mark.parametrize("carriers", [2, 8, 40])
def test_the_tails_agree_with_simulation(carriers):
    rng, pool = np.random.default_rng(3), skewed_pool()
    bins = rng.choice(len(pool.means), (100_000, carriers), p=pool.chances)
    sums = rng.normal(pool.means[bins], np.sqrt(pool.variances[bins])).sum(axis=1)
    x = np.quantile(np.abs(sums), 0.998) / np.sqrt(carriers)
    assert 0.0014 < tail(np.ones(carriers), pool, x) < 0.003
    assert 2 * stats.norm.sf(x) < 0.0005


def test_a_profile_holds_all_of_the_squared_length():
    vectors = np.random.default_rng(4).standard_t(1, (30, 50))
    profiles = make_profiles(vectors, np.zeros(30, bool))
    np.testing.assert_allclose(
        profiles.shares.sum(axis=(1, 2)) + profiles.dominant**2, 1, rtol=1e-5
    )
    positive = (vectors.clip(0) ** 2).sum(axis=1) / (vectors**2).sum(axis=1)
    held = profiles.shares[:, 0].sum(axis=1) + profiles.dominant.clip(0) ** 2
    np.testing.assert_allclose(held, positive, atol=1e-5)


def test_what_rare_columns_fit_is_put_back_in_their_pool():
    rng = np.random.default_rng(5)
    x = np.column_stack([np.eye(200)[:, :100], standardised(rng.normal(size=200)) / np.sqrt(200)])
    resid, coef = standardised(rng.exponential(size=200)), np.zeros(101)
    coef[[0, 100]] = 20.0, 50.0
    noise = estimate_noise(HeldColumns(x), coef, resid, 200, 100)
    _, _, common = noise.common.cumulants(np.array([0.0]))
    _, _, rare = noise.rare.cumulants(np.array([0.0]))
    np.testing.assert_allclose([common[0], rare[0]], [1, np.var(resid + 10 * x[:, 0])])


@pytest.fixture(scope="module")
def markers():
    rng = np.random.default_rng(6)
    common = rng.random((300, 150)) < rng.uniform(0.01, 0.3, 150)
    return np.hstack([common[:, common.any(axis=0)], np.eye(300)[:, :60]]).astype(float)


@pytest.fixture(scope="module")
def skewed(markers):
    y = np.exp(1.3 * np.random.default_rng(7).normal(size=300)) + 6 * markers[:, :4].sum(axis=1)
    with pytest.warns(cr.exceptions.DroppedColumnsWarning):
        return cr.ConfoundedOLS(y, np.column_stack([np.ones(300), markers])).fit()


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.DroppedColumnsWarning")
def test_skewed_noise_seldom_gives_a_discovery(markers):
    rng = np.random.default_rng(8)
    responses = np.exp(1.5 * rng.normal(size=(300, 40)))
    model = cr.ConfoundedOLS(responses[:, 0], markers)
    default, normal = (
        model.fit_many(responses, tails=tails).multipletests().reject.any().mean()
        for tails in (None, "normal")
    )
    assert default <= 0.2
    assert normal >= 0.7


@settings(max_examples=25)
@given(alpha=st.floats(1e-12, 0.999))
def test_an_interval_excludes_zero_exactly_when_the_test_rejects(skewed, alpha):
    lower, upper = skewed.conf_int(alpha).T
    np.testing.assert_array_equal((lower > 0) | (upper < 0), skewed.pvalues < alpha)


def test_every_procedure_tells_one_story(skewed):
    names = skewed.model.exog_names
    j = np.nanargmax(skewed.pvalues / (2 * stats.norm.sf(np.abs(skewed.tvalues))))
    pvalue, name = skewed.pvalues[j], names[j]
    assert pvalue > 100 * 2 * stats.norm.sf(abs(skewed.tvalues[j]))
    assert skewed.t_test(name).pvalue == pytest.approx(pvalue)
    assert skewed.wald_test(name).pvalue == pytest.approx(pvalue)
    assert skewed.t_test(f"{name} + 1e-9 * x3").pvalue == pytest.approx(pvalue, rel=1e-3)
    np.testing.assert_allclose(skewed.t_test(name).conf_int(0.01)[0], skewed.conf_int(0.01)[j])
    assert skewed.t_test(f"{name} = {skewed.conf_int(0.01)[j, 1]}").pvalue == pytest.approx(0.01)
    joint = skewed.wald_test([name, "x30"])
    assert joint.pvalue > 10 * stats.chi2.sf(joint.statistic, 2)
    lower, upper = skewed.conf_int(0.1, simultaneous=True).T
    reject = skewed.multipletests(0.1, "maxT").reject
    np.testing.assert_array_equal((lower > 0) | (upper < 0), reject)
    assert "empirical tails" in " ".join(skewed.summary().as_text().split())


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.DroppedColumnsWarning")
def test_normal_tails_keep_the_estimates_and_give_the_normal_pvalues(skewed):
    normal = skewed.model.fit(tails="normal")
    np.testing.assert_array_equal(normal.tvalues, skewed.tvalues)
    np.testing.assert_allclose(normal.pvalues, 2 * stats.norm.sf(np.abs(normal.tvalues)))
    assert not np.any(skewed.pvalues < normal.pvalues)
    assert (skewed.tails, normal.tails) == ("empirical", "normal")
    assert "empirical tails" not in " ".join(normal.summary().as_text().split())


def test_the_tails_outlive_the_data(skewed):
    lean = pickle.loads(pickle.dumps(skewed))
    lean.remove_data()
    lean = pickle.loads(pickle.dumps(lean))
    np.testing.assert_array_equal(lean.pvalues, skewed.pvalues)
    np.testing.assert_array_equal(lean.conf_int(0.001), skewed.conf_int(0.001))
    assert lean.t_test("x200 = 1").pvalue == skewed.t_test("x200 = 1").pvalue


def test_one_marked_outlier_has_a_pvalue_near_1_over_n_but_many_are_effects():
    rng = np.random.default_rng(9)
    x = np.hstack([np.eye(400)[:, :120], rng.normal(size=(400, 80))])
    noise = stats.norm.ppf((rng.permutation(400) + 0.5) / 400)
    one = cr.ConfoundedOLS(noise + 12 * x[:, 0], x).fit()
    assert one.tvalues[0] > 8
    assert 0.25 / 400 < one.pvalues[0] < 2 / 400
    eight = one.refit(noise + 12 * x[:, :8].sum(axis=1))
    assert eight.multipletests().reject[:8].all()
    assert any("rest on fewer than 7 rows" in note for note in eight.notes)


def test_the_option_is_refused_where_it_cannot_apply(model):
    for options in ({"method": "decorrelate"}, {"cov_type": "HC1"}):
        with pytest.raises(OptionError, match="cannot use tails"):
            model.fit(tails="empirical", **options)
    with pytest.raises(OptionError, match="tails must be one of"):
        model.fit(tails="t")
    assert model.fit(tails="normal", cov_type="HC1", terms="x1").tails == "normal"


def test_a_binary_response_is_a_linear_probability_model(sim, res):
    binary = res.refit(1.0 * (sim.data.y > 0))
    assert "linear probability model" in " ".join(binary.summary().as_text().split())
    assert "linear probability" not in " ".join(res.summary().as_text().split())


def test_tiny_samples_use_a_t_distribution():
    rng = np.random.default_rng(10)
    model = cr.ConfoundedOLS(rng.normal(size=12), rng.normal(size=(12, 60)))
    assert model.fit().use_t
    assert not model.fit(use_t=False).use_t
    assert model.fit(tails="normal").use_t
    assert model.fit_many(rng.normal(size=(12, 200))).multipletests().reject.any().mean() < 0.1


def test_fixed_effects_do_not_hide_the_errors_kurtosis():
    rng = np.random.default_rng(11)
    errors = rng.exponential(size=20_000) ** 1.5
    data = pd.DataFrame(rng.normal(size=(len(errors), 3)), columns=["a", "b", "c"])
    data = data.assign(y=errors, pair=np.arange(len(errors)) // 2)
    res = cr.ConfoundedOLS.from_formula("y ~ a + b + c", data, controls="C(pair)").fit(n_factors=0)
    kurtosis = stats.kurtosis(errors, fisher=False)
    assert stats.kurtosis(res.resid, fisher=False) < 0.6 * kurtosis
    noise = res._fit.estimates.noise
    for pool in (noise.common, noise.rare):
        assert pool.cumulants(np.array([0.0]))[2][0] == pytest.approx(1)
        fourth = pool.means**4 + 6 * pool.means**2 * pool.variances + 3 * pool.variances**2
        assert kurtosis < pool.chances @ fourth < 1.3 * kurtosis
