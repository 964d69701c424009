"""What formulas add to patsy's: the dot, controls, scope and size."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal

from confoundreg._util import memory
from confoundreg.data.frames import from_formula
from confoundreg.exceptions import FormulaError, OptionError, TooLargeError

DUMMIES = ["g[T.mid]", "g[T.top]"]


@pytest.mark.parametrize(
    ("formula", "controls", "names"),
    [
        ("y ~ .", None, [*DUMMIES, "a", "b", "c"]),
        ("y~.-g-b", None, ["a", "c"]),
        ("y ~ . - Q('g')", None, ["a", "b", "c"]),
        ("I(y - a) ~ .", None, [*DUMMIES, "b", "c"]),
        ("np.exp(frame.y) ~ . - g", None, ["a", "b", "c"]),
        ("np.exp(frame['y']) ~ . - g", None, ["a", "b", "c"]),
        ("y ~ .", "np.exp(a) + C(g)", ["b", "c"]),
        ("y ~ .", "~ a:g", ["b", "c"]),
        ("y ~ .", ["a", "g"], ["b", "c"]),
        ("y ~ .", [], [*DUMMIES, "a", "b", "c"]),
        ("y ~ . + I(a**2)", "g", ["a", "b", "c", "I(a ** 2)"]),
        ("y ~ (. - g)**2", None, ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("y ~ a +\n  b", None, ["a", "b"]),
    ],
)
def test_the_dot(frame, formula, controls, names):
    assert from_formula(formula, frame, controls=controls).exog_names == names


def test_removing_the_intercept(frame):
    assert from_formula("y ~ g", frame).intercept
    for formula in ("y ~ 0 + g", "y ~ g - 1", "y ~ -1 + g"):
        data = from_formula(formula, frame)
        assert (data.intercept, data.exog_names) == (False, ["g[lo]", "g[mid]", "g[top]"])


def test_contrasts_allow_for_the_controls(frame):
    frame["site"] = ["u", "v"] * 20
    assert from_formula("y ~ 0 + g", frame, controls="site").exog_names == DUMMIES
    assert from_formula("y ~ a:g", frame, controls="a").exog_names == [f"a:{d}" for d in DUMMIES]
    # A term in both keeps its columns, so that the fit can report them as absorbed.
    assert from_formula("y ~ g + a", frame, controls="g + a").exog_names == [*DUMMIES, "a"]


def test_controls_given_as_values(frame):
    frame.loc[0, "y"] = np.nan
    for controls in (frame[["a", "g"]], frame[["a", "g"]][::-1]):
        data = from_formula("y ~ .", frame, controls=controls, subset=frame.index < 30)
        assert (data.exog_names, data.control_names) == (["b", "c"], ["a", "g"])
        assert_array_equal(data.regressors.controls[:, 0], frame.a[1:30])


def test_control_values_are_not_taken_for_integer_labels(frame):
    frame.columns = ["y", 0, 1, 2, "g"]
    data = from_formula("y ~ . - g", frame, controls=[0, 1] * 20)
    assert data.exog_names == [0, 1, 2]
    assert_array_equal(data.regressors.controls[:, 0], [0, 1] * 20)


def test_controls_span_what_patsy_would_give(frame):
    frame["k"] = np.arange(40) % 2
    controls = "C(g, Sum) * C(k) + b:g + center(c)"
    regressors = from_formula("y ~ a", frame, controls=controls).regressors
    ours = np.hstack([regressors.controls, *(np.eye(c.max() + 1)[c] for c in regressors.effects)])
    theirs = patsy.dmatrix(controls, frame.astype({"g": object}))
    assert list(map(np.linalg.matrix_rank, (ours, theirs, np.c_[ours, theirs]))) == [10] * 3


def test_many_fixed_effects_are_codes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20_000, 2)), columns=["y", "x"])
    data["firm"] = rng.permutation(20_000) % 2000
    tracemalloc.start()
    try:
        regressors = from_formula("y ~ .", data, controls="C(firm)").regressors
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert regressors.controls.shape == (20_000, 0)
    assert_array_equal(regressors.effects[0], data.firm)
    assert peak < 8 * 2000**2 / 2


def test_a_design_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**27)
    rows = np.arange(20_000)
    data = pd.DataFrame({"y": rows, "firm": rows, "u": rows % 100, "v": rows // 200})
    with pytest.raises(TooLargeError, match=r"20,000 levels of 'C\(firm\)'"):
        from_formula("y ~ C(firm)", data)
    with pytest.raises(TooLargeError, match="9,999 columns"):
        from_formula("y ~ C(u):C(v)", data)


def test_thousands_of_terms():
    names = [f"x{i}" for i in range(5000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 5001)), columns=["y", *names])
    model = from_formula("y ~ " + " + ".join(names[::-1]), data)
    assert model.exog_names == names[::-1]
    assert_array_equal(model.regressors.exog, data[names[::-1]])
    assert from_formula("y ~ . - " + " - ".join(names[1:]), data).exog_names == ["x0"]
    with pytest.raises(TooLargeError, match="Interact fewer"):
        from_formula("y ~ .**2", data)


def test_names_come_from_the_data_and_then_the_scope(frame):
    def double(values):
        return 2 * values

    a, power, extra, block = 0, 3, frame.c[::-1], frame[["b", "c"]].to_numpy()  # noqa: F841
    data = from_formula("y ~ double(a) + I(b**power) + extra + block", frame, subset=slice(5, 39))
    assert data.exog_names[2:] == ["extra", "block[0]", "block[1]"]
    expected = np.c_[2 * frame.a, frame.b**power, frame.c, block]
    assert_array_equal(data.regressors.exog, expected[5:])


def test_eval_env(frame):
    def read(eval_env):
        k = 2  # noqa: F841
        return from_formula("y ~ I(k + 0 * a)", frame, eval_env=eval_env).regressors.exog[0, 0]

    k = 3
    assert (read(0), read(1), read(patsy.EvalEnvironment([{"k": 4}]))) == (2, k, 4)
    with pytest.raises(FormulaError, match="no column 'k'"):
        read(-1)
    with pytest.raises(OptionError, match="eval_env"):
        read("global")


def test_the_package_alias_does_not_hide_the_spline(frame):
    import confoundreg as cr  # noqa: F401

    assert len(from_formula("y ~ cr(a, df=3)", frame).exog_names) == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "needs a response"),
        ("a + b", "needs a response"),
        ("~ a", "needs a response"),
        ("y ~", "term is missing"),
        ("y ~ a + * b", "term is missing"),
        ("y ~ a ~ b", "'~' belongs"),
        ("y + a ~ b", "exactly one response"),
        (". ~ a", "only among the predictors"),
        ("y ~ (a + b", "parentheses"),
        ("y ~ `a", "never closed"),
        ("y ~ a b", "not a valid term"),
        ("y ~ a # + b", "comments"),
        ("y ~ a + 2", "number 2 is not a term"),
        ("y ~ a**0.5", "positive whole number"),
        ("y ~ I(a^2)", "not a power"),
        ("y ~ a | g", "controls="),
        ("y ~ -a", "nothing to remove"),
        ("y ~ 1:a", "intercept cannot"),
        ("y ~ 1", "no predictors"),
        ("y ~ a + y", "explain itself"),
        ("y ~ a.mean()", "a value for each"),
        ("y ~ a.sort_values()", "changes the order"),
        ("y ~ np.log(g)", "'g' is not numeric"),
        ("y ~ C(g, Treatment('nope'))", "contrasts of"),
        ("y ~ C(g, 'lo')", "contrasts of"),
        ("y ~ C(g, levels=3)", "options of"),
        ("y ~ C(g, levels=['lo', 'lo'])", "repeats a level"),
        ("y ~ I([[1], [1, 2]])", "could not be evaluated"),
        ("bs(y, df=4) ~ a", "more than one column"),
        pytest.param("y ~ " + "(" * 2000 + "a" + ")" * 2000, "too deeply", id="nested"),
    ],
)
def test_malformed_formulas(frame, formula, message):
    with pytest.raises(FormulaError, match=message):
        from_formula(formula, frame)


@pytest.mark.parametrize("controls", ["0 + a", ".", "y", "a +", [3]])
def test_malformed_controls(frame, controls):
    with pytest.raises(FormulaError):
        from_formula("y ~ b", frame, controls=controls)
