"""Hypotheses in text mean what they mean to patsy, at any length."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from patsy.constraint import linear_constraint

from confoundreg.data.formulas.constraints import read_constraints
from confoundreg.exceptions import FormulaError, OptionError

NAMES = ["x1", "x10", "C(g)[T.a, b]", "I(a + b)", "a b"]
SUMS = st.recursive(
    st.sampled_from([*NAMES, "2", ".5", "1e1"]),
    lambda part: st.builds(
        str.format,
        st.sampled_from(["{} + {}", "{}-({})", "-{} - 3*{}", "({})/4 + {}*2"]),
        part,
        part,
    ),
    max_leaves=5,
)
EQUATIONS = st.builds(
    str.format, st.sampled_from(["{}", "{} = {}", "({} = {})"]), SUMS, SUMS
) | st.just("x1 = x10 = 2")


@given(st.lists(EQUATIONS, min_size=1, max_size=3).map(", ".join))
def test_against_patsy(text):
    try:
        expected = linear_constraint(text, NAMES)
    except Exception:
        with pytest.raises(OptionError, match="at least one term"):
            read_constraints(text, NAMES)
        return
    found = read_constraints(text, NAMES)
    weights = np.zeros_like(expected.coefs)
    weights[:, found.terms] = found.weights
    assert_allclose(np.c_[weights, found.values], np.c_[expected.coefs, expected.constants])


def test_thousands_of_terms():
    names = [f"x{j}" for j in range(2000)]
    found = read_constraints(" + ".join(names) + " = 3", names)
    assert_array_equal(np.c_[found.weights, found.values], [[1] * 2000 + [3]])
    assert_array_equal(read_constraints(", ".join(names[:600]), names).weights, np.eye(600))


@pytest.mark.parametrize(
    "text", ["", " ", ["x1", ""], "x1 =", "x1,", "x1 * x10", "x1 / 0", "(x1", "x2", "x1 x10", "x11"]
)
def test_text_that_is_no_hypothesis(text):
    with pytest.raises(FormulaError, match="hypothesis"):
        read_constraints(text, NAMES)
