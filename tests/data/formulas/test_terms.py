"""Terms and their columns, and interactions of any size."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from patsy.redundancy import pick_contrasts_for_term

from confoundreg.data.formulas import coding
from confoundreg.data.formulas.coding import pick_codings
from confoundreg.data.frames import ModelData, from_formula
from confoundreg.exceptions import TooLargeError

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.uniform(1, 2, size=(36, 4)), columns=["y", "a", "b", "c"]).assign(
    g=pd.Series(["lo", "mid", "top"] * 12, dtype=object), k=np.arange(36) // 9
)


@pytest.mark.parametrize(
    "side", ["a + C(k) + bs(b, df=4) + g + c:g", "g:C(k) + a", "a * g + np.log(b)", "0 + g + a:b"]
)
def test_the_columns_of_a_term_are_patsys(side):
    design = patsy.dmatrix(side, DATA).design_info
    expected = {name: design.column_names[s] for name, s in design.term_name_slices.items()}
    expected.pop("Intercept", None)
    data = ModelData.from_state(from_formula(f"y ~ {side}", DATA).to_state())
    found = {name: [data.exog_names[j] for j in own] for name, own in data.term_columns.items()}
    assert list(found.items()) == list(expected.items())


def test_terms_of_a_state_that_lacks_them():
    data = from_formula("y ~ a * g + bs(b, df=4) + C(k)", DATA)
    state = data.to_state()
    del state["encoder"]["designs"][0]["spans"]
    np.testing.assert_equal(ModelData.from_state(state).term_columns, data.term_columns)


def test_aliases_are_unambiguous():
    data = from_formula("y ~ C(k) * c + bs(a, df=4) + np.log(b) + I(b**2) + I(c**2)", DATA)
    assert data.term_aliases == {"k": "C(k)", "k:c": "C(k):c", "a": "bs(a, df=4)"}


def test_slopes_and_fixed_effects():
    data = from_formula("y ~ a", DATA, controls="k + g + C(k):g + b:g")
    assert (data.slope_names, data.effect_names) == (["k", "b:g"], ["g", "C(k):g"])
    data = from_formula("y ~ a", DATA, controls=DATA[["b", "c", "g"]])
    assert (data.slope_names, data.effect_names) == (["b", "c"], ["g"])


@given(st.lists(st.lists(st.integers(0, 5), unique=True, max_size=6), min_size=1, max_size=5))
def test_contrasts_are_chosen_as_patsy_does(terms):
    used, earlier = set(), []
    for term in sorted(terms, key=len):
        assert pick_codings(term, earlier) == pick_contrasts_for_term(patsy.Term(term), set(), used)
        earlier.append(frozenset(term))


def test_huge_interactions_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.delattr(coding.Coder, "_add_product")
    levels = {f"g{j}": pd.Categorical(rng.permutation(2000) % 500) for j in range(3)}
    with pytest.raises(TooLargeError, match="124,999,999 columns"):
        from_formula("y ~ g0:g1:g2", pd.DataFrame(levels).assign(y=np.arange(2000)))
    wide = pd.DataFrame(rng.normal(size=(20, 151))).rename(columns={0: "y"})
    with pytest.raises(TooLargeError, match="terms"):
        from_formula("y ~ .:.:.", wide)
    with pytest.raises(TooLargeError, match="562,625 terms"):
        from_formula("y ~ .**3", wide)


def test_a_many_way_fixed_effect_needs_no_contrasts():
    flags = pd.DataFrame(rng.integers(0, 2, size=(30, 40))).add_prefix("f")
    table = pd.concat([flags] * 2, ignore_index=True).assign(y=np.arange(60), x=rng.normal(size=60))
    data = from_formula("y ~ x", table, controls=":".join(f"C({name})" for name in flags))
    assert_array_equal(data.regressors.effects[0], table.groupby(list(flags)).ngroup())
