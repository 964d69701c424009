"""Weights follow their rows, and stay out of the predictors."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError


@pytest.fixture
def table(frame):
    return frame.drop(columns="g").assign(w=np.r_[0, np.nan, 0, np.arange(3, 40)])


def test_every_way_to_give_them(table):
    x, indexed = table.drop(columns="y"), table.set_index("w")
    for data, name in [
        (from_formula("y ~ .", table, weights="w"), "w"),
        (from_formula("y ~ .", table, weights=table.w[::-1]), "w"),
        (from_formula("y ~ .", indexed, weights="w"), "w"),
        (from_formula("y ~ . - w", table, weights=table.w.tolist()), "weights"),
        (from_arrays(table.y, x, weights="w"), "w"),
        (from_arrays(indexed.y, x.drop(columns="w").to_numpy(), weights="w"), "w"),
        (from_arrays(table.y, x.drop(columns="w"), weights=table.w.to_numpy()), "weights"),
    ]:
        assert_array_equal(data.weights, np.arange(3, 40))
        assert_array_equal(data.regressors.exog, table[["a", "b", "c"]][3:])
        assert (data.weights_name, data.rows.n_zero_weight, data.rows.n_missing) == (name, 2, 1)
    assert from_formula("y ~ a", table).weights_name is None


def test_a_subset_and_computed_weights(table):
    data = from_formula("y ~ .", table, weights=1 / table.w, subset=table.w > 9)
    assert_array_equal(data.weights, 1 / np.arange(10, 40))
    assert (data.weights_name, data.exog_names[-1]) == ("weights", "w")


def test_a_row_without_weight_may_hold_anything(table):
    table.loc[0, "a"], table.loc[2, "y"], table.loc[1, "w"] = np.inf, np.nan, 1
    assert from_formula("y ~ .", table, weights="w", missing="raise").rows.n_missing == 0


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[1, -1, np.ones(38)], "negative in 1 of the rows, first in row 1"),
        (np.r_[np.ones(39), np.inf], "infinite.*row 39"),
        (np.zeros(40), "40 rows have a weight of 0"),
        (np.ones(39), "weights has 39 rows"),
        (np.ones((40, 2)), "one column"),
        (["heavy"] * 40, "weights must be numeric"),
        ("W", "Did you mean 'w'"),
    ],
)
def test_bad_weights(table, weights, message):
    with pytest.raises(DataError, match=message):
        from_formula("y ~ a", table, weights=weights)
