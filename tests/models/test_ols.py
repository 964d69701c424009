"""Options, and data that the estimator cannot use."""

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr
from confoundreg._util import memory
from confoundreg.debias.methods import METHODS
from confoundreg.exceptions import (
    DataError,
    DroppedColumnsWarning,
    OptionError,
    ReliabilityWarning,
    TooLargeError,
)


def fit(data, formula="y ~ .", controls=None, **options):
    return cr.ConfoundedOLS.from_formula(formula, data, controls=controls).fit_inference(**options)


def test_arrays_frames_and_formulas_agree(sim, res):
    y, x = sim.data.y, sim.data.drop(columns="y")
    before = sim.data.copy()
    pd.testing.assert_series_equal(cr.ConfoundedOLS(y, x).fit().params, res.params)
    plain = cr.ConfoundedOLS(y.to_numpy(), x.to_numpy()).fit()
    assert type(plain.params) is type(plain.conf_int()) is type(plain.resid) is np.ndarray
    np.testing.assert_allclose(plain.params, res.params)
    pd.testing.assert_frame_equal(sim.data, before)


def test_a_formula_sees_the_callers_scope(sim, res):
    def halve(values):
        return values / 2

    other = cr.ConfoundedOLS.from_formula("halve(y) ~ .", sim.data).fit()
    np.testing.assert_allclose(other.params, res.params / 2)


def test_the_users_own_inputs_reproduce_a_fit(model):
    for method in ("adjusted", "decorrelate", "standard"):
        first = model.fit(method)
        for options in (
            {"initial_params": first.initial_params[lambda b: b != 0][::-1]},
            {"initial_penalty": first.initial_penalty, "nodewise_penalty": first.nodewise_penalty},
            {"scale": first.scale, "nodewise_constant": first.nodewise_constant},
        ):
            np.testing.assert_allclose(
                model.fit(method, **options).tvalues, first.tvalues, atol=1e-7
            )
        np.testing.assert_allclose(model.fit(method, scale=4 * first.scale).bse, 2 * first.bse)


@pytest.mark.parametrize("method", METHODS)
def test_terms_equal_the_full_fit(model, method):
    some, more = model.fit(method, terms=["x9", "x2"]), model.fit(method, terms=["x2", "x5", "x9"])
    pd.testing.assert_series_equal(some.tvalues, more.tvalues[["x2", "x9"]])
    assert (len(some.initial_params), some.multipletests().n_tests) == (80, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "decorelate"}, "Did you mean 'decorrelate'"),
        ({"n_factors": 80}, "the limit is 79"),
        ({"n_factors": -1}, "n_factors"),
        ({"n_factors": 2.5}, "n_factors"),
        ({"n_factors": "ratio"}, "eigenvalue_ratio"),
        ({"method": "standard", "n_factors": 2}, "removes no factors"),
        ({"method": "decorrelate", "cov_type": "HC1"}, "need method='adjusted'"),
        ({"cv": 5}, "does not cross-validate"),
        ({"method": "standard", "cv": 5, "initial_penalty": 0.1}, "nothing to tune"),
        ({"method": "standard", "cv": 1}, "cv"),
        ({"method": "standard", "cv": np.zeros(150)}, "single fold"),
        ({"method": "decorrelate", "rho": 0.2}, "Trim"),
        ({"method": "decorrelate_trim", "rho": 0.001}, "trims 0"),
        ({"method": "doubly_debiased", "nodewise_penalty": 0.1}, "tunes each"),
        ({"initial_params": {"x1": 1}, "initial_penalty": 0.1}, "replaces"),
        ({"initial_params": [1, 2]}, "80 predictors"),
        ({"initial_params": {"x1": np.nan}}, "finite.*'x1'"),
        ({"nodewise_penalty": {"x1": 0.1}}, "every tested column"),
        ({"scale": 0}, "positive"),
        ({"scale": 1, "cov_type": "HC1"}, "noise level"),
        ({"terms": ["x1", "x100"]}, "no term 'x100'. Did you mean 'x10'"),
        ({"terms": []}, "empty"),
        ({"cov_type": "HC4"}, "cov_type"),
        ({"cov_type": "cluster"}, "needs cov_kwds={'groups'"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 150}}, "less than the 150"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "kernel": "uniform"}}, "kernel"),
        ({"cov_kwds": {"maxlags": 2}}, "cannot use cov_kwds"),
        ({"standardize": "yes"}, "True or False"),
        ({"solver": "lars"}, "solver"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_an_unusable_option_is_an_error(model, options, message):
    with pytest.raises(OptionError, match=message):
        model.fit_inference(**options)


def test_a_dense_initial_estimate_is_refused(sim):
    with pytest.raises(OptionError, match="must be sparse"):
        fit(sim.data[:60], initial_params=np.ones(80))


@pytest.mark.parametrize("method", ["adjusted", "decorrelate"])
def test_untestable_columns_are_set_aside(sim, method):
    data = sim.data.assign(age=np.linspace(20, 60, 150))
    clean = fit(data, controls="age", method=method)
    messy = data.assign(flat=0.1, twin=3 - 2.5 * data.x4, decades=data.age / 10)
    with pytest.warns(DroppedColumnsWarning, match="3 of the 83") as caught:
        res = fit(messy, controls="age", method=method)
    assert [warning.filename for warning in caught] == [__file__]
    reasons = {"flat": "constant", "twin": "copy of x4", "decades": "absorbed by the controls"}
    assert res.dropped.to_dict() == reasons
    table = res.summary_frame()
    pd.testing.assert_frame_equal(table[:80], clean.summary_frame())
    assert table[80:].drop(columns="discovery").isna().all(axis=None)
    assert res.multipletests().n_tests == 80
    np.testing.assert_allclose(res.predict(messy), clean.fittedvalues)


def test_a_column_that_is_a_factor_is_set_aside(sim):
    x = sim.data.drop(columns="y")
    data = sim.data.assign(pc=np.linalg.svd(x - x.mean())[0][:, 0])
    with pytest.warns(DroppedColumnsWarning):
        res = fit(data, method="decorrelate")
    assert res.dropped.to_dict() == {"pc": "absorbed by the factors"}


def test_a_sum_of_selected_columns_has_an_infinite_standard_error(sim):
    data = sim.data.assign(total=sim.data.x1 + sim.data.x2)
    res = fit(data, initial_params={"x1": 0.1, "x2": 0.1})
    assert (res.bse["total"], res.pvalues["total"]) == (np.inf, 1)
    assert np.isfinite(res.bse.drop("total")).all()
    assert "'total'" in res.notes[0]


def test_data_with_nothing_to_test(sim):
    with pytest.raises(DataError, match="No predictor can be tested"):
        fit(sim.data[["y"]].assign(a=1, b=2))
    with pytest.raises(DataError, match="None of the terms"):
        fit(sim.data.assign(a=1), terms="a")
    with pytest.raises(DataError, match="explain the response exactly"):
        fit(sim.data.assign(y=sim.data.x1 + sim.data.x2), controls="x1 + x2")
    with pytest.raises(DataError, match="Too few rows"):
        fit(sim.data[:6], controls="x1 + x2 + x3")


def test_cautions(sim):
    with pytest.warns(ReliabilityWarning, match="Only 10 predictors"):
        fit(sim.data.iloc[:, :11], n_factors=2)
    assert "Only 40 predictors" in " ".join(fit(sim.data.iloc[:, :41]).notes)
    with pytest.warns(ReliabilityWarning, match="Only 5 clusters"):
        fit(sim.data, cov_type="cluster", cov_kwds={"groups": np.arange(150) % 5})
    dense = sim.data.assign(y=sim.data.iloc[:, 1:].sum(axis=1))
    assert "size limit" in " ".join(fit(dense).notes)
    assert "below a clear gap" in fit(sim.data, n_factors=1).notes[0]
    unconfounded = cr.datasets.make_confounded(150, 80, 3, 0, rng=0).data
    assert fit(unconfounded).notes == []
    assert fit(sim.data).notes == []


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "p"), [(150, 1), (150, 2), (150, 5), (5, 3), (6, 80), (12, 12)])
def test_tiny_designs_fit_or_say_why_not(sim, method, n, p):
    try:
        res = fit(sim.data.iloc[:n, : p + 1], method=method)
    except (OptionError, DataError) as error:
        assert method != "adjusted"
        assert "method='adjusted'" in str(error)
    else:
        assert np.isfinite(res.params).all()
        assert (res.bse > 0).all()


def test_clusters_follow_dropped_rows(sim):
    data = sim.data.assign(firm=np.arange(150) % 50).set_axis(np.arange(150) % 7)
    data.iloc[[3, 40, 77], 5] = np.nan
    expected = fit(data.dropna(), "y ~ . - firm", cov_type="cluster", cov_kwds={"groups": "firm"})
    for groups in ("firm", data.firm, data.firm.to_numpy(), data.dropna().firm.to_numpy()):
        res = fit(data, "y ~ . - firm", cov_type="cluster", cov_kwds={"groups": groups})
        pd.testing.assert_series_equal(res.bse, expected.bse)


def test_a_job_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**28)
    data = cr.datasets.make_confounded(40, 4000, 2, 1, rng=0).data
    with pytest.raises(TooLargeError, match=r"needs about \d+\.\d GiB.*method='adjusted'"):
        fit(data, method="decorrelate")
    res = fit(data)
    with pytest.raises(TooLargeError, match="column="):
        res.cov_params()


def test_the_papers_method_notes_near_duplicates_that_share_an_effect(sim):
    rng, signal = np.random.default_rng(0), sim.params.abs().idxmax()

    def notes(noise):
        twin = noise * rng.standard_normal(len(sim.data)) - 2 * sim.data[signal]
        data = sim.data.assign(constant=1.0, twin=twin, y=sim.data.y + 5 * sim.data[signal])
        with pytest.warns(DroppedColumnsWarning):
            res = fit(data, method="decorrelate")
        return [note for note in res.notes if note.startswith("Near-duplicate")]

    (note,) = notes(0.3)
    assert f"'{signal}' and 'twin'." in note or f"'twin' and '{signal}'." in note
    assert notes(1.5) == []
