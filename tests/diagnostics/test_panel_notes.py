import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import confoundreg as cr

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


@pytest.mark.parametrize(("persistence", "expected"), [(0.8, 20), (0.0, 0)])
def test_errors_correlated_within_units_are_noted_in_any_row_order(persistence, expected):
    rng, periods, units = np.random.default_rng(0), 10, 60
    x = lfilter([1], [1, -0.8], rng.normal(size=(periods, units, 60)), axis=0).reshape(-1, 60)
    errors = lfilter([1], [1, -persistence], rng.standard_t(4, (periods, units, 20)), axis=0)
    responses = errors.reshape(-1, 20)
    unit = pd.DataFrame({"firm": pd.Categorical(np.tile(np.arange(units), periods))})
    many = cr.ConfoundedOLS(responses[:, 0], x, controls=unit).fit_many(responses)
    noted = ["within the levels of 'firm'" in " ".join(res.notes) for res in many.values()]
    assert abs(sum(noted) - expected) <= 1
