"""What R, fixest and Stata users type gets the right advice, and never another meaning."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, FormulaError, SuspectColumnWarning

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
        ("L(1/3).x", "lag(x, 1, time=year, by=firm)"),
        ("l(x, 1:3)", "a term for each lag"),
    ],
)
def test_advice(term, advice):
    for formula, controls in [(f"y ~ {term}", None), ("y ~ x", term)]:
        with pytest.raises(FormulaError, match=re.escape(advice)):
            from_formula(formula, DATA, controls=controls, eval_env=-1)


@pytest.mark.parametrize(
    ("term", "weights"),
    [
        *((term, {1: 1}) for term in ("L.x", "l.x", "L1.x", "L.`x`", "l(x)", "shift(x)")),
        *((term, {2: 1}) for term in ("L2.x", "LL.x", "l(x, 2)")),
        *((term, {-1: 1}) for term in ("F.x", "f(x)", "lead(x)", "l(x, -1)")),
        *((term, {0: 1, 1: -1}) for term in ("D.x", "d(x)", "diff(x)")),
        *((term, {0: 1, 2: -1}) for term in ("S2.x", "d(x, 2)")),
        ("D2.x", {0: 1, 1: -2, 2: 1}),
        ("LD.x", {1: 1, 2: -1}),
    ],
)
@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.MissingDataWarning")
def test_the_advice_for_a_time_operator_gives_its_values(term, weights):
    panel = DATA.assign(firm=ROWS // 12, year=ROWS % 12)
    with pytest.raises(FormulaError) as caught:
        from_formula(f"y ~ {term}", panel, eval_env=-1)
    advice = re.search("Write (.*), with your own", str(caught.value))[1]
    expected = sum(weight * panel.groupby("firm").x.shift(k) for k, weight in weights.items())
    assert_allclose(from_formula(f"y ~ {advice}", panel).regressors.exog[:, 0], expected.dropna())


def test_names_that_only_look_like_time_operators():
    d = DATA.assign(**{"L.x": ROWS**2.0})
    found = from_formula("y ~ L.x + I(2 * L.x) + d.year", d).regressors.exog
    assert_array_equal(found, np.c_[ROWS**2, 2 * ROWS**2, d.year])
    with pytest.raises(FormulaError, match=r"lag\(x, 1,"):
        from_formula("y ~ D.x", DATA.assign(D=ROWS))


@pytest.mark.parametrize(
    "right",
    ["x | on ~ off", "x | state | on ~ off", "x | state | (on ~ off)", "x + [on ~ off]"],
)
def test_instruments(right):
    with pytest.raises(FormulaError, match=r"instrumental variables.*'y ~ x \+ d'"):
        from_formula(f"y ~ {right}", DATA)


def test_a_tilde_that_negates_is_no_instrument():
    found = from_formula("y ~ I(on | ~off) + I(on | (~off & ~on))", DATA).regressors.exog
    assert_array_equal(found[:, 0], DATA.on | ~DATA.off)


@pytest.mark.parametrize("dirty", ["n/a", "12x", "1,5"])
def test_a_response_with_one_dirty_value_is_not_told_to_be_categories(dirty):
    data = DATA.assign(y=DATA.y.astype(str).mask(ROWS == 7, dirty))
    for read in (
        lambda: from_formula("y ~ x", data),
        lambda: from_formula("np.exp(y) ~ x", data),
        lambda: from_arrays(data.y, data.x),
    ):
        with pytest.raises(DataError, match=f"response 'y' must be numeric.*{dirty}") as caught:
            read()
        assert "C(y)" not in str(caught.value)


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
