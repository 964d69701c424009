"""A factor that is one column, or a few, is no confounder."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import confoundreg as cr
from confoundreg.estimation.design.predictors import HeldPredictors
from confoundreg.estimation.factors.lone import lone_columns
from confoundreg.estimation.factors.spectrum import Spectrum

N = 400


def trial(kind="one", p=100, q=5):
    data = cr.datasets.make_confounded(N, p, 0, q, rng=0).data
    coins = 1.0 * (np.random.default_rng(0).random((3, N)) < 0.5)
    added = {
        "one": {},
        "interaction": {"D_female": coins[0] * coins[1]},
        "three": {"E": coins[1], "F": coins[2]},
        "arms": {"E": (1 - coins[0]) * coins[1]},
    }[kind]
    return data.assign(D=coins[0], **added, y=data.y + coins[0])


def fit(data, **options):
    return cr.ConfoundedOLS.from_formula("y ~ .", data).fit_inference(**options)


@pytest.mark.parametrize("kind", ["one", "interaction", "three", "arms"])
@pytest.mark.parametrize("n_factors", ["auto", "bai_ng", 6, 9])
def test_a_treatment_keeps_its_effect(kind, n_factors):
    res = fit(trial(kind), n_factors=n_factors)
    assert res.n_factors == (5 if isinstance(n_factors, str) else n_factors)
    assert res.bse["D"] < 0.16
    assert abs(res.params["D"] - 1) < 2.5 * res.bse["D"]


def test_auto_is_the_same_as_asking_for_its_count():
    for kind in ("one", "three"):
        auto, given = fit(trial(kind)), fit(trial(kind), n_factors=5)
        np.testing.assert_array_equal(auto.params, given.params)
        assert auto.factor_choice.bai_ng == given.factor_choice.bai_ng == 5


def test_a_treatment_survives_other_counts():
    assert fit(trial()).factor_sensitivity([5, 6, 7]).loc["D"].all()


def test_the_factors_are_those_of_the_other_columns():
    data = trial()
    res = fit(data, n_factors=6)
    lone = res.loadings.index[res._fit.prepared.design.dominant]
    assert "D" in lone
    others = data.drop(columns=["y", *lone])
    left, values, _ = np.linalg.svd((others - others.mean()) / others.std(ddof=0))
    np.testing.assert_allclose(res.singular_values, values)
    # The factors above the gap are reweighted, and so only close to the singular vectors.
    assert np.linalg.svd(left[:, :6].T @ res.factors / np.sqrt(N))[1].min() > 0.99
    x = data.drop(columns="y")
    np.testing.assert_allclose(res.loadings, np.linalg.lstsq(res.factors, x, rcond=None)[0].T)
    np.testing.assert_allclose(res.predict(data), res.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("p", [100, 500])
@pytest.mark.parametrize("dollars", [1e2, 1e9])
def test_a_column_in_dollars_is_not_the_first_factor(p, dollars):
    data = trial(p=p, q=2)
    res = fit(data.assign(D=data.D * dollars), standardize=False)
    assert res.n_factors == 2
    assert res.params["D"] * dollars == pytest.approx(1, abs=0.3)


def test_without_a_gap():
    data = trial(q=0)
    twins = data.assign(
        D2=data.D + 0.3 * np.random.default_rng(1).normal(size=N), D3=data.D + data.x1 / 4
    )
    res = fit(twins)
    assert not res.factor_choice.decisive
    assert (res.loadings.loc["D"] ** 2).sum() < 0.1 * data.D.var()


def test_the_papers_method_is_left_as_published():
    res = fit(trial(), method="decorrelate", n_factors=6, standardize=True)
    assert res.loadings.loc["D"].abs().max() > 0.45


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_omitting_columns_against_the_svd(shape):
    x = np.random.default_rng(0).normal(size=shape)
    omitted = np.isin(np.arange(shape[1]), [2, 7])
    spectrum = Spectrum(HeldPredictors(x), 4).without(omitted)
    left, values, right = np.linalg.svd(x[:, ~omitted], full_matrices=False)
    np.testing.assert_allclose(spectrum.values, values)
    np.testing.assert_allclose(abs(spectrum.left(3)), abs(left[:, :3]))
    np.testing.assert_allclose(abs(spectrum.right(3)[~omitted]), abs(right[:3].T))
    np.testing.assert_allclose(spectrum.right(3)[omitted], 0, atol=1e-12)


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 5))
def test_a_lone_group_is_found_however_the_factors_are_mixed(seed, size, dense):
    rng = np.random.default_rng(seed)
    group = rng.choice(300, size, replace=False)
    directions = rng.uniform(-1, 1, (300, dense + 1))
    assert not lone_columns(np.linalg.qr(directions)[0]).any()
    directions[group, 0] = 40
    rotation = np.linalg.qr(rng.normal(size=(dense + 1, dense + 1)))[0]
    found = set(np.flatnonzero(lone_columns(np.linalg.qr(directions)[0] @ rotation)))
    assert found <= set(group)
    assert len(found) >= min(size, 3)  # without three of four, nothing is left of the factor


def test_a_factor_of_very_few_columns_is_not_lone():
    assert not lone_columns(np.array([[0.8], [0.5], [np.sqrt(0.11)]])).any()


def test_a_design_full_of_small_factors_keeps_its_columns(shared):
    growth = pd.read_csv(shared / "data/growth.csv").drop(columns="intercept")
    model = cr.ConfoundedOLS.from_formula("Outcome ~ .", growth)
    res = model.fit(terms="gdpsh465", n_factors=12)
    assert len(res._fit.design.dominant) < len(res.model.exog_names) / 4
    assert res.bse.item() < 2 * model.fit(terms="gdpsh465", n_factors=8).bse.item()


@pytest.mark.parametrize("seed", range(3))
def test_no_factor_analysis_takes_a_column_from_independent_ones(seed):
    x = np.random.default_rng(seed).normal(size=(200, 61))
    res = cr.ConfoundedOLS(x[:, 0], x[:, 1:]).fit(n_factors=6)
    assert res._fit.design.n_removed == 6
    assert ((res.loadings**2).sum(axis=1) < 0.6 * x[:, 1:].var(axis=0)).all()
