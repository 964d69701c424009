"""Robustness values, against their published example and against a confounder that is built."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import confoundreg as cr
from confoundreg.inference.estimates import robustness_values


def test_the_example_of_cinelli_and_hazlett():
    critical = np.array([0, stats.t.isf(0.025, 783)])
    np.testing.assert_allclose(robustness_values(4.18, critical, 783), [0.139, 0.076], atol=5e-4)


@given(st.floats(0, 1e3), st.floats(0, 6), st.floats(1, 1e6))
def test_the_literal_formula(statistic, critical, df):
    f = max(statistic - critical, 0) / np.sqrt(df)
    expected = (np.sqrt(f**4 + 4 * f**2) - f**2) / 2
    assert robustness_values(-statistic, critical, df) == pytest.approx(expected, abs=1e-8)


def test_a_confounder_of_that_strength_brings_a_discovery_to_the_threshold():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 5))
    y = 0.3 * x[:, 0] + rng.normal(size=2000)
    res = cr.ConfoundedOLS(y, x).fit(n_factors=0, tails="normal")
    share = res.summary_frame()["robustness_value"].iloc[0]
    design = sm.add_constant(x)
    basis = np.linalg.qr(np.column_stack([design[:, [0, 2, 3, 4, 5, 1]], y, rng.normal(size=2000)]))
    column, resid, rest = (basis[0] * np.sign(np.diag(basis[1]))).T[-3:]
    beyond = np.sqrt(share) * resid + np.sqrt(1 - share) * rest
    confounder = np.sqrt(share) * column + np.sqrt(1 - share) * beyond
    after = sm.OLS(y, np.column_stack([design, confounder])).fit()
    assert after.tvalues[1] == pytest.approx(res.multipletests().threshold, abs=0.01)


def test_only_discoveries_have_one_and_it_survives_remove_data(model):
    res = model.fit()
    table = res.summary_frame()
    assert ((table["robustness_value"] > 0) == table["discovery"]).all()
    strict = res.summary_frame(fdr=0.01)["robustness_value"]
    assert (strict < table["robustness_value"])[table["discovery"]].all()
    res.remove_data()
    assert res.summary_frame().equals(table)
    assert f"{table['robustness_value'].max():.1%}" in str(res.summary(robustness=True))
    assert "RV" not in str(res.summary())


def test_a_set_has_its_index_variables():
    data = cr.datasets.make_confounded(n=400, p=150, n_signals=0, rng=0).data
    data["x2"] = data["x1"] + 0.1 * np.random.default_rng(1).normal(size=400)
    data["y"] += 0.4 * (data["x1"] + data["x3"])
    model = cr.ConfoundedOLS.from_formula("y ~ .", data)
    res = model.fit()
    sets = res.discovery_sets().set_index("size")
    assert sets.robustness_value[1] == pytest.approx(res.summary_frame().robustness_value["x3"])
    assert 0 < sets.robustness_value[2] < sets.robustness_value[1]
    assert f"{sets.robustness_value[2]:.1%}" in res.summary(robustness=True).tables[2].as_text()
    many = model.fit_many({"y": data["y"]})
    np.testing.assert_allclose(many.discovery_sets().robustness_value, sets.robustness_value)
    np.testing.assert_allclose(
        many.summary_frame().robustness_value, res.summary_frame().robustness_value
    )
