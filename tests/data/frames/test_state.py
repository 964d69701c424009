"""The saved form of a model's data needs none of pandas' classes."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import ModelData, from_arrays, from_formula
from confoundreg.data.inputs.labels import restore_index
from confoundreg.exceptions import DataError

DAYS = pd.date_range("2020-03-01", periods=40)
YEARS = pd.period_range("1600", periods=40, freq="Y")
LABELS = {
    "years": YEARS,
    "fiscal quarters": pd.period_range("2001Q1", periods=40, freq="Q-MAR"),
    "months": pd.period_range("2001-01", periods=40, freq="M"),
    "hours": pd.period_range("2001-01-01", periods=40, freq="h"),
    "zone": DAYS.tz_localize("Europe/Paris"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "spans": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 40),
    "date intervals": pd.interval_range(DAYS[0], periods=40),
    "categories": pd.CategoricalIndex(pd.interval_range(0, 40), ordered=True),
    "objects": pd.Index([*YEARS[:10], *DAYS[:10], *range(18), ("a", DAYS[0]), "b"], dtype=object),
    "dates": pd.Index(DAYS.date),
    "nullable": pd.Index(2**60 + np.arange(40), dtype="Int64"),
    "text": pd.Index([f"r{i}" for i in range(40)]),
    "levels": pd.MultiIndex.from_arrays([DAYS, YEARS], names=[DAYS[0], "year"]),
}
with contextlib.suppress(AttributeError):  # pandas 2.1 cannot read some systems' zone files
    LABELS["dateutil"] = DAYS.tz_localize("dateutil/Europe/Paris")


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_row_labels_and_column_names(labels, through_numpy):
    values = np.random.default_rng(0).normal(size=(40, 41))
    table = pd.DataFrame(values[:, 1:], labels, labels)
    data = ModelData.from_state(through_numpy(from_arrays(values[:, 0], table).to_state()))
    assert data.regressors.index.equals(labels) and data.rows.index.names == labels.names
    assert list(map(str, data.rows.index)) == list(map(str, labels))
    assert data.exog_names == labels.tolist()
    assert_array_equal(data.encoder.encode(table.iloc[:, ::-1])[0].exog, table)


def test_pandas_objects_that_a_formula_uses(frame, through_numpy):
    frame["day"], cutoff = DAYS, DAYS[20]
    doses = pd.Series({"lo": 1.0, "mid": 2.0, "top": 5.0})
    built = from_formula("y ~ I(day > cutoff) + g.map(doses)", frame)
    data = ModelData.from_state(through_numpy(built.to_state()))
    assert_array_equal(data.encoder.encode(frame)[0].exog, np.c_[cutoff < DAYS, frame.g.map(doses)])


@pytest.mark.parametrize("spelling", ["A-DEC", "Y-DEC"])
def test_annual_periods_from_either_pandas(spelling):
    expected = pd.period_range("1999", periods=2, freq="Y")
    starts = np.array(["1999", "2000"], dtype="datetime64[ns]")
    assert restore_index((("periods", starts, spelling), [None])).equals(expected)
    assert restore_index((("ordinals", np.array([29, 30]), spelling), [None])).equals(expected)


def test_without_data_keeps_names_and_counts(frame, through_numpy):
    frame["w"] = np.r_[0, np.nan, np.arange(1, 39)]
    built = from_formula("y ~ a + C(g)", frame, controls="b", weights="w").without_data()
    data = ModelData.from_state(through_numpy(built.to_state()))
    assert (data.rows.n_missing, data.rows.n_zero_weight) == (1, 1)
    assert (data.weights, data.weights_name, data.endog.size) == (None, "w", 0)
    assert (list(data.term_columns), data.slope_names) == (["C(g)", "a"], ["b"])


def test_a_later_format_is_refused(frame):
    with pytest.raises(DataError, match="Upgrade"):
        ModelData.from_state(from_formula("y ~ a", frame).to_state() | {"version": 99})
