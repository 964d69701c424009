"""Random formulas give what patsy gives, or a clear error."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from confoundreg.data.frames import Encoder, from_formula
from confoundreg.exceptions import DataError, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore:In a formula, .* crosses a term with itself")

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.uniform(1, 2, size=(24, 4)), columns=["y", "a", "b", "c d"]).assign(
    g=pd.Series(rng.permutation(["lo", "mid", "top"] * 8), dtype=object),
    h=pd.Categorical(rng.permutation(["v", "u"] * 12), ["v", "u"]),
    k=rng.permutation([10, 2, 3] * 8),
)
ATOMS = [
    *["a", "b", "k", "g", "h", "Q('c d')", "np.log(a)", "I(a+b)", "I(b > 1.5)", "center(b)"],
    *["standardize(a)", "bs(a, df=4)", "cr(b, df=3)", "C(k)", "C(g, Sum)", "C(k, Poly)"],
    *["C(g, Treatment('top'))", "C(k, levels=[3, 10, 2])", "C(g, Helmert)", "C(h, [[1], [3]])"],
    *["te(cr(a, df=3), cc(b, df=2))", "C(k, Diff)"],
]


def combine(parts):
    operators = st.sampled_from(["+", "+", "-", ":", "*", "/"])
    return (
        st.builds("{} {} {}".format, parts, operators, parts)
        | st.builds("({}) {} ({})".format, parts, operators, parts)
        | st.builds("({})**{}".format, parts, st.integers(1, 3))
    )


def sides(atoms):
    terms = st.recursive(st.sampled_from(atoms), combine, max_leaves=6)
    ends = st.sampled_from(["{}", "{}", "0 + {}", "{} - 1", "-1 + {} + 1"])
    return st.builds(str.format, ends, terms)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def compare(formula):
    try:
        endog, exog = patsy.dmatrices(formula, DATA, return_type="dataframe")
        intercept = "Intercept" in exog
        exog = exog.drop(columns="Intercept", errors="ignore")
    except patsy.PatsyError:
        exog = pd.DataFrame()
    if exog.empty:
        with pytest.raises(FormulaError):
            from_formula(formula, DATA)
        return
    data = from_formula(formula, DATA)
    assert (data.exog_names, data.intercept) == (list(exog), intercept)
    assert_allclose(np.c_[data.endog, data.regressors.exog], np.c_[endog, exog], atol=1e-12)
    encoded = Encoder.from_state(data.encoder.to_state()).encode(DATA[3:5])[0]
    assert_allclose(encoded.exog, exog[3:5], atol=1e-12)


@seeded(100)
@given(st.sampled_from(["y", "np.log(y)", "center(y)"]), sides(ATOMS))
def test_transforms_and_contrasts(response, side):
    compare(f"{response} ~ {side}")


@seeded(200)
@given(sides(["a", "b", "g", "h", "C(k)"] * 3 + ["0", "1", "-1"]))
@example("a:g + h + g:h:b + b")
@example("(a + g + h)**3 - g:h")
@example("(g + h) / (a + b)")
@example("a + (0 + g)")
@example("a + -1")
@example("0 + g - 0")
def test_operators(side):
    compare(f"y ~ {side}")


PIECES = [*"aygh.012+-*/:~()[]{},`'\"|^#=\\ \n\0é", "**", "C(", "I(", "Q(", "np.", "bs(", "if"]


@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")
@seeded(400)
@given(
    st.sampled_from(["", "y ~ ", "y ~ a + I({})"]), st.lists(st.sampled_from(PIECES), max_size=7)
)
def test_any_text_is_read_or_clearly_refused(start, pieces):
    text = "".join(pieces)
    try:
        data = from_formula(start.format(text) if "{" in start else start + text, DATA)
    except (FormulaError, DataError) as error:
        assert "_data" not in str(error) and "_quoted" not in str(error)
    else:
        assert data.regressors.exog.shape == (len(data.endog), len(data.exog_names))
