"""Each formula against a literal version of it, or an exact distribution."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import confoundreg as cr
from confoundreg.debias.glm.families import FAMILIES
from confoundreg.debias.glm.likelihood import Likelihood
from confoundreg.debias.glm.lines import Lines
from confoundreg.debias.glm.path import LassoPath
from confoundreg.deconfound.design import Transformed
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.inference.reference import Recalibration
from confoundreg.linalg.columns import HeldColumns


def likelihood_of(family, y):
    n = len(y)
    return Likelihood(
        family=FAMILIES[family],
        y=np.asarray(y, float),
        offset=np.zeros(n),
        prior=np.ones(n),
        trials=np.ones(n),
        numeric=np.empty((n, 0)),
        random=np.empty((n, 0)),
        effects=(),
        intercept=True,
    )


def line(family, y, mean):
    """A column that marks every row."""
    eta = FAMILIES[family].link(np.full(len(y), mean))
    return Lines(likelihood_of(family, y), eta, np.ones((1, len(y))), np.zeros(1), np.zeros(1))


def tail(lines, dispersion=1.0):
    return special.ndtr(-lines.normal_scores(lines.eta[None], lines.pulls, np.array([dispersion])))[
        0
    ]


@pytest.mark.parametrize(("n", "cases", "mean"), [(50, 6, 0.02), (20, 9, 0.1), (200, 30, 0.3)])
def test_the_tail_is_the_binomial_mid_p(n, cases, mean):
    exact = stats.binom(n, mean)
    beyond = min(exact.sf(cases), exact.cdf(cases - 1))
    found = tail(line("logit", np.arange(n) < cases, mean))
    assert found == pytest.approx(beyond + exact.pmf(cases) / 2, rel=0.3)


def test_the_tail_is_exact_at_the_edge():
    assert tail(line("logit", np.ones(5), 0.1)) == pytest.approx(1e-5, rel=1e-3)


def test_the_tail_of_overdispersed_counts_and_of_amounts():
    exact = stats.nbinom(5 * 2 / (3 - 1), 1 / 3)
    counts = tail(line("poisson", [1, 9, 10, 10, 10], 2.0), dispersion=3.0)
    assert counts == pytest.approx(exact.sf(40) + exact.pmf(40) / 2, rel=0.03)
    amounts = tail(line("poisson", [1e-9, 10, 10, 10, 10], 2.0), dispersion=3.0)
    assert amounts == pytest.approx(stats.gamma(10 / 3, scale=3).sf(40), rel=0.01)


@pytest.mark.parametrize("cases", [0, 1, 8])
def test_firth_along_a_line_adds_a_half(cases):
    lines = line("logit", np.arange(8) < cases, 0.02)
    assert lines.firth()[0] + lines.eta[0] == pytest.approx(np.log((cases + 0.5) / (8.5 - cases)))
    lines = line("poisson", [cases, 1, 0], 0.02)
    assert lines.firth()[0] + lines.eta[0] == pytest.approx(np.log((cases + 1.5) / 3))


def test_firth_along_a_line_that_moves_a_random_effect():
    y = np.arange(8) < 1
    lines = replace(line("logit", y, 0.3), pulls=np.array([0.7]), curvatures=np.array([2.0]))

    def minus_penalised(theta):
        mean = special.expit(special.logit(0.3) + theta)
        likelihood = stats.bernoulli.logpmf(y, mean).sum() + 0.7 * theta - theta**2
        return -likelihood - np.log(8 * mean * (1 - mean) + 2) / 2

    assert lines.firth()[0] == pytest.approx(optimize.minimize_scalar(minus_penalised).x, abs=1e-6)


def test_the_tail_of_a_count_of_cases_plus_a_normal_pull():
    lines = line("logit", np.arange(50) < 9, 0.05)
    lines = replace(lines, pulls=np.array([1.5]), curvatures=np.array([2.0]))
    counts = np.arange(51)
    exact = stats.binom.pmf(counts, 50, 0.05) @ stats.norm.sf(9 + 1.5 - counts, scale=np.sqrt(2))
    assert tail(lines) == pytest.approx(exact, rel=0.03)


def test_few_events_lean_on_the_pooled_dispersion():
    lines = line("poisson", np.ones(50), 2.0)
    # A hundred expected counts are 50 events at a dispersion of 2, which is half way.
    assert lines.steadied(np.array([0.4]), 2.0, lines.eta[None]) == pytest.approx(1.2)
    assert lines.steadied(np.array([5.0]), 2.0, lines.eta[None]) == pytest.approx(5.0)


@pytest.mark.parametrize("dispersion", [0.5, 1.0, 3.0])
def test_drawn_counts_have_the_dispersion(dispersion):
    y = FAMILIES["poisson"].draw(
        np.log(np.full(40000, 2.0)), dispersion, 1.0, np.random.default_rng(0)
    )
    assert_allclose([y.mean(), y.var()], [2, 2 * dispersion], rtol=0.05)


def test_held_out_fits_are_near_those_without_the_row():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((300, 12))
    x -= x.mean(axis=0)
    x /= np.linalg.norm(x, axis=0)
    y = rng.random(300) < special.expit(10 * x.sum(axis=1))

    def solve(rows):
        likelihood = likelihood_of("logit", y[rows])
        design = Transformed(Shrinkage.identity(len(rows)), HeldColumns(x[rows]), np.ones(12))
        path = LassoPath(likelihood, design, likelihood.solve_unpenalised())
        return path, path.at(0.3)

    path, point = solve(np.arange(300))
    moves = path.held_out(point, 299) - point.solution.eta
    for row in np.argsort(-np.abs(moves))[:4]:
        rows = np.delete(np.arange(300), row)
        other = solve(rows)[1]
        fitted = x[:, other.support] @ other.values
        eta = fitted[row] + (other.solution.eta - fitted[rows]).mean()
        assert moves[row] == pytest.approx(eta - point.solution.eta[row], rel=0.15)


def test_the_attenuation_undoes_the_shrinkage():
    """With strong effects, the estimates centre on those of a fit that knows which they are."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((700, 200))
    y = rng.random(700) < special.expit(x[:, :8].sum(axis=1))
    res = cr.ConfoundedLogit(y, x).fit(n_factors=0)
    oracle = sm.Logit(y, sm.add_constant(x[:, :8])).fit(disp=0)
    assert res._fit.working.attenuation < 0.9
    assert res.params[:8].mean() == pytest.approx(oracle.params[1:].mean(), rel=0.08)
    assert res.bse[:8].mean() == pytest.approx(oracle.bse[1:].mean(), rel=0.15)
    slopes = res.get_margeff().margeff[:8].mean()
    assert slopes == pytest.approx(oracle.get_margeff().margeff.mean(), rel=0.08)


@given(st.floats(0.01, 50), st.floats(0.01, 50), st.floats(0.01, 80))
def test_a_recalibration_hits_its_target_and_can_be_undone(observed, target, size):
    recalibration = Recalibration.through(np.array([observed, 3.0]), np.array([target, np.nan]))
    assert_allclose(recalibration.apply(np.array([observed, size])), [target, size])
    sizes = np.full(2, size)
    assert_allclose(recalibration.invert(recalibration.apply(sizes)), sizes, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_separated_rows_do_not_depend_on_the_unit_of_an_amount(unit):
    rng = np.random.default_rng(0)
    marked = np.arange(100) < 10
    y = unit * rng.gamma(2, size=100) * ~marked
    likelihood = replace(likelihood_of("poisson", y), numeric=1.0 * marked[:, None])
    assert np.array_equal(likelihood.separated(likelihood.solve_unpenalised()), marked)
