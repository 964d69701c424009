"""``screen=True``, against the full fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import confoundreg as cr
from confoundreg.debias import methods, prepared
from confoundreg.exceptions import OptionError, SlowFitWarning


@pytest.fixture(scope="module")
def screened(model):
    return model.fit_inference(screen=True)


@pytest.fixture(scope="module")
def empty(model):
    return model.fit_inference(screen=True, initial_penalty=1e3)


@pytest.mark.parametrize("max_gram", [0, 2000])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(100) // 2}},
        {"terms": [f"x{j}" for j in range(1, 160, 2)]},
    ],
)
def test_selected_columns_get_the_full_fits_numbers(options, max_gram, monkeypatch):
    monkeypatch.setattr(methods, "MAX_GRAM", max_gram)
    data = cr.datasets.make_confounded(100, 160, 5, 2, rng=2).data
    data["y"] += data.x1 - data.x3 + np.random.default_rng(0).exponential(size=100)
    model = cr.ConfoundedOLS.from_formula("y ~ .", data)
    full, res = model.fit(**options), model.fit(**options, screen=True)
    selected = full.initial_params[full.params.index] != 0
    assert 0 < selected.sum() < len(selected)
    columns = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]
    table = res.summary_frame()[columns]
    np.testing.assert_allclose(table[selected], full.summary_frame()[columns][selected], rtol=1e-7)
    assert (table.pvalue[~selected] == 1).all()
    assert table[~selected].drop(columns="pvalue").isna().all(axis=None)
    assert res.multipletests().n_tests == len(selected)


def test_the_others_stay_in_the_family(screened, res):
    expected = multipletests(res.pvalues.where(res.initial_params != 0, 1), 0.1, "fdr_bh")[1]
    np.testing.assert_allclose(screened.multipletests(0.1, "fdr_bh").pvals_corrected, expected)
    pvalues = screened.pvalues.clip(upper=1 - 1e-16)
    sidak, holm = (multipletests(pvalues, 0.1, rule)[1] for rule in ("sidak", "holm"))
    found = screened.multipletests(0.1, "maxT").pvals_corrected
    np.testing.assert_allclose(found, np.minimum(sidak, holm))
    wide, narrow = (screened.conf_int(simultaneous=flag).dropna() for flag in (True, False))
    assert (wide[1] > narrow[1]).all()


def test_hypotheses(screened, res):
    inside, outside = screened.params.dropna().index, screened.params.index[screened.bse.isna()]
    pair = list(inside[:2])
    assert screened.wald_test(pair).statistic == pytest.approx(res.wald_test(pair).statistic)
    np.testing.assert_allclose(screened.cov_params(column=pair), res.cov_params(column=pair))
    assert screened.cov_params().loc[outside].isna().all(axis=None)
    for test in (screened.t_test, screened.wald_test):
        with pytest.raises(OptionError, match=f"'{outside[0]}'.*screen"):
            test(f"{inside[0]} = {outside[0]}")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_nothing_selected(model, cov_type):
    res = model.fit_inference(screen=True, initial_penalty=1e3, cov_type=cov_type)
    for same in (res, pickle.loads(pickle.dumps(res))):
        assert same.params.isna().all()
        assert (same.pvalues == 1).all()
        assert not same.multipletests(method="maxT").reject.any()
        assert same.conf_int(simultaneous=True).isna().all(axis=None)
        assert same.discovery_sets().empty
        assert "Discoveries:" in str(same.summary())


def test_a_refit_screens_afresh(screened, empty, sim):
    y = sim.new_response(rng=3)[0]
    expected = cr.ConfoundedOLS.from_formula("y ~ .", sim.data.assign(y=y)).fit(screen=True)
    assert not expected.params.isna().equals(screened.params.isna())
    for res in (screened, pickle.loads(pickle.dumps(screened))):
        pd.testing.assert_frame_equal(res.refit(y).summary_frame(), expected.summary_frame())


def test_saving_and_removing_the_data(screened):
    loaded = pickle.loads(pickle.dumps(screened))
    pd.testing.assert_frame_equal(loaded.cov_params(), screened.cov_params())
    loaded.remove_data()
    for res in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert str(res.summary()) == str(screened.summary())


def test_calibration_counts_signals_that_this_response_screened_out(screened, res):
    name = screened.params.index[screened.bse.isna()][0]
    found, expected = (fit.calibrate(reps=8, params={name: 1.0}) for fit in (screened, res))
    assert found.n_signals == 1
    assert found.power == expected.power == 1
    assert found.coverage == expected.coverage
    assert found.fdr <= expected.fdr


def test_factor_sensitivity(screened):
    table = screened.factor_sensitivity([2, 3])
    assert set(table.index[table[2]]) == set(screened.multipletests().discoveries)


def test_the_bound_says_why_it_cannot_be_had(screened):
    with pytest.raises(OptionError, match="screen"):
        screened.fdr_bound()


@pytest.mark.parametrize("name", ["coefficients", "manhattan", "qq", "fdp", "scree"])
def test_plots(screened, empty, name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for res in (screened, empty):
        figure = getattr(cr.graphics, f"plot_{name}")(res)
        figure.canvas.draw()
        assert figure.axes[0].get_xlabel()
        pyplot.close(figure)


def test_the_papers_methods_refuse_it(model):
    with pytest.raises(OptionError, match="screening needs method='adjusted'"):
        model.fit_inference("decorrelate", screen=True)


def test_a_long_fit_points_to_it_before_any_work(monkeypatch):
    def stop(*arguments):
        raise InterruptedError

    monkeypatch.setattr(prepared, "usable_columns", stop)
    rng = np.random.default_rng(0)
    model = cr.ConfoundedOLS(rng.random(50), rng.random((50, 200_000)))
    with pytest.warns(SlowFitWarning, match="screen=True"), pytest.raises(InterruptedError):
        model.fit(n_jobs=1)
    for options in ({"screen": True}, {"terms": ["x1", "x2"]}):
        with warnings.catch_warnings(), pytest.raises(InterruptedError):
            warnings.simplefilter("error")
            model.fit(**options, n_jobs=1)
