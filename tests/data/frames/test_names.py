"""Odd, repeated and mistyped column names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, FormulaError

ODD = [
    *["my var", "wPt.0538", "S&P 500", "2nd", "größe", "\u00b5g", "class", "lambda", "None", "."],
    *["C", "I", "Q", "np", "center", "Intercept", "a:b", "a + b", "y ~ x", "it's", '"q"', "#1"],
    *["<b>x</b>", "=1+1", "u,v", "a^{b}\\c", "two\nlines", " padded ", "x[0]", "f(x)", 0, 1, 2020],
]


@pytest.mark.parametrize("name", ODD)
def test_names_come_out_as_typed(frame, name):
    data = frame[["y", "b", "c"]].rename(columns={"b": name})
    for formula in ("y ~ .", f"y ~ `{name}` + c"):
        model = from_formula(formula, data)
        assert model.exog_names == [name, "c"]
        assert_array_equal(model.regressors.exog, frame[["b", "c"]])
    assert from_arrays(frame.y, data.drop(columns="y")).exog_names == [name, "c"]
    assert from_formula(f"y ~ . - `{name}`", data).exog_names == ["c"]
    assert from_formula("y ~ .", data, controls=[name]).exog_names == ["c"]
    assert from_formula(f"`{name}` ~ .", data).endog_name == str(name)

    model = from_formula(f"y ~ np.exp(`{name}`) + Q({name!r}):c", data)
    assert model.exog_names[0] == f"np.exp(`{name}`)"
    assert_array_equal(model.regressors.exog, np.c_[np.exp(frame.b), frame.b * frame.c])


def test_labels_that_are_not_text(frame):
    for labels in (
        pd.date_range("2020", periods=2),
        pd.MultiIndex.from_product([["p"], ["u", "v"]]),
    ):
        exog = frame[["a", "b"]].set_axis(labels, axis=1)
        data = from_arrays(frame.y, exog)
        assert data.exog_names == list(labels)
        assert_array_equal(data.encoder.encode(exog.iloc[:, ::-1])[0].exog, exog)


def test_the_micro_sign_works_in_code(frame):
    data = from_formula("y ~ I(2 * \u00b5g)", frame.rename(columns={"a": "\u00b5g"}))
    assert_array_equal(data.regressors.exog[:, 0], 2 * frame.a)


def test_a_lookalike_is_not_taken_for_the_name(frame):
    with pytest.raises(FormulaError, match="no column 'x2'"):
        from_formula("y ~ x2", frame.rename(columns={"a": "x²"}))


def test_repeated_names(frame):
    frame.columns = ["y", "a", "a", "c", "g"]
    for formula in ("y ~ .", "y ~ a", "y ~ np.exp(a)", "a ~ c"):
        with pytest.raises(DataError, match="more than one column named 'a'"):
            from_formula(formula, frame)
    with pytest.raises(DataError, match="more than one column named 'a'"):
        from_arrays(frame.y, frame.iloc[:, 1:])
    assert from_formula("y ~ . - a - g", frame).exog_names == ["c"]


def test_a_dummy_may_not_share_a_name(frame):
    with pytest.raises(DataError, match=r"named 'g\[T.mid\]'"):
        from_formula("y ~ .", frame.rename(columns={"a": "g[T.mid]"}))


@pytest.mark.parametrize(
    ("formula", "controls"),
    [
        ("y ~ incme", None),
        ("incme ~ .", None),
        ("y ~ . - incme", None),
        ("y ~ np.log(incme)", None),
        ("y ~ C(`incme`)", None),
        ("y ~ Q('incme')", None),
        ("y ~ .", "b + incme"),
        ("y ~ .", ["b", "incme"]),
    ],
)
def test_a_typo_gets_the_closest_match(frame, formula, controls):
    with pytest.raises(FormulaError, match=r"no column 'incme'.*Did you mean 'Income'"):
        from_formula(formula, frame.rename(columns={"a": "Income"}), controls=controls)


def test_a_missing_function_points_to_numpy(frame):
    with pytest.raises(FormulaError, match=r"Write np\.log"):
        from_formula("y ~ log(a)", frame)
