"""Subsets, and later arguments that must stay with their rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from confoundreg.data.frames import Rows, from_arrays, from_formula
from confoundreg.exceptions import DataError

ORDER = np.random.default_rng(1).permutation(40)
DAYS = pd.date_range("2020", periods=40, tz="Asia/Tokyo")
INDEXES = {
    "range": pd.RangeIndex(40),
    "shuffled": pd.Index(ORDER),
    "repeated": pd.Index(ORDER % 7),
    "text": pd.Index([f"r{i}" for i in ORDER]),
    "levels": pd.MultiIndex.from_arrays([ORDER // 4, ORDER % 4]),
    "instants": DAYS[ORDER],
    "repeated instants": DAYS[ORDER % 7],
    "periods": pd.period_range("2020", periods=40, freq="Q"),
    "categories": pd.CategoricalIndex(ORDER % 7),
}


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_labels_and_responses_stay_with_their_rows(frame, index, saved):
    frame.loc[[2, 11, 30], "a"] = np.nan
    frame.index = index
    chosen = np.arange(40) < 30
    kept = chosen & frame.a.notna().to_numpy()
    data = from_formula("y ~ a + b", frame, subset=chosen)
    rows = pickle.loads(pickle.dumps(data.rows)) if saved else data.rows
    assert rows.n_missing == 2
    assert data.regressors.index.equals(index[kept])

    def forms(name):
        column = frame[name]
        yield from (name, column, column[chosen], column[kept], column.to_frame())
        yield from (column.to_numpy(), column.tolist(), column[kept].to_numpy())
        if index.is_unique:
            yield column.sort_values()

    for values in forms("g"):
        assert_array_equal(rows.labels(values, "groups"), pd.Categorical(frame.g[kept]).codes)
    for values in forms("c"):
        assert_array_equal(rows.response(values)[0], frame.c[kept])


def test_labels_from_the_index_or_a_predictor(frame):
    frame = frame.assign(k=np.arange(40) % 4, firm=np.arange(40) // 8).set_index("firm")
    for data in (from_formula("y ~ .", frame), from_arrays(frame.y, frame[["a", "k"]])):
        assert_array_equal(data.rows.labels("firm", "groups"), frame.index)
        assert_array_equal(data.rows.labels("k", "groups"), frame.k)


def test_long_identifiers_stay_apart(frame):
    rows = from_formula("y ~ a", frame.assign(firm=2**60 + np.arange(40) % 5)).rows
    assert_array_equal(rows.labels("firm", "groups"), np.arange(40) % 5)


def test_later_edits_do_not_reach_the_rows(frame):
    rows, before = from_formula("y ~ a", frame).rows, frame.c.to_numpy(copy=True)
    frame.loc[:, "c"] = 0.0
    assert_array_equal(rows.response("c")[0], before)


def test_a_doubtful_match_is_refused(frame):
    frame.loc[2, "a"] = np.nan
    rows = from_formula("y ~ a", frame).rows
    with pytest.raises(DataError, match="groups has 38 rows, but the data has 40, of which 39"):
        rows.labels(np.arange(38), "groups")
    with pytest.raises(DataError, match="index of groups lacks the row 39"):
        rows.labels(frame.dropna().g.reset_index(drop=True), "groups")
    frame.index = INDEXES["repeated"]
    for values in (frame.c.sort_values(), frame.c.reset_index(drop=True)):
        with pytest.raises(DataError, match="ambiguous"):
            from_formula("y ~ a", frame).rows.response(values)


def test_unusable_labels_and_responses(frame):
    frame.loc[6, ["g", "c"]] = np.nan
    rows = from_formula("y ~ a", frame.assign(site=1)).rows
    with pytest.raises(DataError, match=r"groups is missing in 1 .* row 6"):
        rows.labels("g", "groups")
    with pytest.raises(DataError, match=r"groups: .*Did you mean 'site'"):
        rows.labels("sit", "groups")
    for values, message in [
        ("c", "'c' is missing.*row 6"),
        ("g", "must be numeric"),
        (frame.g, "must be numeric"),
        ("site", "'site' is constant"),
        (frame.c.fillna(np.inf), "'c' is infinite"),
        ("a", "cannot explain itself"),
    ]:
        with pytest.raises(DataError, match=message):
            rows.response(values)


def test_without_data_holds_only_a_count(frame):
    frame.loc[0, "a"] = np.nan
    rows = from_formula("y ~ a", frame).rows.without_data()
    assert pickle.dumps(rows) == pickle.dumps(Rows(1))
    assert len(pickle.dumps(rows)) < 300
    with pytest.raises(DataError, match="remove_data"):
        Rows.from_state(rows.to_state()).labels("g", "groups")


@pytest.mark.parametrize("kind", ["shuffled", "text", "levels", "instants"])
def test_subset_selects_as_loc_does(frame, kind):
    frame.index = INDEXES[kind]
    mask, labels = frame.a > 0, frame.index[30:5:-1]
    for subset in (
        mask,
        mask.sort_values(),
        mask.tolist(),
        labels,
        list(labels),
        lambda d: d.a > 0,
    ):
        data, expected = from_formula("y ~ center(b)", frame, subset=subset), frame.loc[subset]
        assert data.regressors.index.equals(expected.index)
        assert_array_equal(data.endog, expected.y)
        assert data.regressors.exog.mean() == pytest.approx(0)
        for values in (frame.c.to_numpy(), expected.c.to_numpy(), frame.c, "c"):
            assert_array_equal(data.rows.response(values)[0], expected.c)


def test_rows_outside_the_subset_do_not_matter(frame):
    frame["a"] = [np.inf, np.nan, "n/a", *frame.a[3:]]
    data = from_formula("y ~ .", frame, subset=slice(3, None), missing="raise")
    assert (len(data.endog), data.exog_names[2]) == (37, "a")


def test_an_array_is_ambiguous_if_subset_only_reorders(frame):
    rows = from_formula("y ~ a", frame, subset=ORDER).rows
    assert_array_equal(rows.response(frame.c)[0], frame.c[ORDER])
    with pytest.raises(DataError, match="either order"):
        rows.response(frame.c.to_numpy())


@pytest.mark.parametrize("subset", [[0, 1] * 20, [1, 99], [True] * 39, "a > 0", np.eye(2), 3])
def test_bad_subsets(frame, subset):
    with pytest.raises((DataError, TypeError), match="subset"):
        from_formula("y ~ a", frame, subset=subset)
