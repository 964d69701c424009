"""Codes for missing values and slips in levels are pointed out. Ordinary data pass in silence."""

import re

import numpy as np
import pandas as pd
import pytest

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError, SuspectColumnWarning

N = 300
rng = np.random.default_rng(0)
Y, OTHER = rng.normal(size=(2, N))
GENOTYPES = rng.binomial(2, 0.3, size=(N, 40)).astype(np.int8)
TRAIT = rng.normal(size=N)
AGE = rng.integers(18, 90, N)


def with_code(values, code, count=6):
    return np.r_[[code] * count, values[count:]]


@pytest.mark.parametrize(
    ("values", "code", "count"),
    [
        *((GENOTYPES[:, 0], code, 6) for code in (9, -9, -1, -127, 255, 99)),
        (GENOTYPES[:, 0], 9, 1),
        (rng.uniform(0, 2, N), 9, 6),
        (rng.integers(1, 6, N), 9, 6),
        (np.r_[rng.integers(1, 6, N - 3), 8, 8, 8], 9, 6),
        *((TRAIT, code, 6) for code in (-9, -99, -999, 999, -99.9)),
        (TRAIT, -9, 1),
        (10 * TRAIT, -9, 6),
        (AGE, 999, 1),
        (AGE, -9, 2),
        (AGE, -1, 6),
    ],
)
def test_a_numeric_code_anywhere(values, code, count):
    table = pd.DataFrame({"y": Y, "x": OTHER, "v": with_code(values, code, count)})
    model = from_formula("y ~ x", table)
    for read in (
        lambda: from_formula("y ~ .", table),
        lambda: from_formula("y ~ center(v)", table),
        lambda: from_formula("y ~ x", table, controls="v"),
        lambda: from_formula("v ~ x", table),
        lambda: model.rows.response("v"),
        lambda: model.for_responses(["v"]),
    ):
        with pytest.warns(SuspectColumnWarning, match=f"'v' is {code} in {count} of"):
            read()
    assert from_formula("y ~ v", table, missing_values=code).rows.n_missing == count


def test_a_code_in_compact_data(small_limits):
    coded = GENOTYPES.copy()
    coded[:6, 33], coded[6:9] = 9, -127
    with pytest.warns(SuspectColumnWarning, match=r"'x34' is 9 in 6 .*missing_values=9"):
        from_arrays(Y, coded, missing_values=-127)


def test_a_term_that_deals_with_the_code_is_quiet():
    table = pd.DataFrame({"y": Y, "v": with_code(GENOTYPES[:, 0], 9)})
    assert len(from_formula("y ~ np.where(v == 9, 0, v) + C(v)", table).exog_names) == 4


@pytest.mark.parametrize("n", [50, 300])
def test_counts_and_skewed_data_are_quiet(n):
    g, shape = np.random.default_rng(1), (n, 400)
    for values in (
        g.poisson(g.uniform(0.05, 6, 400), shape),
        g.negative_binomial(0.2, g.uniform(0.02, 0.8, 400), shape),
        np.round(np.exp(g.normal(g.uniform(-1, 4, 400), 1.5, shape))),
        np.round(2 * g.standard_t(2, shape)),
        g.integers(-1, 2, shape),
        g.integers(-9, 10, shape),
        *(g.choice(each, shape) for each in ([0, 1, 3, 9], [92, 95, 99], [19, 29, 49, 99], [0, 9])),
    ):
        assert len(from_arrays(Y[:n], values).exog_names) == 400


def read_levels(levels, formula="y ~ v", **options):
    return from_formula(formula, pd.DataFrame({"y": Y, "x": OTHER, "v": levels}), **options)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (["0/0", "0/1", "1/1"], "./."),
        (["0|0", "0|1"], ".|."),
        *((["AA", "AG", "GG"], code) for code in ("--", "NN", "00", "NA")),
        *((["low", "high"], code) for code in ("?", ".", "n/a", "NA", "nan", "-9")),
        *((["North", "South"], slip) for slip in ("north", "NORTH", " North", "north ")),
        *((["North", "South"], f"North{end}") for end in (".", "\t", "\n", "\tmore", "\nline 2")),
        *((["North", "South"], slip) for slip in ("<b>North</b>", "**North**", "Nor\u200bth")),
        (["Acme Inc.", "Zeta"], "Acme Inc"),
        (["New York", "Ohio"], "New  York"),
        (["F", "M"], "f"),
    ],
)
def test_a_code_or_a_slip_among_levels(usual, odd):
    levels = [odd, *np.resize(usual, N - 1).tolist()]
    for formula, controls in [("y ~ .", None), ("y ~ C(v)", None), ("y ~ x", "C(v)")]:
        with pytest.warns(SuspectColumnWarning, match=re.escape(repr(odd))):
            read_levels(levels, formula, controls=controls)
    assert read_levels(levels, missing_values=odd).rows.n_missing == 1


@pytest.mark.parametrize(
    "levels",
    [
        ["AA"] * 30 + ["Aa"] * 8 + ["aa"],
        ["AABB"] * 30 + ["AaBb", "aabb"],
        ["A/A"] * 30 + ["A/a"],
        ["A", "a"],
        ["+", "-"],
        ["+/+", "+/-", "-/-"],
        ["EU", "AS", "NA", "AF"],
        ["Na", "K"],
        ["Jr.", "Sr.", "Ward\nA", "Ward\nB"],
        ["*", "**", "***", "****"],
        ["none", "some", "unknown"],
        pd.Categorical([*map(str, range(1, 23)), "X"]),
        pd.Categorical(range(1990, 2020)),
    ],
)
def test_ordinary_levels_are_quiet(levels):
    column = pd.Series(levels).iloc[np.arange(N) % len(levels)].array
    assert len(read_levels(column).exog_names) == len(set(levels)) - 1


def test_an_amount_with_one_label(tmp_path):
    table = pd.DataFrame({"y": Y, "x": OTHER, "age": AGE})
    table.to_stata(tmp_path / "a.dta", value_labels={"age": {89: "89 or older"}}, write_index=False)
    table = pd.read_stata(tmp_path / "a.dta")
    message = r"'age'.*mostly numbers.*'89 or older'.*convert_categoricals=False"
    for formula, controls in [("y ~ .", None), ("y ~ x", "age")]:
        with pytest.warns(SuspectColumnWarning, match=message):
            from_formula(formula, table, controls=controls)
    assert from_formula("y ~ x", table, controls="C(age)").effect_names == ["C(age)"]


def test_a_case_control_response():
    table = pd.DataFrame({"status": ["Control", "Case"] * 150, "x": OTHER})
    with pytest.raises(DataError, match=re.escape("I(status == 'Case')")):
        from_formula("status ~ x", table)
    assert from_formula("I(status == 'Case') ~ x", table).endog[:2].tolist() == [0, 1]


@pytest.mark.parametrize("codes", [[0] * 20, [0] * 3 + [-9] * 5, [-9] * 2, [-9] * 200])
def test_a_trait_coded_as_plink_does(codes):
    trait = np.r_[codes, 1 + (Y > 0)[len(codes) :]]
    table = pd.DataFrame({"y": Y, "x": OTHER, "trait": trait})
    model = from_formula("y ~ x", table)
    for use in (
        lambda: from_arrays(trait, OTHER),
        lambda: from_formula("trait ~ x", table),
        lambda: model.rows.response("trait"),
        lambda: model.for_responses(["trait"]),
    ):
        with pytest.warns(SuspectColumnWarning) as caught:
            use()
        advice = r"replace\(\[0, -9\]" if 0 in codes else r"replace\((\[0, )?-9"
        assert any(re.search(advice, str(each.message)) for each in caught)


@pytest.mark.parametrize("values", [[1, 2], [0, 1, 2], [0, 1, 1, 2], [0, 2], [0, 1, 1.5, 2, 2, 2]])
def test_other_responses_up_to_2_are_quiet(values):
    assert len(from_arrays(np.resize(values, N), OTHER).endog) == N
