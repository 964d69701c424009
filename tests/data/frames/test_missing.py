"""Missing and infinite values, and data that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, MissingDataWarning, OptionError, SuspectColumnWarning


def test_rows_are_dropped_for_the_columns_in_use(frame):
    for row, name in enumerate(["y", "a", "b", "g", "c"]):
        frame.loc[row, name] = np.nan
    for data in (
        from_formula("y ~ a", frame, controls="b + g"),
        from_arrays(frame.y, frame.a, controls=frame[["b", "g"]]),
    ):
        assert data.rows.n_missing == 4
        assert data.regressors.index.tolist() == list(range(4, 40))
        arrays = np.c_[data.endog, data.regressors.exog, data.regressors.controls]
        assert_array_equal(arrays, frame[["y", "a", "b"]][4:])
        assert_array_equal(data.regressors.effects[0], pd.Categorical(frame.g[4:]).codes)


def test_past_a_tenth_the_worst_columns_are_named(frame):
    frame.loc[:3, "c"] = frame.loc[4, "a"] = np.nan
    with pytest.warns(MissingDataWarning, match=r"5 of 40.*'c' \(4\), 'a' \(1\)") as caught:
        from_formula("y ~ .", frame)
    assert len(caught) == 1


def test_missing_raise(frame):
    assert from_formula("y ~ .", frame, missing="raise").rows.n_missing == 0
    frame.loc[2, "g"] = None
    with pytest.raises(DataError, match=r"'g' \(1\).*missing='drop'"):
        from_formula("y ~ .", frame, missing="raise")
    with pytest.raises(OptionError, match="missing must be"):
        from_arrays(frame.y, frame.a, missing="none")


@pytest.mark.parametrize("term", ["I(a > 0)", "np.where(a > 0, 1, 0)", "C(a > 0)", "center(a)"])
def test_a_term_does_not_hide_a_missing_value(frame, term):
    frame.loc[5, "a"] = np.nan
    assert from_formula(f"y ~ {term}", frame).regressors.index.equals(frame.index.drop(5))


def test_a_term_may_fill_in_missing_values(frame):
    frame.loc[5, "a"] = np.nan
    assert from_formula("y ~ a.fillna(0) + a.isna()", frame).rows.n_missing == 0


def test_transforms_learn_from_the_fitted_rows(frame):
    frame.loc[frame.b.idxmax(), "y"] = frame.loc[5, "a"] = np.nan
    formula = "y ~ standardize(a) + bs(b, df=4) + cr(b, df=3)"
    expected = from_formula(formula, frame.dropna()).regressors.exog
    assert_allclose(from_formula(formula, frame).regressors.exog, expected)


def test_a_level_seen_only_in_dropped_rows_gets_no_column(frame):
    frame.loc[0, ["y", "g"]] = np.nan, "early"
    assert from_formula("y ~ g", frame).exog_names == ["g[T.mid]", "g[T.top]"]


def test_rows_lost_to_a_transform_are_pointed_out(frame):
    frame["a"] = [np.nan, -1, *range(1, 39)]
    for formula in ("y ~ np.log(a)", "I(a ** 0.5) ~ b"):
        with pytest.warns(SuspectColumnWarning, match="undefined in 1 of the rows, first in row 1"):
            assert from_formula(formula, frame).rows.n_missing == 2
    assert from_formula("y ~ b.shift(1)", frame).rows.n_missing == 1


@pytest.mark.parametrize("name", ["y", "a", "b", "c"])
def test_infinite_values(frame, name):
    frame.loc[7, name] = -np.inf
    with pytest.raises(DataError, match=f"{name}.?' is infinite.*row 7"):
        from_formula("y ~ a + center(c)", frame, controls="b")
    with pytest.raises(DataError, match=f"'{name}' is infinite.*row 7"):
        from_arrays(frame.y, frame[["a", "c"]], controls=frame.b)


def test_the_log_of_zero(frame):
    with pytest.raises(DataError, match=r"'np.log\(a\)' is infinite"):
        from_formula("y ~ np.log(a)", frame.assign(a=range(40)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (3.0, "'y' is constant"),
        ([np.nan] + [1.0] * 39, "'y' is constant"),
        (["yes", "no"] * 20, "'y' must be numeric.*'yes'"),
        (pd.Categorical([1, 2] * 20), "'y' must be numeric.*category"),
        (pd.date_range("2020", periods=40), "'y' must be numeric"),
        (np.nan, r"Too few rows.*'y' \(40\)"),
    ],
)
def test_unusable_responses(frame, values, message):
    frame["y"] = values
    with pytest.raises(DataError, match=message):
        from_formula("y ~ .", frame)
    with pytest.raises(DataError, match=message):
        from_arrays(frame.y, frame.a)


def test_a_condition_is_a_response(frame):
    assert_array_equal(from_formula("I(y > 0) ~ a", frame).endog, frame.y > 0)


def test_the_response_cannot_explain_itself(frame):
    with pytest.raises(DataError, match="column 'y' has the same values"):
        from_arrays(frame.y, frame)
    with pytest.raises(DataError, match="column 'twin' has the same values"):
        from_formula("y ~ a", frame.assign(twin=frame.y), controls="twin")


@pytest.mark.parametrize("n", [0, 1, 4])
def test_too_few_rows(frame, n):
    for formula in ("y ~ .", "y ~ center(a) + C(g)"):
        with pytest.raises(DataError, match=f"Too few rows: {n} complete"):
            from_formula(formula, frame[:n])


def test_arguments_that_do_not_line_up(frame):
    x = frame[["a", "b"]]
    with pytest.raises(DataError, match="endog and exog have different indexes"):
        from_arrays(frame.y, x[::-1])
    with pytest.raises(DataError, match="exog and controls have different indexes"):
        from_arrays(frame.y.to_numpy(), x, controls=frame.c[::-1])
    with pytest.raises(DataError, match="endog has 40 rows, but exog has 39"):
        from_arrays(frame.y, x.to_numpy()[1:])
    with pytest.raises(DataError, match="endog must be one column"):
        from_arrays(x, frame.y)
    with pytest.raises(DataError, match="exog must have one or two dimensions"):
        from_arrays(frame.y, np.ones((40, 2, 2)))
    with pytest.raises(DataError, match="no predictors"):
        from_arrays(frame.y, x[[]])


def test_arguments_of_the_wrong_type(frame):
    with pytest.raises(TypeError, match="exog must be an array"):
        from_arrays(frame.y, None)
    with pytest.raises(TypeError, match="from_formula"):
        from_arrays(frame.y, frame.a, controls="b")
    with pytest.raises(TypeError, match="data must be"):
        from_formula("y ~ .", "data.csv")
    with pytest.raises(TypeError, match="formula must be a string"):
        from_formula(frame, "y ~ .")
