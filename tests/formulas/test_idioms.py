"""What R, fixest and Stata users type gets the right advice, and never another meaning."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.exceptions import FormulaError, SuspectColumnWarning
from confoundreg.frames import from_formula

ROWS = np.arange(60)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["y", "x"]).assign(
    state=ROWS // 12, year=2000 + ROWS % 4, on=ROWS % 2 == 0, off=ROWS % 3 == 0
)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("state^year", "C(state):C(year)"),
        ("C(state^year)", "C(state):C(year)"),
        ("C(state)^C(year)", "C(state):C(year)"),
        ("`state` ^ year ^ on", "C(`state`):C(year):C(on)"),
        ("on^off", "C(on):C(off)"),
        ("state & year", "C(state):C(year)"),
        ("C(state | year)", "C(state):C(year)"),
        ("C(state:year)", "C(a):C(b)"),
        ("state#year", "C(a):C(b)"),
        ("year^2", "I(x**2)"),
        ("I(year^-1)", "I(x**2)"),
        ("I(2^state)", "I(x**2)"),
        ("(x + year)^2", "(a + b)**2"),
        ("poly(x, 2)", "x + I(x**2)"),
        ("factor(state)", "C(state)"),
        ("as.factor(state)", "C(x)"),
        ("i.state", "C(x)"),
        ("ns(x, 3)", "cr(x, df=4"),
        ("log(year)", "np.log"),
        ("ifelse(on, 1, 0)", "np.where"),
        ("state %in% year", "a/b"),
        ("(1 | state)", "controls="),
        ("C(state) | year", "controls="),
        ("I(on == TRUE)", "True"),
    ],
)
def test_advice(term, advice):
    for formula, controls in [(f"y ~ {term}", None), ("y ~ x", term)]:
        with pytest.raises(FormulaError, match=re.escape(advice)):
            from_formula(formula, DATA, controls=controls, eval_env=-1)


def test_bitwise_operators_that_are_meant():
    mask = 1
    assert_array_equal(from_formula("y ~ C(year & mask)", DATA).regressors.exog[:, 0], ROWS & mask)
    data = from_formula("y ~ I(state ^ year) + I(year & 1)", DATA)
    assert_array_equal(data.regressors.exog, np.c_[DATA.state ^ DATA.year, DATA.year & 1])
    for term, expected in [
        ("on & off", DATA.on & DATA.off),
        ("C((x > 0) ^ (x > 1))", DATA.x.between(0, 1)),
    ]:
        assert_array_equal(from_formula(f"y ~ {term}", DATA).regressors.exog[:, 0], expected)


@pytest.mark.parametrize("square", ["year**2", "year*year", "year:year", "(year) ** 2"])
def test_a_square_that_vanishes(square):
    for formula, controls in [(f"y ~ year + {square}", None), ("y ~ x", square)]:
        with pytest.warns(SuspectColumnWarning, match=re.escape("I(year**2)")):
            from_formula(formula, DATA, controls=controls)


def test_crossing_several_terms_is_quiet():
    assert len(from_formula("y ~ (x + year)**2 + x * (x + state)", DATA).exog_names) == 5
    assert len(from_formula("y ~ .**2", DATA).exog_names) == 15
