"""What a statsmodels user types next either works, or says why not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import confoundreg as cr
from confoundreg.debias import methods
from confoundreg.exceptions import DataError, OptionError

REGION = ["C(region)[T.b]", "C(region)[T.c]", "C(region)[T.d]"]


@pytest.fixture(scope="module")
def data():
    table, rng = cr.datasets.make_confounded(300, 60, 3, rng=2).data, np.random.default_rng(2)
    table = table.assign(region=rng.choice(list("abcd"), 300), age=rng.uniform(20, 60, 300))
    return table.assign(y=table.y + (table.region == "c"), firm=np.arange(300) // 5)


@pytest.fixture(scope="module")
def model(data):
    formula = "y ~ . - firm - age - region + C(region) + bs(age, df=4)"
    return cr.ConfoundedOLS.from_formula(formula, data)


@pytest.fixture(scope="module")
def res(model):
    return model.fit()


def test_a_categorical_or_a_spline_is_one_term(model, res):
    assert list(model.fit(terms="region").params.index) == REGION
    assert len(model.fit(terms=["age", "x1"]).params) == 5
    by_columns = res.wald_test(REGION)
    for name in ("region", "C(region)", ["region"]):
        assert res.wald_test(name).statistic == by_columns.statistic
    assert res.wald_test(["region", "x1"]).df_denom == 4
    assert list(res.conf_int(cols="region").index) == REGION
    with pytest.raises(OptionError, match="Not every column of 'region'"):
        model.fit(terms=REGION[:2]).wald_test("region")


def test_wald_test_terms_has_the_rows_of_statsmodels(data, res):
    formula = "y ~ x1 + C(region) + bs(age, df=4)"
    expected = smf.ols(formula, data).fit().wald_test_terms(scalar=True).table.drop("Intercept")
    table = res.wald_test_terms().table
    assert list(table.df_constraint[expected.index]) == list(expected.df_constraint)
    assert table.pvalue["C(region)"] == res.wald_test(REGION).pvalue < 1e-4
    assert table.pvalue["x1"] == pytest.approx(res.wald_test("x1").pvalue)
    assert table.statistic["x1"] == pytest.approx(res.wald_test("x1").statistic)
    more = res.wald_test_terms(True, [("both", ["x1", "x2"])], ["x6"]).table
    assert more.df_constraint.to_dict() == {"C(region)": 3, "bs(age, df=4)": 4, "x6": 2, "both": 2}
    assert "C(region)" in str(res.wald_test_terms())


@pytest.mark.parametrize(
    ("cov_type", "kwds"), [("HC3", {}), ("cluster", {"groups": "firm"}), ("HAC", {"maxlags": 3})]
)
def test_get_robustcov_results_needs_no_new_fit(model, res, cov_type, kwds, monkeypatch):
    expected = model.fit(cov_type=cov_type, cov_kwds=kwds)
    monkeypatch.delattr(methods, "nodewise_residuals")
    monkeypatch.delattr(methods, "fit_by_gcv")
    robust = res.get_robustcov_results(cov_type, **kwds)
    pd.testing.assert_frame_equal(robust.summary_frame(), expected.summary_frame())
    assert robust.summary().as_text() == expected.summary().as_text()
    back = robust.get_robustcov_results("nonrobust")
    pd.testing.assert_frame_equal(back.summary_frame(), res.summary_frame())


def test_get_robustcov_results_says_when_it_cannot(model):
    with pytest.raises(OptionError, match="robust errors need method='adjusted'"):
        model.fit("standard", terms="x1", nodewise_constant=1).get_robustcov_results()
    res = model.fit(terms="x1")
    res.remove_data()
    with pytest.raises(DataError, match="remove_data"):
        res.get_robustcov_results()


def test_labels_and_summary2(model):
    res = model.fit(terms=["x1", "x2"])
    text = res.summary(yname="wage", xname=["schooling", "<b>"]).as_text()
    assert "wage" in text
    assert "schooling" in text
    with pytest.raises(OptionError, match="each of the 2 terms"):
        res.summary(xname=["const", "a", "b"])
    second = res.summary2(xname=["schooling", "<b>"], alpha=0.1)
    np.testing.assert_array_equal(second.tables[1]["P>|z|"], res.pvalues)
    np.testing.assert_array_equal(second.tables[1][["[0.05", "0.95]"]], res.conf_int(0.1))
    assert "&lt;b&gt;" in second._repr_html_()
    assert "schooling" in str(second)
    assert "schooling" in second.as_latex()


def test_conf_int_takes_names_and_positions(res):
    whole = res.conf_int()
    pd.testing.assert_frame_equal(res.conf_int(0.05, [2, 0]), whole.iloc[[2, 0]])
    pd.testing.assert_frame_equal(res.conf_int(cols="x3"), whole.loc[["x3"]])


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("ess", "results.rsquared"),
        ("llf", "wald_test"),
        ("aic", "wald_test"),
        ("HC1_se", "get_robustcov_results"),
        ("get_prediction", "predict"),
    ],
)
def test_what_is_not_available_says_what_to_use(res, name, remedy):
    assert not hasattr(res, name)
    with pytest.raises(NotImplementedError, match=f"has no {name}: .*{remedy}"):
        getattr(res, name)


def test_pairwise_tests_point_to_t_test(res):
    with pytest.raises(NotImplementedError, match="t_test"):
        res.t_test_pairwise("C(region)")
    difference = res.t_test(f"{REGION[1]} = {REGION[0]}")
    assert difference.effect[0] == pytest.approx(res.params[REGION[1]] - res.params[REGION[0]])


def test_a_setting_that_would_change_nothing_is_refused(res):
    with pytest.raises(AttributeError, match="Pass use_t= to fit_inference"):
        res.use_t = True
    res.use_t = False
    assert not res.use_t


def test_hints_on_misuse(data, model, res, tmp_path):
    with pytest.raises(OptionError, match="use 'HC1'"):
        model.fit(cov_type="robust")
    with pytest.raises(OptionError, match=r"results\.multipletests"):
        model.fit(method="fdr")
    with pytest.raises(OptionError, match="'fdr_bh'"):
        res.multipletests(method="fdr")
    for arguments in ((data[["x1"]], data.y), (data[["x1"]],)):
        with pytest.raises(OptionError, match=r"ConfoundedOLS\(y, X\)"):
            model.fit(*arguments)
    for start in ("y", "country", "id", "F", "("):
        (tmp_path / "data.csv").write_text(f"{start},x\n1,2\n")
        with pytest.raises(DataError, match="read_csv"):
            cr.load(tmp_path / "data.csv")


def test_the_summary_tells_slopes_from_fixed_effects(data):
    res = cr.ConfoundedOLS.from_formula("y ~ .", data, controls="firm + age + region").fit()
    text = " ".join(res.summary().as_text().split())
    assert "Fixed effect: region" in text
    assert list(res.control_frame().index) == ["firm", "age"]


def test_initial_params_from_another_library(model, res):
    exact = model.fit(initial_params=res.initial_params)
    dusty = res.initial_params.where(res.initial_params != 0, 1e-14)
    for given in (dusty, pd.concat([pd.Series({"Intercept": 3.0}), dusty]), {**dusty, "const": 1}):
        other = model.fit(initial_params=given)
        pd.testing.assert_frame_equal(other.summary_frame(), exact.summary_frame())
