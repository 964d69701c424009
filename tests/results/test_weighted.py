"""What results derive from a weighted fit is on the scale of the user's data."""

import numpy as np
import pytest
import statsmodels.api as sm

import confoundreg as cr
from confoundreg.diagnostics import calibration

SIGMA = 3.0
WEIGHTS = np.resize([4.0, 100.0], 400)


@pytest.fixture(scope="module")
def weighted():
    rng = np.random.default_rng(0)
    confounder = rng.normal(size=400)
    x = rng.normal(size=(400, 40)) + np.outer(confounder, rng.uniform(1, 2, 40))
    y = x[:, 0] + SIGMA * rng.normal(size=400) / np.sqrt(WEIGHTS)
    return cr.ConfoundedOLS(y, x, weights=WEIGHTS).fit(n_factors=1)


def test_loadings_are_the_weighted_regression_on_the_factors(weighted):
    factors = weighted.factors
    assert np.average(factors[:, 0] ** 2, weights=WEIGHTS) == pytest.approx(1)
    for j in (0, 17):
        wls = sm.WLS(weighted.model.exog[:, j], sm.add_constant(factors), WEIGHTS).fit()
        assert weighted.loadings[j] == pytest.approx(wls.params[1:])


def test_calibrate_gives_each_row_the_noise_that_its_weight_implies(weighted, monkeypatch):
    responses = []
    fit_data = calibration.fit_data

    def recording(data, *others):
        responses.append(data.endog)
        return fit_data(data, *others)

    monkeypatch.setattr(calibration, "fit_data", recording)
    weighted.calibrate(reps=20, n_jobs=1)
    simulated = np.array(responses[1:21])  # the first is the real one
    variances = simulated.var(axis=0, ddof=1)
    for weight in (4, 100):
        # A variance from 200 rows has a relative standard error of 0.1.
        assert variances[weight == WEIGHTS].mean() == pytest.approx(SIGMA**2 / weight, rel=0.3)
