"""New data is encoded as the training data was, also after saving."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import confoundreg
from confoundreg.data.frames import Encoder, from_arrays, from_formula
from confoundreg.exceptions import DataError, FormulaError, OptionError

FORMULA = "y ~ center(a) * g + standardize(b) + bs(c, df=4) + cr(a, df=3) + C(k, Sum) + np.exp(b)"


@pytest.fixture
def model(frame):
    frame["k"] = np.arange(40) % 3
    frame["day"] = pd.date_range("2020", periods=4).repeat(10)
    return from_formula(FORMULA, frame, controls="C(day) + center(c)")


def assert_rows(encoded, model, rows):
    assert_allclose(encoded.exog, model.regressors.exog[rows], atol=1e-12)
    assert_allclose(encoded.controls, model.regressors.controls[rows], atol=1e-12)
    assert_array_equal(encoded.effects, [codes[rows] for codes in model.regressors.effects])


def test_a_few_rows_in_any_column_order(frame, model):
    new = frame.drop(columns="y").iloc[[30, 4], ::-1].astype({"g": "category", "k": float})
    encoded, complete = model.encoder.encode(new)
    assert complete.all() and encoded.index.tolist() == [30, 4]
    assert_rows(encoded, model, [30, 4])
    assert_rows(model.encoder.encode(frame.iloc[7])[0], model, [7])
    assert_rows(model.encoder.encode(frame.iloc[7].to_dict())[0], model, [7])


def test_use_in_a_new_process(frame, model):
    script = (
        "import pickle, sys; encoder, new = pickle.load(sys.stdin.buffer); "
        "pickle.dump(encoder.encode(new)[0], sys.stdout.buffer)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        input=pickle.dumps((model.encoder, frame[25:35])),
        cwd=Path(confoundreg.__file__).parents[1],
    )
    assert_rows(pickle.loads(output), model, slice(25, 35))


def test_the_state_needs_only_numpy_and_does_not_grow_with_the_rows(frame, model):
    state = pickle.dumps(model.encoder.to_state())

    class OnlyNumpy(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy")
            return super().find_class(module, name)

    assert_rows(
        Encoder.from_state(OnlyNumpy(io.BytesIO(state)).load()).encode(frame)[0], model, ...
    )
    tall = from_formula(FORMULA, pd.concat([frame] * 50), controls="C(day) + center(c)")
    assert len(pickle.dumps(tall.encoder.to_state())) < len(state) + 100


@pytest.mark.parametrize("gaps", [[1], [0, 1, 2]])
@pytest.mark.parametrize("name", ["a", "c", "g", "day"])
def test_incomplete_rows_hold_nan(frame, model, name, gaps):
    new = frame[:3].copy()
    new[name] = new[name].mask(new.index.isin(gaps))
    encoded, complete = model.encoder.encode(new)
    assert np.flatnonzero(~complete).tolist() == gaps
    assert np.isnan(encoded.exog[gaps]).all()
    assert_allclose(encoded.exog[complete], model.regressors.exog[:3][complete], atol=1e-12)


def test_new_data_that_does_not_fit(frame, model):
    for new, message in [
        (frame.assign(g="new"), "'g' has the level 'new'"),
        (frame.assign(day=pd.Timestamp("1999")), r"'C\(day\)' has the level"),
        (frame.drop(columns="b"), "no column 'b'"),
        (frame.assign(b=np.inf), "infinite"),
        (frame.assign(b="1,5"), "'b' is not numeric"),
        (frame.assign(c=99.0), r"outside the range of 'bs\(c, df=4\)'"),
    ]:
        with pytest.raises((DataError, FormulaError), match=message):
            model.encoder.encode(new)


def test_an_unseen_cell_of_a_fixed_effect(frame):
    frame["k"] = frame.g
    encoder = from_formula("y ~ a", frame, controls="g:k").encoder
    with pytest.raises(DataError, match=r"'g:k' has the level \('lo', 'top'\)"):
        encoder.encode(frame.assign(g="lo", k="top"))


@pytest.mark.parametrize("rows", [[1], [0, 1, 2]])
@pytest.mark.parametrize(("name", "level"), [("g", "new"), ("k", 7), ("day", pd.Timestamp("1999"))])
def test_unseen_levels_can_be_missing_values(frame, model, name, level, rows):
    new = frame[:3].copy()
    new.loc[rows, name] = level
    with pytest.raises(DataError, match=r"predict\(\.\.\., unseen='nan'\)"):
        model.encoder.encode(new)
    encoded, complete = model.encoder.encode(new, unseen="nan")
    assert np.flatnonzero(~complete).tolist() == rows
    assert_allclose(encoded.exog[complete], model.regressors.exog[:3][complete], atol=1e-12)
    assert_array_equal(encoded.effects[0][complete], model.regressors.effects[0][:3][complete])


def test_unseen_cells_can_be_missing_values(frame):
    frame["k"] = frame.g
    encoder = from_formula("y ~ a", frame, controls="g:k").encoder
    new = frame[:5].assign(g=["lo", "lo", "mid", None, "top"], k=["lo", "top", "new", "new", "top"])
    encoded, complete = encoder.encode(new, unseen="nan")
    assert complete.tolist() == [True, False, False, False, True]
    assert encoded.effects[0][complete].tolist() == [0, 2]
    with pytest.raises(OptionError, match="unseen"):
        encoder.encode(new, unseen="drop")


def test_constants_are_frozen_and_local_functions_are_not_saved(frame):
    def double(values):
        return 2 * values

    weights = {"lo": 1, "mid": 2, "top": 5}
    model = from_formula("y ~ g.map(weights) + double(a)", frame)
    weights["lo"] = 100
    assert_rows(model.encoder.encode(frame)[0], model, ...)
    loaded = pickle.loads(pickle.dumps(model.encoder))
    with pytest.raises(FormulaError, match=r"needs 'double'.*module"):
        loaded.encode(frame)


def test_models_from_arrays(frame):
    x, w = frame[["a", "b"]], frame[["c", "g"]]
    named = from_arrays(frame.y, x, controls=w)
    for new in [(frame,), (x[["b", "a"]], w), (x.to_numpy(), w.to_numpy())]:
        assert_rows(named.encoder.encode(*new)[0], named, ...)
    plain = from_arrays(frame.y, x.to_numpy(), controls=frame.c.to_numpy())
    assert_rows(plain.encoder.encode(x, frame.c)[0], plain, ...)
    assert_rows(plain.encoder.encode(x.to_numpy()[3], [frame.c[3]])[0], plain, [3])
    with pytest.raises(DataError, match="pass their new values as controls="):
        plain.encoder.encode(x)
    with pytest.raises(DataError, match="data has 3 columns, but the fit had 2"):
        plain.encoder.encode(np.ones((40, 3)), frame.c)
    with pytest.raises(DataError, match="different indexes"):
        named.encoder.encode(x, w[::-1])
