import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import confoundreg as cr
from confoundreg.deconfound.controls import Controls

CONTROLS = ["age", "C(site)", "age + C(site) + C(year)", "C(site):age + C(region) + C(site)"]


@pytest.fixture(scope="module")
def data(sim):
    rng = np.random.default_rng(0)
    site, age = rng.integers(8, size=150), rng.uniform(20, 70, 150)
    extra = {"site": site, "age": age, "year": rng.integers(4, size=150), "region": site // 3}
    return (sim.data + 0.1 * (age + site)[:, None]).assign(**extra)


def fit(data, controls, **options):
    formula = "y ~ . - age - site - year - region"
    return cr.ConfoundedOLS.from_formula(formula, data, controls=controls).fit(**options)


@pytest.mark.parametrize("controls", CONTROLS)
def test_controls_equal_partialling_out_by_hand(data, controls):
    matrix = np.asarray(patsy.dmatrix(controls, data))
    rank, values = np.linalg.matrix_rank(matrix), data.iloc[:, :81].to_numpy()
    rest = values - matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0]
    res = fit(data, controls, n_factors=2, initial_penalty=0.1)
    by_hand = cr.ConfoundedOLS(rest[:, 0], rest[:, 1:]).fit(n_factors=2, initial_penalty=0.1)
    np.testing.assert_allclose(res.params, by_hand.params, atol=1e-8)
    assert res.df_resid == by_hand.df_resid - (rank - 1)
    np.testing.assert_allclose(res.bse, by_hand.bse * np.sqrt(147 / (148 - rank)))
    np.testing.assert_allclose(res.predict(data), res.fittedvalues, atol=1e-8)


def test_leverage_matches_statsmodels(data):
    effects = (data.year.to_numpy(), data.site.to_numpy(), data.region.to_numpy())
    controls = Controls(data[["age"]].to_numpy(), effects, True)
    ols = smf.ols("y ~ age + C(site) + C(year)", data).fit()
    np.testing.assert_allclose(controls.leverage(), ols.get_influence().hat_matrix_diag)
    assert controls.rank == ols.df_model + 1


def test_no_intercept_means_no_centring(sim):
    shifted = sim.data.assign(y=sim.data.y + 50)
    plain, moved = (
        cr.ConfoundedOLS.from_formula("y ~ 0 + .", d).fit() for d in (sim.data, shifted)
    )
    assert moved.scale > 100 * plain.scale
    assert plain.df_resid == 150 - plain.df_model


def test_two_thousand_levels_need_no_dummy_matrix():
    n = 20_000
    data = cr.datasets.make_confounded(n, 50, 5, 2, rng=0).data
    firm = np.arange(n) % 2000
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    data = data.assign(firm=pd.Series(firm).astype(str).radd("f"), y=data.y + firm)
    tracemalloc.start()
    res = cr.ConfoundedOLS.from_formula("y ~ .", data, controls="C(firm)").fit(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * 2000 * 8 / 4
    assert res.df_resid == n - 2000 - res.df_model
    assert res.scale < 2
