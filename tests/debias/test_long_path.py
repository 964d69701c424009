"""The initial lasso's path goes on past its usual end when one effect dwarfs the others."""

import numpy as np
import pytest

import confoundreg as cr
from confoundreg.debias import initial


def design(p):
    return cr.datasets.make_confounded(300, p, 0, rng=0).data.to_numpy()[:, 1:]


@pytest.mark.parametrize("p", [100, 2100])
@pytest.mark.parametrize("huge", [1e3, 1e6])
def test_small_effects_are_found_beside_a_huge_one(p, huge):
    x, noise = design(p), np.random.default_rng(0).normal(size=300)
    y = huge * x[:, 0] + 0.4 * x[:, 1:9].sum(axis=1) + noise
    res = cr.ConfoundedOLS(y, x).fit_inference(screen=p > 100)
    assert 0.5 < res.scale < 2
    assert res.multipletests().reject[:9].all()
    assert abs(res.params[0] - huge) < 0.3


def test_a_response_without_noise_gives_its_coefficients():
    x, beta = design(100), np.r_[3, -2, 0.001, np.zeros(97)]
    res = cr.ConfoundedOLS(x @ beta, x).fit_inference()
    np.testing.assert_allclose(res.params, beta, atol=1e-7)
    assert res.multipletests().reject[:3].all()


def test_an_ordinary_fit_that_wants_no_penalty_stops_at_the_usual_end():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    x -= x.mean(axis=0)
    y = x.sum(axis=1) + rng.normal(size=200)
    res = cr.ConfoundedOLS(y, x).fit_inference(n_factors=0)
    largest = np.max(abs(y @ x) / x.std(axis=0)) / 200
    assert res.initial_penalty == pytest.approx(0.003 * largest)


def test_a_path_that_is_far_past_its_best_stops_early(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 400))
    model = cr.ConfoundedOLS(0.3 * x[:, :3].sum(axis=1) + rng.normal(size=1500), x)
    walk = initial._walk
    sizes = []

    def counting(*arguments):
        for step in walk(*arguments):
            sizes.append(np.count_nonzero(step[0]))
            yield step

    monkeypatch.setattr(initial, "_walk", counting)
    patient = model.fit(n_factors=1)
    furthest = sizes[-1]
    monkeypatch.setattr(initial, "_CROWD", 10)
    brisk = model.fit(n_factors=1)
    assert sizes[-1] < furthest
    np.testing.assert_allclose(brisk.tvalues, patient.tvalues, atol=0.1)
