"""The weights that a response chooses, against dense numpy written from docs/mathematics.md."""

import io
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import confoundreg as cr
from confoundreg.debias import methods
from confoundreg.deconfound.weights import Weigher, _Regression
from confoundreg.exceptions import OptionError
from tests import literal

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def draw(n, p, strength, seed=0, effects=(1, -1)):
    """Two confounders, and effects in the first columns."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(n, 2))
    x = rng.normal(size=(n, p)) + hidden @ (rng.uniform(-2, 2, (2, p)) * [[1], [0.6]])
    mean = x[:, : len(effects)] @ effects + strength * hidden.sum(axis=1)
    return mean + rng.normal(size=n), x


def allowed_variances(eigenvalues):
    """Yield each v, with its number of parameters."""
    relative = eigenvalues / eigenvalues[0]
    for level, shape, halvings in product(4.0 ** np.arange(15), (0, 1, 2, 4), range(1, 12)):
        above = relative > 0.5**halvings
        yield 1 + level * relative**shape * above, 1 + (above.sum() > 1)


def least_cost(y, x, u, variances, most=3):
    """Try every v with every small set of columns. Return the cost, the columns and the v."""
    n, p = x.shape
    price = 3 * np.log(p)
    subsets = [list(one) for size in range(most + 1) for one in combinations(range(p), size)]
    best = np.inf, None, None
    for v, parameters in {(tuple(v), parameters) for v, parameters in variances}:
        covariance = np.eye(n) + u * (np.array(v) - 1) @ u.T
        both = np.column_stack([x, y])
        both = both.T @ np.linalg.solve(covariance, both)
        own = np.linalg.slogdet(covariance)[1] + 2 * parameters
        for one in subsets:
            rss = both[-1, -1] - both[-1, one] @ np.linalg.solve(
                both[np.ix_(one, one)], both[one, -1]
            )
            cost = (n - 1) * np.log(rss) + price * len(one) + own
            best = min(best, (cost, one, v), key=lambda found: found[0])
    return best


def unit(values):
    centred = values - values.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_is_the_fall_in_the_least_cost(seed):
    y, x = draw(90, 24, 1.5, seed, effects=(2,))
    res = cr.ConfoundedOLS(y, x).fit(n_factors="weights")
    design = res._fit.prepared.unweighted.design
    weighing = Weigher(design).weigh(unit(y))
    y, x = unit(y), unit(x)
    directions = design.candidates[weighing.candidate]
    u = directions.basis
    allowed = list(allowed_variances(directions.eigenvalues))
    cost, columns, _ = least_cost(y, x, u, allowed, most=1)
    plain = least_cost(y, x, u[:, :0], [((), 0)], most=4)[0]
    assert weighing.selected.tolist() == columns == [0]
    # The searches are stepwise, and choose v by REML: either may stop a little short.
    assert res.factor_choice.evidence == pytest.approx(plain - cost, abs=1)

    # The weights are of the largest v within one standard error of the best.
    candidates = np.array([v for v, _ in allowed])
    deviances = []
    for v in candidates:
        covariance = np.eye(90) + u * (v - 1) @ u.T
        fit = sm.GLS(y, x[:, :1], covariance).fit()
        information = np.linalg.slogdet(fit.normalized_cov_params)[1]
        deviances.append(88 * np.log(fit.ssr) + np.log(v).sum() - information)
    chosen = np.ones(u.shape[1])
    chosen[: res.n_factors] = np.array(res.factor_choice.weights) ** -2.0
    own = deviances[np.abs(np.log(candidates / chosen)).sum(axis=1).argmin()]
    assert own <= min(deviances) + 1.2
    near = candidates[np.array(deviances) <= min(deviances) + 0.8]
    assert np.log(chosen).sum() >= np.log(near).sum(axis=1).max() - 1e-9


def test_reml_gives_back_what_the_selected_columns_take():
    y, x = map(unit, draw(60, 8, 1, effects=(3, -3)))
    u = np.linalg.svd(x, full_matrices=False)[0][:, :2]
    v = np.array([40.0, 5.0])
    regression = _Regression(x.T @ x, x.T @ y, 60, 8.0, u.T @ x, u.T @ y)
    found = regression.explain(v, np.empty(0, int))
    selected = x[:, found.selected]
    fit = sm.GLS(y, selected, np.eye(60) + u * (v - 1) @ u.T).fit()
    taken = np.diag(u.T @ selected @ fit.normalized_cov_params @ selected.T @ u)
    assert taken.min() > 0.01
    assert_allclose(found.seen, (u.T @ fit.resid) ** 2 / fit.scale + taken)


def test_the_candidates_are_the_components_above_the_noise():
    y, x = draw(200, 120, 1)
    design = cr.ConfoundedOLS(y, x).fit()._fit.prepared.unweighted.design
    left, values, _ = np.linalg.svd(unit(x), full_matrices=False)
    count = np.count_nonzero(values**2 > (1 + np.sqrt(120 / 199)) ** 2)
    components, scores = design.candidates
    assert_allclose(np.abs(components.basis.T @ left[:, :count]), np.eye(count), atol=1e-9)
    assert_allclose(components.eigenvalues, 200 * values[:count] ** 2)
    assert_allclose(np.sqrt(200) * unit(x) @ scores.score_coef, scores.basis, atol=1e-9)


@pytest.mark.parametrize(("p", "strength", "size"), [(20, 1.2, 0.03), (45, 1.2, 0.02)])
def test_many_effects_on_tall_data_are_set_against_the_confounders(p, strength, size):
    y, x = draw(200 if p > 30 else 400, p, strength, effects=np.full(p, size))
    res = cr.ConfoundedOLS(y, x).fit()
    design = res._fit.prepared.unweighted.design
    weigher = Weigher(design)
    directions = design.candidates[weigher.weigh(unit(y)).candidate]
    y, x = unit(y), unit(x)
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    small = least_cost(y, x, left, [(1 + 4.0**k * values**2, 0) for k in range(9)], most=1)[0]
    small += max(p - 30, 0) ** 2 / 50
    allowed = allowed_variances(directions.eigenvalues)
    confounded = least_cost(y, x, directions.basis, allowed, most=0)[0]
    assert confounded < small
    assert res.factor_choice.evidence == pytest.approx(small - confounded, abs=0.5)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_tall_estimates_are_least_squares_less_the_predicted_confounding(cov_type):
    y, x = draw(400, 30, 2)
    res = cr.ConfoundedOLS(y, x).fit(cov_type=cov_type)
    x = x - x.mean(axis=0)
    u = res.factors / np.sqrt(400)
    c = np.linalg.inv(x.T @ x)
    gamma = c @ x.T @ u
    h = gamma * (np.array(res.factor_choice.weights) ** -2.0 - 1) @ gamma.T
    assert res._fit.design.selected.tolist() in ([0, 1], [1, 0])
    m = np.zeros((30, 30))
    m[2:, 2:] = np.linalg.inv((c + h)[2:, 2:])
    shift = np.eye(30) - h @ m
    # Each estimate is scaled to be unbiased for its own coefficient, and the lasso's fit of the
    # others is taken off first.
    shift /= np.diag(shift)[:, None]
    b = res.initial_params
    assert_allclose(res.params, b + shift @ (c @ x.T @ y - b), rtol=1e-6)
    f = literal.whitening(res)
    scores = np.linalg.solve(f, x @ c @ shift.T)
    r = literal.off(f @ x[:, :2], f @ (y - y.mean()))
    variances = res.scale * np.diag(shift @ (c + h) @ shift.T)
    if cov_type == "HC0":
        variances = r**2 @ scores**2 * 399 / 397
    assert_allclose(res.bse, np.sqrt(variances), rtol=1e-6)
    assert np.isfinite(res.fdr_bound(reps=20).bound)


@pytest.mark.parametrize("model", [cr.ConfoundedLogit, cr.ConfoundedPoisson])
def test_in_a_likelihood_the_directions_are_ridge_covariates(model):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(300, 2))
    x = rng.normal(size=(300, 100)) + hidden @ rng.uniform(-2, 2, (2, 100))
    binary = model is cr.ConfoundedLogit
    eta = (0.3 * x[:, 0] + hidden.sum(axis=1)) * (1 if binary else 0.5)
    y = 1.0 * (rng.random(300) < special.expit(eta)) if binary else rng.poisson(np.exp(eta))
    res = model(y, x).fit(n_factors="weights", initial_params={"x1": 0.2})
    assert res.n_factors == 2
    design = res._fit.design
    transform = design.transform
    effects = transform.basis * np.sqrt(transform.kept**-2 - 1)
    effects /= np.sqrt(design.controls.weights)[:, None]

    def linear(theta):
        return theta[0] + 0.2 * x[:, 0] + effects @ theta[1:]

    def objective(theta):
        eta = linear(theta)
        cumulant = np.logaddexp(0, eta) if binary else np.exp(eta)
        return np.sum(cumulant - y * eta) + theta[1:] @ theta[1:] / 2

    expected = linear(optimize.minimize(objective, np.zeros(3), tol=1e-10).x)
    assert_allclose(res.predict(x, which="linear"), expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(400, 30), (150, 200)])
def test_without_confounding_nothing_is_removed(shape):
    y, x = draw(*shape, 0)
    model = cr.ConfoundedOLS(y, x)
    res = model.fit()
    assert (res.n_factors, res.factor_choice.verdict, res.factors.shape[1]) == (0, "none", 0)
    assert "no evidence" in res.summary().as_text()
    assert_allclose(res.tvalues, model.fit(n_factors=0).tvalues)


def test_with_strong_confounding_it_becomes_the_projection():
    model = cr.ConfoundedOLS(*draw(300, 200, 30))
    res = model.fit()
    assert "strong evidence" in res.summary().as_text()
    assert max(res.factor_choice.weights) < 0.01
    assert_allclose(res.tvalues, model.fit(n_factors=2).tvalues, rtol=0.02, atol=0.15)


def test_few_or_independent_columns_cannot_show_a_confounder():
    y, x = draw(400, 9, 3)
    independent = np.linalg.qr(x - x.mean(axis=0))[0]
    for design in (x, np.hstack([independent, literal.off(x, draw(400, 5, 0, 1)[1][:, :1])])):
        res = cr.ConfoundedOLS(y, design).fit()
        assert "cannot be detected" in res.summary().as_text()
        assert_allclose(res.params, sm.OLS(y, sm.add_constant(design)).fit().params[1:])


def test_the_advice_on_unclear_evidence_is_true():
    followed = set()
    for seed, strength in product(range(15), (0.3, 0.5)):
        model = cr.ConfoundedOLS(*draw(400, 30, strength, seed, effects=(0.3, -0.3)))
        res = model.fit()
        notes = [note for note in res.notes if "confounding is unclear" in note]
        found = {
            option: set(model.fit(n_factors=option).discovery_sets()["lead"])
            for option in (0, "weights")
        }
        if res.factor_choice.verdict != "unclear" or found[0] == found["weights"]:
            assert not notes
        for note in notes:
            same, other = ("weights", 0) if res.n_factors else (0, "weights")
            assert f"use n_factors={other!r}" in note
            named = set(note.replace("'weights'", "").split("'")[1::2])
            assert named
            assert named <= found[0] ^ found["weights"]
            settled = model.fit(n_factors=same)
            assert_allclose(settled.params, res.params)
            assert "confounding is unclear" not in " ".join(settled.notes)
            followed.add(same)
    assert followed == {0, "weights"}


@pytest.mark.parametrize("shape", [(400, 30), (150, 200)])
@pytest.mark.parametrize("screen", [False, True])
def test_each_response_has_its_own_weights_however_it_is_fitted(shape, screen):
    x = draw(*shape, 0)[1]
    responses = pd.DataFrame({f"y{s}": draw(*shape, s)[0] for s in (3, 0, 1, 30)})
    fresh = [cr.ConfoundedOLS(y.to_numpy(), x).fit(screen=screen) for _, y in responses.items()]
    assert len({res.factor_choice.weights for res in fresh}) == 4
    many = fresh[0].model.fit_many(responses, screen=screen)
    file = io.BytesIO()
    fresh[0].save(file)
    loaded = cr.load(io.BytesIO(file.getvalue()))
    for (name, y), expected in zip(responses.items(), fresh, strict=True):
        for res in (many[name], fresh[0].refit(y.to_numpy()), loaded.refit(y.to_numpy())):
            assert res.factor_choice.weights == pytest.approx(expected.factor_choice.weights)
            assert_allclose(res.tvalues, expected.tvalues, atol=1e-6)
    other = fresh[0].get_robustcov_results("HC1")
    assert_allclose(other.bse, fresh[0].model.fit(screen=screen, cov_type="HC1").bse, rtol=1e-6)


def test_calibrate_weighs_each_simulated_response(monkeypatch):
    res = cr.ConfoundedOLS(*draw(150, 100, 1)).fit()
    weighed = []
    weigh = Weigher.weigh
    monkeypatch.setattr(Weigher, "weigh", lambda self, y: weighed.append(y[0]) or weigh(self, y))
    assert res.calibrate(reps=5, n_jobs=1).power == 1
    assert len(set(weighed)) == 1 + 5


def test_a_pool_of_columns_gives_the_weights_of_the_whole_search(monkeypatch):
    model = cr.ConfoundedOLS(*draw(150, 900, 0.5))
    expected = model.fit(screen=True).factor_choice
    monkeypatch.setattr(methods, "MAX_GRAM", 0)
    found = model.fit(screen=True).factor_choice
    assert found.weights == pytest.approx(expected.weights)
    assert found.evidence == pytest.approx(expected.evidence, rel=0.1)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([(200, 24), (80, 100)]), st.floats(0, 2))
def test_the_order_of_the_columns_changes_neither_the_evidence_nor_the_fit(seed, shape, strength):
    y, x = draw(*shape, strength, seed)
    order = np.random.default_rng(seed).permutation(shape[1])
    first, second = (cr.ConfoundedOLS(y, design).fit() for design in (x, x[:, order]))
    assert second.factor_choice.evidence == pytest.approx(first.factor_choice.evidence, abs=1e-6)
    assert_allclose(second.tvalues, first.tvalues[order], atol=1e-6)


def test_the_papers_methods_have_no_weights():
    with pytest.raises(OptionError, match="adjusted"):
        cr.ConfoundedOLS(*draw(100, 30, 1)).fit("decorrelate", n_factors="weights")
