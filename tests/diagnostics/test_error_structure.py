"""The diagnostics follow the dependence and the reference distribution of the fit."""

import numpy as np
import pytest
from scipy import signal, stats

import confoundreg as cr

N, P, REPS = 1500, 20, 30
FIRMS = np.arange(N) % 150


def by_firm(rng, columns):
    return rng.normal(size=(150, columns))[FIRMS] + 0.3 * rng.normal(size=(N, columns))


def persistent(rng, columns):
    return signal.lfilter([0.5], [1, -0.9], rng.normal(size=(N, columns)), axis=0)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (by_firm, {"cov_type": "cluster", "cov_kwds": {"groups": FIRMS}}),
        (persistent, {"cov_type": "HAC", "cov_kwds": {"maxlags": 30}}),
    ],
    ids=["cluster", "HAC"],
)
def test_calibrate_keeps_the_dependence_of_the_errors(draw, options):
    rng = np.random.default_rng(0)
    y, x = draw(rng, 1)[:, 0], draw(rng, P)
    x += 5 * np.outer(rng.normal(size=N), rng.choice([-1, 1], P))  # one clear factor
    model = cr.ConfoundedOLS(y, x)
    res = model.fit_inference(**options)
    # Effects of 1.5 standard errors are seldom found, unless the simulation makes the errors
    # independent, which shrinks the standard errors by more than half.
    params = np.where(stats.rankdata(res.bse) <= 3, 1.5 * res.bse, 0)
    independent = model.fit_inference(cov_type="HC1")
    assert res.calibrate(reps=REPS, params=params).power < 0.45
    assert independent.calibrate(reps=REPS, params=params).power > 0.65


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
def test_fdr_bound_plants_the_z_score_that_has_the_t_statistics_p_value():
    data = cr.datasets.make_confounded(n=20, p=12, n_signals=0, n_factors=0, rng=0).data
    model = cr.ConfoundedOLS.from_formula("y ~ .", data.assign(y=data.y + data.x1))

    def fit(t_or_z, use_t):
        """Choose the noise variance that gives x1 this statistic."""
        options = {"initial_params": {"x1": 1.0}, "nodewise_constant": 1, "use_t": use_t}
        unit = model.fit_inference("standard", scale=1, **options).tvalues["x1"]
        return model.fit_inference("standard", scale=(unit / t_or_z) ** 2, **options)

    def simulated_fdr(res):
        return res.fdr_bound(nulls=model.exog_names[1:], reps=4000).simulated_fdr

    student = fit(3.0, use_t=True)
    z = stats.norm.isf(stats.t.sf(3.0, student.df_resid))
    assert simulated_fdr(student) == simulated_fdr(fit(z, use_t=False))
    assert simulated_fdr(student) != simulated_fdr(fit(3.0, use_t=False))
