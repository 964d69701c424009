"""Fits with missing="impute": their estimates, their notes, and the results' other methods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import confoundreg as cr
from confoundreg.data.imputation import imputers
from confoundreg.exceptions import MissingDataWarning

M = cr.ConfoundedOLS
F = M.from_formula
pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")


@pytest.fixture(params=["joint", "factors"])
def either(request, monkeypatch):
    if request.param == "factors":
        monkeypatch.setattr(imputers, "MOST_JOINT", 0)


def punch(rng, x, share):
    return np.where(rng.random(x.shape) < share, np.nan, x)


@pytest.fixture
def holed(sim):
    data = sim.data.copy()
    data.iloc[:, 1:] = punch(np.random.default_rng(0), data.iloc[:, 1:].to_numpy(), 0.03)
    return data


@pytest.fixture
def panel():
    """`z` varies mostly between firms, `near` follows it there, and `size` never changes."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(600), 10)
    x = rng.normal(size=(600, 2)) @ rng.uniform(-2, 2, (2, 30)) + rng.normal(size=(600, 30))
    level = 5 * rng.normal(size=60)[firm]
    data = pd.DataFrame(x).add_prefix("x").assign(firm=firm, year=year, size=level / 3)
    data["z"] = level + 0.5 * rng.normal(size=600)
    data["near"] = data.z + 0.5 * rng.normal(size=600)
    return data.assign(y=data.z + rng.normal(size=600))


@pytest.mark.parametrize("controls", ["C(firm)", "C(firm) + C(year)"])
def test_a_slow_moving_column_keeps_its_effect(panel, controls, either):
    whole = F("y ~ . - year", panel, controls=controls).fit()
    rng = np.random.default_rng(1)
    panel["z"] = punch(rng, panel.z, 0.02)
    panel["size"] = punch(rng, panel["size"], 0.3)
    res = F("y ~ . - year", panel, controls=controls, missing="impute").fit()
    assert abs(res.params.z - whole.params.z) < whole.bse.z
    assert res.pvalues.near > 0.05
    assert res.dropped["size"] == whole.dropped["size"]
    assert F("y ~ . - year", panel, controls=controls, missing="mean").fit().params.z < 0.5


@pytest.mark.parametrize("missing", ["impute", "mean"])
@pytest.mark.parametrize("value", [0.1, 1e9 / 7, np.float32(0.3)])
def test_a_column_that_is_constant_where_present_is_constant(missing, value):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 4))
    x[:, 2] = punch(rng, np.full(3000, value), 0.1)
    res = M(rng.normal(size=3000), x, missing=missing).fit()
    assert "constant" in res.dropped["x3"]


@pytest.mark.parametrize("options", [{}, {"n_factors": 0}, {"method": "standard"}])
def test_a_neighbour_does_not_take_the_effect_of_a_half_missing_column(options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 12))
    x[:, 1] = 0.8 * x[:, 0] + 0.6 * x[:, 1]
    y = 0.5 * x[:, 0] + rng.normal(size=2000)
    x[:, 0] = punch(rng, x[:, 0], 0.5)
    res = M(y, x, missing="impute").fit(**options)
    assert abs(res.params[0] - 0.5) < 2 * res.bse[0]
    assert abs(res.tvalues[1]) < 2
    assert M(y, x, missing="mean").fit(**options).tvalues[1] > 5


def test_a_square_and_an_interaction_keep_their_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.uniform(20, 65, 3000), "g": rng.integers(0, 2, 3000)})
    data["tenure"] = data.age / 2 + 4 * rng.normal(size=3000)
    mean = 0.2 * data.age - 0.002 * data.age**2 + 0.02 * data.age * data.g
    data["y"] = mean + rng.normal(size=3000)
    data["age"] = punch(rng, data.age, 0.2)
    res = F("y ~ age * g + I(age**2) + tenure", data, missing="impute").fit(n_factors=0)
    truth = pd.Series({"age": 0.2, "I(age ** 2)": -0.002, "age:g": 0.02, "g": 0, "tenure": 0})
    assert ((res.params - truth) / res.bse).abs().max(skipna=False) < 2.5


def test_predictions_refits_and_saved_results_agree(holed, either):
    holed["w"] = np.resize([1.0, 2, 3], 150)
    other = holed.y[::-1].to_numpy()
    model = F("y ~ .", holed, weights="w", missing="impute")
    res = model.fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    fresh = F("y ~ .", holed.assign(y=other), weights="w", missing="impute").fit()
    assert_allclose(loaded.refit(other).params, fresh.params)
    loaded.remove_data()
    for each in (res, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(each.predict(holed), res.fittedvalues)
        assert each.predict(holed.iloc[7]).item() == pytest.approx(res.fittedvalues[7])


def test_missing_values_in_new_rows_are_imputed_though_the_fit_had_none(sim, holed, either):
    errors = {}
    for missing in ("impute", "mean"):
        res = F("y ~ .", sim.data, missing=missing).fit()
        assert "mputed" not in str(res.summary())
        errors[missing] = np.std(res.predict(holed) - res.fittedvalues)
    assert errors["impute"] < 0.7 * errors["mean"]
    assert res.predict(holed[:0]).empty


def test_each_of_many_responses_is_imputed_as_in_a_model_of_its_own(holed):
    responses = pd.DataFrame({"a": holed.y, "b": holed.y.where(holed.index % 4 > 0)})
    many = F("y ~ .", holed, missing="impute").fit_many(responses, screen=True)
    alone = F("y ~ .", holed.assign(y=responses.b), missing="impute").fit(screen=True)
    assert_allclose(many.params["b"], alone.params)


@pytest.mark.parametrize(
    ("term", "dtype"),
    [("g", object), ("g", "category"), ("C(g, Treatment('lo'))", object)],
)
def test_missing_categories_form_a_level(frame, term, dtype):
    frame["g"] = frame.g.where(frame.index % 3 > 0).astype(dtype)
    res = F(f"y ~ a + {term}", frame, missing="impute").fit(n_factors=0)
    named = frame.assign(g=frame.g.astype(object).fillna("zzz"))
    expected = F(f"y ~ a + {term}", named).fit(n_factors=0)
    assert list(res.params.index) == [v.replace("zzz", "(missing)") for v in expected.params.index]
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(frame), expected.fittedvalues)
    assert f"Missing values form the level (missing) of {term!r} (14)." in set(res.checks()["text"])


def test_where_a_missing_category_still_drops_the_row(frame):
    complete = F("y ~ a + g", frame, missing="impute").fit()
    frame.loc[:2, "g"] = None
    assert complete.predict(frame).isna().sum() == 3
    assert F("y ~ a + g", frame, missing="mean").n_missing == 3
    assert F("y ~ a + C(g, Sum)", frame, missing="impute").n_missing == 3
    model = F("y ~ a + b:g", frame.astype({"g": "category"}), controls="g", missing="impute")
    assert model.n_missing == 3
    assert not any("missing" in name for name in model.exog_names)
    frame["t"] = range(40)
    assert F("y ~ a + lag(g, 1, time=t)", frame[3:], missing="impute").n_missing == 1


def test_the_summary_says_how_many_cells_were_imputed_and_from_what(holed, panel):
    def text(model):
        res = model.fit()
        assert "Cells imputed:" in str(res.summary())
        return " ".join(res.checks()["text"])

    count = holed.isna().sum().sum()
    said = text(F("y ~ .", holed, missing="impute"))
    assert f"Imputed from the other predictors: {count} missing values (3% of" in said
    assert "blocks" not in said
    assert "were imputed by column means" in text(F("y ~ .", holed, missing="mean"))
    panel.loc[3, "z"] = np.nan
    said = text(F("y ~ .", panel, controls="year + C(firm)", missing="impute"))
    assert "the controls, the fixed effects and the other predictors: 1 missing value (" in said


def test_nearly_empty_rows_and_columns_are_named(holed):
    holed.index = [f"id{i}" for i in range(150)]
    holed.iloc[9, 5:] = np.nan
    holed.loc[np.arange(150) % 10 > 0, "x7"] = np.nan
    with pytest.warns(MissingDataWarning) as caught:
        model = F("y ~ .", holed, missing="impute")
    assert "mostly missing, and were imputed: 'x7'." in str(caught[0].message)
    assert "imputed: 'id9'." in str(caught[1].message)
    notes = " ".join(model.fit().notes)
    assert "More than half missing: 'x7'." in notes
    assert "Nearly every predictor is missing in 1 row." in notes


def test_blocks_are_noted_and_scattered_missing_values_are_not(sim):
    def note(data, formula="y ~ ."):
        notes = F(formula, data, missing="impute").fit().notes
        return "".join(text for text in notes if "whole blocks" in text)

    strongest = F("y ~ .", sim.data).fit().tvalues.abs().idxmax()
    late = sim.data.copy()
    late.loc[:19, strongest] = np.nan
    assert f"rows: '{strongest}'." in note(late)
    assert f"bears on the discovery '{strongest}'" in note(late)
    batch = sim.data.copy()
    batch.iloc[::5, 1:21] = np.nan
    assert "'x1', 'x2', 'x3', 'x4', 'x5' and 15 more" in note(batch)
    scattered = sim.data.copy()
    scattered.iloc[:, 1:] = punch(np.random.default_rng(0), sim.data.to_numpy()[:, 1:], 0.3)
    assert not note(scattered)
    scattered["x2"] = sim.data.x2
    assert not note(scattered, "y ~ x2 + x1 + I(x1**2) + cr(x1, df=4)")


def with_neighbour(rng, n=800, p=12):
    x = rng.normal(size=(n, p))
    x[:, 1] = 0.8 * x[:, 0] + 0.6 * x[:, 1]
    return x, x[:, 0] + rng.normal(size=n)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"n_factors": 1}])
def test_values_that_are_missing_because_they_are_high_are_noted(options):
    rng = np.random.default_rng(0)
    x, y = with_neighbour(rng)
    for cause in (0, 1, 2):  # the column itself, its neighbour, and an unrelated one
        holed = x.copy()
        holed[x[:, cause] + 0.5 * rng.normal(size=800) > 0.5, 0] = np.nan
        res = M(y, holed, missing="impute").fit(**options)
        assert ("not to be missing at random in 'x1':" in " ".join(res.notes)) == (cause == 0)
    res.remove_data()
    assert not res.model.model_data.imputed.missing


def test_a_neighbour_that_stands_in_for_imputed_cells_is_noted(monkeypatch):
    monkeypatch.setattr(imputers, "MOST_JOINT", 0)
    rng = np.random.default_rng(0)
    x = with_neighbour(rng, 300, 200)[0]
    x += rng.normal(size=(300, 2)) @ rng.uniform(-2, 2, (2, 200))
    y = 2 * x[:, 0] + rng.normal(size=300)
    second = y + 2 * x[:, 1]
    x[:, 0] = punch(rng, x[:, 0], 0.3)
    res = M(y, x, missing="impute").fit()
    assert "values of 'x1' can account for the discovery 'x2'." in " ".join(res.notes)
    assert "account for" not in " ".join(res.refit(second).notes)
