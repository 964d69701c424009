"""A column that makes a principal component by itself, as a randomised treatment does."""

import numpy as np
import pytest

import confoundreg as cr
from confoundreg.exceptions import ReliabilityWarning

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
def test_a_treatment_keeps_its_effect(kind):
    res = fit(trial(kind))
    assert res.n_factors == 5
    assert res.bse["D"] < 0.16
    assert abs(res.params["D"] - 1) < 2.5 * res.bse["D"]


def test_a_count_that_would_remove_it_is_warned_of():
    with pytest.warns(ReliabilityWarning, match=r"mostly a single column \('D'\)"):
        fit(trial(), n_factors=6)


@pytest.mark.parametrize("p", [100, 500])
@pytest.mark.parametrize("dollars", [1e2, 1e5])
def test_a_column_in_dollars_is_not_the_first_factor(p, dollars):
    data = trial(p=p, q=2)
    res = fit(data.assign(D=data.D * dollars), standardize=False)
    assert res.n_factors == 2
    assert res.params["D"] * dollars == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_no_factor_analysis_takes_a_column_from_independent_ones(seed):
    x = np.random.default_rng(seed).normal(size=(200, 61))
    res = cr.ConfoundedOLS(x[:, 0], x[:, 1:]).fit(n_factors=6)
    assert res._fit.design.transform.df == 6
    assert ((res.loadings**2).sum(axis=1) < 0.6 * x[:, 1:].var(axis=0)).all()
