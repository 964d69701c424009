"""Each of many responses gets the data that a model of its own would hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from confoundreg.data.frames import from_arrays, from_formula
from confoundreg.exceptions import DataError

SIDE = "bs(a, df=4) + b + g"
OPTIONS = {"controls": "center(c) + C(site)", "weights": "w", "missing": "impute"}


@pytest.fixture
def table(frame):
    values = np.random.default_rng(1).normal(size=(40, 4))
    frame[["full", "same", "other", "twin"]] = values
    frame = frame.assign(site=np.arange(40) % 3, w=np.arange(40.0), flat=1.0, far=np.inf)
    frame.loc[5, ["y", "same", "g"]] = np.nan, np.nan, "rare"
    frame.loc[[frame.a.idxmax(), 8], ["other", "twin"]] = frame.loc[9, "b"] = np.nan
    return frame


@pytest.mark.parametrize("form", ["names", "frame", "array"])
def test_groups_equal_separate_models(table, form):
    names, subset = ["other", "full", "same", "twin"], table.index < 38
    model = from_formula(f"y ~ {SIDE}", table, subset=subset, **OPTIONS)
    separate = [from_formula(f"{name} ~ {SIDE}", table, subset=subset, **OPTIONS) for name in names]
    given = {"names": names, "frame": table[names][::-1], "array": table[names].to_numpy().copy()}
    table.loc[:, ["a", "b", "c", "full"]] = 0.0
    groups, failures = model.for_responses(given[form])
    order = model.response_names(given[form])
    assert not failures
    assert [[order.index(name) for name in group.names] for group in groups] == [[0, 3], [1], [2]]
    assert groups[2].data.regressors is model.regressors
    for group in groups:
        for name, values in zip(group.names, group.values.T, strict=True):
            data, own = group.data.with_response(values, name), separate[order.index(name)]
            assert (data.exog_names, data.share_imputed) == (own.exog_names, own.share_imputed)
            assert (data.rows.n_missing, data.rows.n_zero_weight) == (own.rows.n_missing, 1)
            assert data.regressors.index.equals(own.regressors.index)
            assert_array_equal([data.endog, data.weights], [own.endog, own.weights])
            for part in ("exog", "controls", "effects"):
                assert_allclose(getattr(data.regressors, part), getattr(own.regressors, part))
            assert_array_equal(data.rows.labels("g", "groups"), own.rows.labels("g", "groups"))


def test_each_bad_response_has_its_reason(table):
    model = from_formula("y ~ a + b", table.assign(none=np.nan), controls="c")
    groups, failures = model.for_responses(
        ["g", "flat", "far", "a", "c", "none", "ful", "full", "y"]
    )
    assert [group.names for group in groups] == [["full"], ["y"]]
    reasons = ["numeric", "constant", "infinite", "itself", "itself", "Too few", "mean 'full'"]
    for found, reason in zip(failures.values(), reasons, strict=True):
        assert reason in found
    for responses, message in [([], "empty"), (["y", "y"], "More than one"), (np.eye(7), "7 rows")]:
        with pytest.raises(DataError, match=message):
            model.for_responses(responses)


def test_responses_on_the_fitted_rows_alone(table):
    model = from_arrays(table.y, table[["a", "b"]])
    for responses in (table.full.drop([5, 9]), table.full.drop([5, 9]).to_numpy()):
        (group,), _ = model.for_responses(responses)
        assert group.data.regressors is model.regressors


def test_a_loaded_model_does_not_guess(table):
    def loaded(formula):
        return pickle.loads(pickle.dumps(from_formula(formula, table)))

    for responses in (["twin", "full"], table[["twin", "full"]]):
        (group,), failures = loaded("full ~ b").for_responses(responses)
        assert_array_equal(group.values, pd.DataFrame(table.full.drop(9)))
        assert "missing" in failures["twin"]
    with pytest.raises(DataError, match="Build the model again"):
        loaded("y ~ a").for_responses(["full"])
