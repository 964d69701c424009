import numpy as np
import pandas as pd
import pytest

import confoundreg as cr
from confoundreg.debias import methods
from confoundreg.debias.methods import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_predicting_the_fitted_rows(sim, method):
    data = sim.data.set_axis([f"row{i}" for i in range(150)])
    data.loc["row4", "x2"] = np.nan
    res = cr.ConfoundedOLS.from_formula("y ~ .", data, controls="x1").fit(method, terms="x3")
    kept = data.index.drop("row4")
    assert res.resid.index.equals(kept)
    assert res.factors.index.equals(kept)
    np.testing.assert_allclose(res.resid + res.fittedvalues, data.y[kept])
    predicted = res.predict(data.iloc[:, :0:-1])
    pd.testing.assert_series_equal(predicted, res.fittedvalues.reindex(data.index))


def test_prediction_on_new_rows_captures_signals_and_confounders():
    sim = cr.datasets.make_confounded(600, 150, 5, 3, rng=0)
    res = cr.ConfoundedOLS.from_formula("y ~ .", sim.data[:300]).fit()
    error = sim.data.y[300:] - res.predict(sim.data[300:])
    assert np.mean(error**2) < 2 < sim.data.y.var() / 5


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"method": "decorrelate_trim"}])
def test_refit_equals_a_fresh_fit_and_reuses_the_design(sim, options, monkeypatch):
    data = sim.data.sample(frac=1, random_state=0).assign(other=sim.new_response(rng=5)[0])
    data.iloc[7, 3] = np.nan
    first = cr.ConfoundedOLS.from_formula("y ~ . - other", data).fit(**options)
    fresh = cr.ConfoundedOLS.from_formula("other ~ . - y", data).fit(**options)
    if "method" not in options:
        first.refit("other")  # only responses that choose the same weights can share their scores
    monkeypatch.delattr(methods, "nodewise_residuals")
    for endog in ("other", data.other.sort_index(), data.other.to_numpy()):
        pd.testing.assert_frame_equal(first.refit(endog).summary_frame(), fresh.summary_frame())
    assert (first.model.endog_names, first.refit("other").model.endog_names) == ("y", "other")
    monkeypatch.undo()
    with pytest.warns(cr.exceptions.MissingDataWarning, match="'other'"):
        assert first.refit(data.other.where(data.x1 > 0)).nobs == (data.dropna().x1 > 0).sum()


def test_refit_does_not_reuse_what_described_the_old_response(sim, model, res):
    own = model.fit(initial_params={"x1": 1.0}, scale=9.0)
    pd.testing.assert_series_equal(own.refit(sim.data.y).bse, res.bse)
    again = res.refit(sim.data.y, initial_params={"x1": 1.0}, scale=9.0)
    pd.testing.assert_series_equal(again.tvalues, own.tvalues)
