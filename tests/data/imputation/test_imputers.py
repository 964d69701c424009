"""The values that fill the holes, against regressions and formulas written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from confoundreg.data.frames import ModelData, from_arrays, from_formula
from confoundreg.data.imputation import Context, imputers
from confoundreg.data.imputation.baseline import complete_from_controls
from confoundreg.data.imputation.covariance import JointModel, condition, strong_pairs
from confoundreg.data.imputation.factors import factor_scores


@pytest.fixture(params=["joint", "factors"])
def either(request, monkeypatch):
    if request.param == "factors":
        monkeypatch.setattr(imputers, "MOST_JOINT", 0)


def confounded(rng, n=120, p=40):
    return rng.normal(size=(n, 2)) @ rng.uniform(-2, 2, (2, p)) + rng.normal(size=(n, p))


def punch(rng, x, share=0.1):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def filled(x, **options):
    return from_arrays(np.arange(len(x)) % 7.5, x, missing="impute", **options).regressors.exog


@given(st.integers(0, 10**6))
def test_missing_values_get_the_weighted_regression_on_the_observed_rows(seed):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(48), 6)
    numeric = rng.normal(size=(48, 2))
    weights = rng.uniform(0.2, 5, 48)
    x = rng.normal(size=(48, 3)) + 10 * rng.normal(size=(8, 3))[firm]
    holes = (rng.random(x.shape) < 0.3) & ((firm > 1) & (year > 0))[:, None]
    completed = np.where(holes, 0, x)
    complete_from_controls(completed, holes, Context(numeric, (firm, year), weights).controls())
    design = np.c_[numeric, np.eye(8)[firm], np.eye(6)[year][:, 1:]]
    for j, hole in enumerate(holes.T):
        theirs = sm.WLS(x[~hole, j], design[~hole], weights[~hole]).fit().predict(design)
        assert_allclose(completed[:, j], np.where(hole, theirs, x[:, j]), atol=1e-3)


def test_conditioning_is_that_of_the_normal_distribution():
    rng = np.random.default_rng(0)
    covariance = np.cov(confounded(rng, 30, 5).T)
    x = rng.normal(size=(60, 5))
    holes = rng.random(x.shape) < 0.4
    holes[0] = True
    completed, doubt = condition(x, holes, np.linalg.inv(covariance))
    total = np.zeros((5, 5))
    for row, h, ours in zip(x, holes, completed, strict=True):
        slopes = covariance[h][:, ~h] @ np.linalg.inv(covariance[~h][:, ~h])
        assert_allclose(ours[h], slopes @ row[~h], atol=1e-12)
        assert_array_equal(ours[~h], row[~h])
        total[np.ix_(h, h)] += covariance[h][:, h] - slopes @ covariance[~h][:, h]
    assert_allclose(doubt, total)


def test_the_covariance_is_that_of_maximum_likelihood():
    """With holes in one of two columns it has a closed form (Anderson, 1957)."""
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 20_000)
    holes = np.zeros(x.shape, bool)
    holes[:10_000, 1] = True
    first, second = x[10_000:].T
    slope = first @ second / (first @ first)
    variance, left = np.mean(x[:, 0] ** 2), np.mean((second - slope * first) ** 2)
    expected = variance * np.outer([1, slope], [1, slope]) + np.diag([0, left])

    model = JointModel(np.empty((2, 0)), len(x))
    completed = np.where(holes, 0, x)
    for _ in range(40):
        completed = model.step(completed, holes)
    assert_allclose(np.linalg.inv(model.precision), expected, atol=0.005)


def test_scores_are_the_factors_mean_given_the_observed_cells():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(7, 2))
    own = rng.uniform(0.2, 2, 7)
    x = rng.normal(size=(9, 7))
    holes = rng.random(x.shape) < 0.4
    covariance = loadings @ loadings.T + np.diag(own)
    for row, h, ours in zip(x, holes, factor_scores(x, holes, loadings, own), strict=True):
        assert_allclose(ours, loadings[~h].T @ np.linalg.solve(covariance[~h][:, ~h], row[~h]))


def test_strong_pairs_keep_a_chain_and_drop_the_noise():
    chain = (-0.8) ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    expected = np.eye(6)
    expected[:4, :4] = chain
    noisy = np.where(np.abs(expected) < 0.7, expected + 0.05, expected)
    assert_allclose(strong_pairs(noisy, 200), expected)


def test_with_many_rows_one_column_gets_its_regression_on_the_others():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 6)) @ rng.normal(size=(6, 6))
    x[:, 0] += rng.normal(size=4000)
    hole = x[:, 1] + 2 * rng.normal(size=4000) > 1  # more often where another column is large
    theirs = sm.OLS(x[~hole, 0], sm.add_constant(x[~hole, 1:])).fit()
    x[hole, 0] = np.nan
    error = filled(x)[hole, 0] - theirs.predict(sm.add_constant(x[hole, 1:]))
    assert np.std(error) < 0.03 * np.nanstd(x[:, 0])


def test_the_factors_part_of_a_cell_is_recovered(either):
    rng = np.random.default_rng(0)
    x = confounded(rng, 200, 100)
    holed = punch(rng, x)
    holes = np.isnan(holed)
    assert np.mean((filled(holed) - x)[holes] ** 2) < 1.1  # its own variance is 1, of 3.7 in all
    assert_array_equal(filled(holed)[~holes], x[~holes])


def test_independent_columns_get_their_means(either):
    rng = np.random.default_rng(0)
    x = punch(rng, rng.normal(size=(150, 200)))
    assert np.std((filled(x) - np.nanmean(x, axis=0))[np.isnan(x)]) < 0.05


def test_a_twin_is_found_among_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = confounded(rng, 100, 150)
    x[:, 1] = x[:, 0] + 0.1 * rng.normal(size=100)
    holed = x.copy()
    holed[::5, 1] = np.nan
    assert np.std((filled(holed) - x)[::5, 1]) < 0.25


def test_rare_columns_do_not_fill_one_another(either):
    rng = np.random.default_rng(0)
    x = np.c_[confounded(rng), np.zeros((120, 2))]
    x[0, -2:] = x[1, -1] = 1
    x[1, -2] = np.nan
    assert filled(x)[1, -2] == pytest.approx(1 / 119)


def test_units_and_order_do_not_matter(either):
    rng = np.random.default_rng(0)
    x = punch(rng, confounded(rng))
    scales = 10.0 ** rng.integers(-9, 9, 40)
    changed = filled(((x + 50) * scales)[::-1, ::-1])[::-1, ::-1]
    assert_allclose(changed / scales - 50, filled(x), atol=1e-6)


def test_the_response_plays_no_part_and_the_data_stay_as_they_were(either):
    rng = np.random.default_rng(0)
    x = punch(rng, confounded(rng))
    before = x.copy()
    first, second = (from_arrays(y, x, missing="impute") for y in rng.normal(size=(2, 120)))
    assert_array_equal(first.regressors.exog, second.regressors.exog)
    assert_array_equal(x, before)


def test_rows_of_little_weight_have_little_say(either):
    rng = np.random.default_rng(0)
    x = punch(rng, confounded(rng, 300))
    spoilt = np.vstack([x, 5 + 3 * rng.normal(size=(100, 40))])
    weighted = filled(spoilt, weights=np.repeat([1, 1e-6], [300, 100]))[:300]
    assert np.std((weighted - filled(x))[np.isnan(x)]) < 0.1


def test_a_row_is_imputed_alike_alone_in_company_and_after_saving(either, through_numpy):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(punch(rng, confounded(rng))).add_prefix("x")
    table = table.assign(y=rng.normal(size=120), c=rng.normal(size=120), w=rng.uniform(1, 3, 120))
    table = table.assign(g=["a", "b", None] * 40, site=np.arange(120) // 10)
    formula = "y ~ . + x1:g + I(x2**2)"
    data = from_formula(formula, table, controls="c + C(site)", weights="w", missing="impute")
    loaded = ModelData.from_state(through_numpy(data.without_data().to_state()))
    for encoder in (data.encoder, loaded.encoder):
        for rows in (slice(None), slice(5, 6), slice(100, 20, -7)):
            assert_allclose(encoder.encode(table[rows])[0].exog, data.regressors.exog[rows])


def test_an_interaction_is_the_product_of_the_imputed_values():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(punch(rng, confounded(rng, p=4)), columns=[*"abcd"])
    table = table.assign(y=rng.normal(size=120), g=["u", "v"] * 60)
    data = from_formula("y ~ a * g + b * np.exp(c / 3) + d", table, missing="impute")
    x = pd.DataFrame(data.regressors.exog, columns=data.exog_names)
    assert_allclose(x["a:g[T.v]"], x["a"] * x["g[T.v]"])
    assert_allclose(x["b:np.exp(c / 3)"], x["b"] * x["np.exp(c / 3)"])
    assert x["np.exp(c / 3)"][table.c.isna()].std() > 0.01


def test_a_categorical_predictor_helps_to_fill():
    rng = np.random.default_rng(0)
    group = np.arange(300) % 3
    a = np.array([0, 10, 4])[group] + rng.normal(size=300)
    table = pd.DataFrame({"y": rng.normal(size=300), "a": punch(rng, a), "g": group})
    x = from_formula("y ~ C(g) + a", table, missing="impute").regressors.exog
    assert np.std((x[:, -1] - a)[table.a.isna()]) < 1.3


def test_a_level_with_nothing_observed_gets_about_the_columns_mean(either):
    rng = np.random.default_rng(0)
    firm = np.arange(120) // 6
    x = rng.normal(size=(120, 3)) + 5 * rng.normal(size=(20, 3))[firm]
    x[:6, 0] = np.nan
    result = filled(x, controls=pd.DataFrame({"firm": pd.Categorical(firm)}))
    assert result[:6, 0].mean() == pytest.approx(np.nanmean(x[:, 0]), abs=0.1)


def test_a_sample_of_the_rows_or_columns_fills_nearly_as_well(either, monkeypatch):
    rng = np.random.default_rng(0)
    x = confounded(rng, 600, 60)
    holed = punch(rng, x)
    monkeypatch.setattr(imputers, "SAMPLE_CELLS", x.size // 2)
    monkeypatch.setattr(imputers, "_LEAST_SAMPLED", 1)
    assert np.mean((filled(holed) - x)[np.isnan(holed)] ** 2) < 1.15


def test_the_rounds_have_settled(either, monkeypatch):
    rng = np.random.default_rng(0)
    x = punch(rng, confounded(rng), 0.2)
    usual = filled(x)
    monkeypatch.setattr(imputers, "_TOLERANCE", 1e-6)
    assert np.std((filled(x) - usual)[np.isnan(x)]) < 0.02


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
@given(st.integers(0, 10**6), st.integers(5, 14), st.integers(1, 9), st.booleans())
def test_tiny_and_degenerate_tables_are_imputed(seed, n, p, joint):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))[:, rng.integers(p, size=p)] * rng.integers(0, 3, p)
    holed = punch(rng, x, rng.choice([0, 0.1, 0.5, 0.9]))
    sites = pd.DataFrame({"site": rng.choice([*"abcdefg"][: rng.integers(1, 8)], n)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(imputers, "MOST_JOINT", 1000 * joint)
        result = filled(holed, controls=sites)
    assert np.abs(result).max() < 100
    assert_array_equal(result[~np.isnan(holed)], x[~np.isnan(holed)])
