"""hac-panel where the units stay for far fewer periods than the lags."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr
from confoundreg.inference.covariance.panel import PanelHAC
from confoundreg.inference.covariance.timeline import lay_out

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def staggered(units):
    """Spells of 5 periods, which begin anywhere in 1,000."""
    rng = np.random.default_rng(0)
    unit, place = np.divmod(np.arange(5 * units), 5)
    data = pd.DataFrame(rng.normal(size=(5 * units, 4)), columns=["y", "a", "b", "c"])
    return data.assign(unit=unit, time=rng.integers(1000, size=units)[unit] + place)


def fit(data, **more):
    model = cr.ConfoundedOLS.from_formula("y ~ a + b + c", data)
    cov_kwds = {"groups": "unit", "time": "time", **more}
    return model.fit(n_factors=0, cov_type="hac-panel", cov_kwds=cov_kwds)


@pytest.mark.parametrize("lags", [0, 3, 9, 10, 40])
def test_the_weights_are_bartletts_within_each_unit(lags):
    data = staggered(20).sample(frac=0.7, random_state=0)
    unit = data.unit.to_numpy()
    # Some units come back after a long absence.
    time = (data.time + 100 * (data.index % 7 == 0)).to_numpy()
    slots = lay_out(time, lags, unit)
    covariance = PanelHAC(slots=slots, maxlags=lags, use_correction=False, n_periods=1100)
    vectors = covariance.influence(np.eye(len(data)), np.ones(len(data)), None)
    bartlett = np.maximum(1 - np.abs(np.subtract.outer(time, time)) / (lags + 1), 0)
    expected = bartlett * np.equal.outer(unit, unit)
    np.testing.assert_allclose(vectors @ vectors.T, expected, atol=1e-12)


def test_the_degrees_of_freedom_run_on_smoothly_and_stay_below_those_of_clusters():
    data = staggered(200)
    # From 10 lags on, spells of 5 count as short.
    nine, ten, many = (fit(data, maxlags=lags).df_resid_inference for lags in (9, 10, 900))
    np.testing.assert_allclose(ten, nine, rtol=0.2)
    model = cr.ConfoundedOLS.from_formula("y ~ a + b + c", data)
    clustered = model.fit(n_factors=0, cov_type="cluster", cov_kwds={"groups": "unit"})
    # In the limit each total fills 5 entries, and the overlap of width 10 is 6.7.
    np.testing.assert_allclose(many / clustered.df_resid_inference, 5 / 6.7, rtol=0.03)


def test_long_lags_take_little_more_memory_than_short_ones():
    data = staggered(4000)
    peaks = []
    fit(data, maxlags=4)  # compiles
    for lags in (4, 400):
        tracemalloc.start()
        fit(data, maxlags=lags)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
