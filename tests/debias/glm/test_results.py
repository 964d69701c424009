"""What the results share with the linear model's, and what they add."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.linalg import subspace_angles

import confoundreg as cr
from confoundreg.exceptions import DataError, NotAvailableError, OptionError


def test_the_effects_are_found_and_the_confounding_is_not(fitted):
    assert set(fitted.multipletests(0.01).discoveries) == {"x1", "x2"}
    assert set(fitted.discovery_sets(0.01)["lead"]) == {"x1", "x2"}
    assert set(fitted.multipletests(0.01, "maxT", reps=199).discoveries) == {"x1", "x2"}
    size = 1.0 if fitted.event else 0.4
    lower, upper = fitted.conf_int(0.01).loc["x1"]
    assert lower < size < upper
    assert fitted.wald_test(["x1", "x3"]).pvalue < 1e-6 < fitted.t_test("x1 + x2 = 0").pvalue
    assert fitted.summary_frame().loc["x1", "robustness_value"] > 0.1


def test_intervals_agree_with_the_tests(fitted):
    assert fitted.tails == "saddlepoint"
    for name, pvalue in fitted.pvalues.nsmallest(6).items():
        assert fitted.conf_int(pvalue).loc[name].abs().min() == pytest.approx(0, abs=1e-8)
        assert fitted.t_test(name).pvalue == pytest.approx(pvalue)


def test_the_factors_are_the_linear_models(fitted, confounded):
    linear = cr.ConfoundedOLS(confounded[2], confounded[0]).fit(terms="x1", n_factors=2)
    counted = fitted.model.fit(terms="x1", n_factors=2)
    assert_allclose(counted.factors, linear.factors, atol=1e-9)
    assert_allclose(counted.loadings, linear.loadings, atol=1e-9)
    assert subspace_angles(fitted.factors, linear.factors).max() < 0.1


def test_other_factor_counts_are_fresh_fits(fitted):
    table = fitted.adjustment().table
    without = fitted.model.fit(n_factors=0)
    assert_allclose(table["coef_without"], without.params[table.index])
    assert fitted.adjustment().r_squared > 0.02
    found = fitted.factor_sensitivity([5], alpha=0.5, sets=False)[5]
    expected = fitted.model.fit(n_factors=5).multipletests(0.5).discoveries
    assert set(found.index[found]) == set(expected)


def test_refits_are_fresh_fits(fitted, confounded):
    y = pd.Series(fitted.model.endog[::-1])
    fresh = type(fitted.model)(y, confounded[0]).fit(n_factors="weights")
    assert_allclose(
        fitted.refit(y).summary_frame().astype(float),
        fresh.summary_frame().astype(float),
        atol=1e-6,
    )
    groups = np.arange(400) // 4
    fresh = fitted.model.fit(n_factors="weights", cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(
        fitted.get_robustcov_results("cluster", groups=groups).bse, fresh.bse, rtol=1e-6
    )
    given = fitted.refit(fitted.model.endog, initial_params=fitted.initial_params)
    assert_allclose(given.params, fitted.params, atol=1e-5)


def test_saving(fitted, confounded, through_numpy):
    rebuild, (model, state) = fitted.__reduce__()
    loaded = rebuild(model, through_numpy(state))
    assert loaded.summary().as_text() == fitted.summary().as_text()
    assert_allclose(loaded.cov_params(), fitted.cov_params(), atol=1e-12)
    assert_allclose(loaded.get_margeff().margeff_se, fitted.get_margeff().margeff_se)
    assert_allclose(loaded.refit(loaded.model.endog).params, fitted.params, atol=1e-6)
    file = io.BytesIO()
    loaded.save(file, remove_data=True)
    light = cr.load(io.BytesIO(file.getvalue()))
    assert light.fittedvalues is None
    assert not len(light.model.model_data.outcome.offset)
    assert light.summary().as_text() == fitted.summary().as_text()
    assert_allclose(light.predict(confounded[0]), fitted.fittedvalues)
    with pytest.raises(DataError, match="remove_data"):
        light.get_margeff()


def test_predictions_on_both_scales(fitted, confounded):
    inverse = special.expit if fitted.event else np.exp
    new = confounded[0].head(3).mask(np.eye(3, 60, 59, dtype=bool))
    assert_allclose(fitted.predict(new), inverse(fitted.predict(new, which="linear")))
    assert fitted.predict(new).isna().tolist() == [True, False, False]
    assert fitted.resid_response.mean() == pytest.approx(0, abs=1e-6)


def test_screening_keeps_the_selected_terms_numbers(fitted):
    screened = fitted.model.fit(screen=True, n_factors="weights")
    selected = fitted.initial_params != 0
    assert_allclose(screened.params[selected], fitted.params[selected], rtol=1e-6)
    assert (screened.pvalues[~selected] == 1).all()


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_compact_designs(fitted, confounded, small_limits, store):
    x = confounded[0].round().to_numpy()
    model = type(fitted.model)
    compact = model(fitted.model.endog, store(x.astype(np.int8)))
    assert not isinstance(compact.model_data.regressors.exog, np.ndarray)
    expected = model(fitted.model.endog, x).fit(screen=True)
    assert_allclose(compact.fit(screen=True).pvalues, expected.pvalues, rtol=1e-4)


def test_missing_values(fitted, confounded):
    x = confounded[0].mask(np.eye(400, 60, dtype=bool) & (np.arange(60) < 20))
    model = type(fitted.model)
    assert model(fitted.model.endog, x).fit(terms="x1").nobs == 380
    filled = model(fitted.model.endog, x, missing="impute").fit(n_factors="weights")
    assert_allclose(filled.params[:2], fitted.params[:2], rtol=0.1)
    assert_allclose(filled.predict(x), filled.fittedvalues, rtol=0.05)


def test_weights_and_amounts_have_no_unit(confounded):
    x, case, count = confounded
    weights = np.linspace(1, 3, 400)
    first, second = (
        cr.ConfoundedLogit(case, x, weights=k * weights).fit(n_factors="weights") for k in (1, 1000)
    )
    assert_allclose(first.pvalues, second.pvalues, rtol=1e-4)
    first, second = (
        cr.ConfoundedPoisson(k * count, x).fit(n_factors="weights") for k in (1, 1e12 / 3)
    )
    assert_allclose(first.pvalues, second.pvalues, rtol=1e-4)


def test_calibrate_draws_from_the_family(fitted, monkeypatch):
    drawn = []
    fit_data = cr.diagnostics.calibration.fit_data

    def spy(data, *others):
        drawn.append(data.endog)
        return fit_data(data, *others)

    monkeypatch.setattr(cr.diagnostics.calibration, "fit_data", spy)
    found = fitted.calibrate(reps=4, n_jobs=1)
    assert found.n_signals == len(fitted.discovery_sets())
    assert found.power >= 2 / found.n_signals
    assert np.array_equal(drawn, np.round(drawn))
    assert (np.max(drawn) == 1) == bool(fitted.event)
    assert np.mean(drawn) == pytest.approx(fitted.model.endog.mean(), rel=0.1)


def test_plots_and_exports(fitted):
    from matplotlib.figure import Figure

    for name in ("plot_coefficients", "plot_qq", "plot_scree"):
        assert getattr(cr.graphics, name)(fitted, ax=Figure().subplots()).axes
    title = "Logit" if fitted.event else "Poisson"
    for text in (fitted.summary().as_html(), fitted.summary2().as_latex()):
        assert f"Confounded {title} Regression" in text
        assert "Sigma" not in text
    assert "x2" in fitted.get_margeff().summary(top=2).as_csv()


def test_what_does_not_carry_over_says_why(fitted):
    other = fitted.rate_ratios if fitted.event else fitted.odds_ratios
    for call, error, advice in [
        (other, NotAvailableError, "Use (odds|rate)_ratios"),
        (lambda: fitted.fdr_bound(), NotAvailableError, "calibrate"),
        (lambda: fitted.summary(bound=True), OptionError, "calibrate"),
        (lambda: fitted.model.fit("decorrelate"), OptionError, "for the linear model"),
        (lambda: fitted.model.fit(disp=0), OptionError, "prints nothing"),
        (lambda: fitted.model.fit(tails="empirical"), OptionError, "saddlepoint"),
        (lambda: fitted.get_margeff(at="mean"), OptionError, "averaged over the rows"),
        (lambda: fitted.predict(offset=1), OptionError, "needs data"),
    ]:
        with pytest.raises(error, match=advice):
            call()
