import os
import pickle
import signal
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import confoundreg as cr
from confoundreg._util import memory
from confoundreg.analysis import many as many_responses
from confoundreg.exceptions import (
    DataError,
    FailedResponseWarning,
    OptionError,
    ReliabilityWarning,
    TooLargeError,
)
from confoundreg.results import many as many_module

TRAITS = ["a", "b", "gaps", "skewed"]


@pytest.fixture(scope="module")
def data():
    sim, rng = cr.datasets.make_confounded(150, 60, 0, rng=1), np.random.default_rng(1)
    table = sim.data.drop(columns="y").set_axis(rng.permutation(150) + 100)
    table["a"] = table.x1 + rng.normal(size=150)
    table["b"] = table.x2 - table.x3 + rng.normal(size=150)
    table["gaps"] = table.x4 + rng.normal(size=150)
    table["skewed"] = table.x5 + rng.exponential(size=150) ** 2 / 4
    # The model's own response lacks rows that the others have.
    table.iloc[:7, table.columns.get_loc("a")] = np.nan
    table.iloc[20:30, table.columns.get_loc("gaps")] = np.nan
    return table.assign(site=np.arange(150) % 50, w=rng.uniform(1, 2, 150))


def model_of(data, response, **options):
    columns = " + ".join(f"x{j}" for j in range(1, 61))
    return cr.ConfoundedOLS.from_formula(f"{response} ~ {columns}", data, **options)


@pytest.fixture(scope="module")
def many(data):
    return model_of(data, "a").fit_many(TRAITS)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ({}, {}),
        ({}, {"screen": True}),
        ({"weights": "w"}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
        ({"controls": "w"}, {"method": "decorrelate", "terms": ["x1", "x4"]}),
    ],
)
def test_each_response_equals_a_separate_fit(data, reading, options):
    many = model_of(data, "a", **reading).fit_many(TRAITS, **options)
    long = many.summary_frame()
    for name in TRAITS:
        alone = model_of(data, name, **reading).fit_inference(**options)
        for attribute in ("params", "bse", "tvalues", "pvalues"):
            expected = getattr(alone, attribute)
            np.testing.assert_allclose(getattr(many, attribute)[name], expected, rtol=1e-7)
        assert many[name].summary().as_text() == alone.summary().as_text()
        pd.testing.assert_series_equal(many[name].resid, alone.resid)
        pd.testing.assert_frame_equal(long.loc[name], alone.summary_frame(), check_names=False)


def test_a_table_is_matched_by_index_and_arrays_by_position(data, many):
    model = model_of(data, "a")
    pd.testing.assert_frame_equal(model.fit_many(data[TRAITS].sort_index()).params, many.params)
    np.testing.assert_allclose(model.fit_many(data[TRAITS].to_numpy()).params, many.params)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
def test_responses_that_each_have_their_own_gaps_are_fitted_side_by_side(data):
    responses = data[["b", "a", "gaps"]]
    model = model_of(data, "b")
    threads, serial = (model.fit_many(responses, n_jobs=n_jobs) for n_jobs in (2, 1))
    assert list(threads.params) == list(responses)
    pd.testing.assert_frame_equal(threads.summary_frame(), serial.summary_frame(), rtol=1e-7)


def test_designs_that_were_not_kept_are_built_again(data, many, monkeypatch):
    monkeypatch.setattr(many_responses, "_KEPT_CELLS", 0)
    lean = model_of(data, "a").fit_many(TRAITS)
    np.testing.assert_allclose(lean["gaps"].pvalues, many.pvalues["gaps"], rtol=1e-8)


def test_error_rates_across_each_and_all(many):
    each, pooled = many.multipletests(0.2), many.multipletests(0.2, across="all")
    for name in TRAITS:
        own = many[name].multipletests(0.2)
        assert list(each.reject[name]) == list(own.reject)
        np.testing.assert_allclose(each.pvals_corrected[name], own.pvals_corrected)
    expected = cr.multipletests(many.pvalues.to_numpy().ravel(), 0.2)
    np.testing.assert_allclose(pooled.pvals_corrected.to_numpy().ravel(), expected.pvals_corrected)
    assert ("b", "x3") in pooled.negative
    assert len(pooled.discoveries) == pooled.reject.to_numpy().sum()
    with pytest.raises(OptionError, match="across"):
        many.multipletests(across="both")


def test_the_summary_and_the_sets(many):
    rows = {line.split()[0]: line.split() for line in many.summary().as_text().split("\n")}
    sets = many.discovery_sets()
    for name in TRAITS:
        res = many[name]
        assert int(rows[name][1]) == res.nobs
        assert int(rows[name][4]) == len(res.multipletests().discoveries)
        assert list(sets.lead[sets.response == name]) == list(res.discovery_sets().lead)
    assert "strongest 2 of 4 responses" in many.summary(top=2).as_text()


def test_a_bad_response_is_named_and_loses_nothing(data, many):
    table = data[["b"]].assign(flat=1.0, text="x", empty=np.nan, control=data.w, few=np.nan)
    table.iloc[:3, -1] = [1.0, 2.0, 4.0]
    with pytest.warns(FailedResponseWarning, match="'flat'") as caught:
        some = model_of(data, "a", controls="w").fit_many(table)
    assert len(caught) == 1
    assert list(some.failures.index) == ["flat", "text", "empty", "control", "few"]
    assert list(some) == ["b"]
    assert some.params.notna().all().to_dict() == {name: name == "b" for name in table}
    assert "Not fitted: 5 responses" in some.summary().as_text()
    with pytest.raises(DataError, match="'flat' was not fitted"):
        some["flat"]
    with pytest.raises(KeyError, match="Did you mean 'gaps'"):
        many["gap"]
    with pytest.raises(DataError, match="No response could be fitted"):
        model_of(data, "a").fit_many(table[["flat"]])


def test_a_bad_option_is_an_error_and_a_shared_warning_comes_once(data):
    model = model_of(data, "a")
    for options in ({"n_factor": 2}, {"initial_params": {}}, {"cov_type": "robust"}):
        with pytest.raises(OptionError):
            model.fit_many(TRAITS, **options)
    with pytest.warns(ReliabilityWarning, match="For 'a'.*clusters.*'b', 'gaps'") as caught:
        model.fit_many(TRAITS, cov_type="cluster", cov_kwds={"groups": np.arange(150) % 8})
    assert len(caught) == 1


def test_a_response_is_an_ordinary_result_that_saves(many):
    loaded = pickle.loads(pickle.dumps(many["skewed"]))
    np.testing.assert_allclose(loaded.pvalues, many.pvalues["skewed"], rtol=1e-8)
    assert loaded.model.endog_names == "skewed"


def test_a_progress_bar(data, capsys):
    model_of(data, "a").fit_many(["b", "skewed"], progress=True)
    assert "Batches of responses" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_between_batches(model, monkeypatch):
    started, fit_batch = [], many_responses._fit_batch

    def interrupt(*arguments):
        started.append(1)
        if len(started) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return fit_batch(*arguments)

    monkeypatch.setattr(many_responses, "_fit_batch", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit_many(np.random.default_rng(0).normal(size=(150, 1000)), n_jobs=2)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(started) < 50


def test_only_some_of_very_many_responses_are_reviewed(data, monkeypatch):
    monkeypatch.setattr(many_responses, "MOST_REVIEWED", 2)
    responses = np.random.default_rng(0).normal(size=(150, 5))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(150) % 8}}
    with pytest.warns(ReliabilityWarning, match="For 'y1'.*clusters.*of 'y5'"):
        many = model_of(data, "b").fit_many(responses, **options)
    assert "2 of the responses, evenly spaced" in many.summary().as_text()
    assert any("8 clusters" in note for note in many["y3"].notes)


@pytest.mark.filterwarnings("ignore:.*effects themselves")  # as they are, for these responses
def test_the_tables_control_the_error_rate_that_is_asked_for(data):
    # Effects of every size, so that some lie between the two thresholds.
    noise = np.random.default_rng(0).normal(size=(150, 30))
    responses = np.outer(data.x1, np.linspace(0.1, 0.6, 30)) + noise
    many = model_of(data, "b").fit_many(responses)
    pvalues = many.pvalues.to_numpy().T
    expected = {
        "each": np.array([multipletests(row, method="holm")[1] for row in pvalues]),
        "all": multipletests(pvalues.ravel(), method="holm")[1].reshape(pvalues.shape),
    }
    assert (expected["each"] <= 0.1).sum() > (expected["all"] <= 0.1).sum()
    for across, adjusted in expected.items():
        long = many.summary_frame(across=across, method="holm")
        np.testing.assert_allclose(long.pvalue_adjusted, adjusted.ravel())
        np.testing.assert_array_equal(long.discovery, adjusted.ravel() <= 0.1)
        lines = many.summary(across=across, method="holm").as_text().splitlines()
        counts = [int(line.split()[4]) for line in lines[4:34]]
        np.testing.assert_array_equal(counts, (adjusted <= 0.1).sum(axis=1))


BY_ROW = {
    "groups": lambda values: {"cov_type": "cluster", "cov_kwds": {"groups": values // 3}},
    "time": lambda values: {"cov_type": "HAC", "cov_kwds": {"time": values}},
    "cv": lambda values: {"method": "decorrelate", "cv": values % 3, "terms": ["x1", "x2"]},
}


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize("options", BY_ROW.values(), ids=BY_ROW)
def test_values_for_the_kept_rows_stay_with_those_rows(data, options):
    rows = np.arange(150)
    table = data.assign(
        fewer=data.b.where(data.a.notna() & (rows % 20 != 9)), others=data.b.where(rows < 143)
    )
    model = model_of(table, "a")
    for_kept = options(rows[7:])
    many = model.fit_many(["a", "fewer"], **for_kept)
    for name in many:
        alone = model_of(table, name).fit(**options(rows))
        np.testing.assert_allclose(many.bse[name], alone.bse, rtol=1e-7)
    with pytest.raises(DataError, match=r"143 rows that the model kept.*every row of the data"):
        model.fit_many(["a", "others"], **for_kept)
    with pytest.warns(FailedResponseWarning, match=r"'b'.*143 rows that the model kept"):
        assert list(model.fit_many(["a", "b"], **for_kept)) == ["a"]
    assert len(model.fit_many(["a", "others"], **options(rows))) == 2


def test_repeated_labels_do_not_shift_the_clusters(data):
    table = data.assign(others=data.b.where(np.arange(150) < 143)).set_axis([0] * 150)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": table.site[7:]}}
    with pytest.raises(DataError, match="143 rows that the model kept"):
        model_of(table, "a").fit_many(["a", "others"], **options)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize(
    ("side", "lacking", "moved"),
    [
        ("g", "p", {"g[T.r]": "g against q", "g[T.s]": "g against q"}),
        ("g", "r", {}),
        ("0 + g", "p", {}),
        ("C(g, Treatment('s'))", "p", {}),
        ("C(g, Sum)", "r", {f"C(g, Sum)[S.{v}]": "C(g, Sum) among p, q, s" for v in "pq"}),
        ("w + w:g", "p", dict.fromkeys(["w", "w:g[T.r]", "w:g[T.s]"], "g against q")),
    ],
)
def test_a_row_of_the_tables_has_one_reference_level(data, side, lacking, moved):
    table = data.assign(g=np.resize(list("pqrs"), 150))
    table["part"] = table.b.where(table.g != lacking)
    model = cr.ConfoundedOLS.from_formula(f"b ~ {side} + x2 + x3", table)
    many = model.fit_many(["part", "b"])
    pd.testing.assert_series_equal(
        many.params.b.dropna(), many["b"].params, check_names=False, check_like=True
    )
    own = many["part"].params.rename({name: f"{name} ({why})" for name, why in moved.items()})
    assert many.params.part.dropna().to_dict() == pytest.approx(own.to_dict())
    assert list(many.summary_frame().loc["part"].index) == list(own.index)
    assert ("The rows of 'part' have other levels" in many.summary().as_text()) == bool(moved)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize("screen", [False, True])
def test_the_memory_asked_for_is_the_memory_used(monkeypatch, screen):
    rng = np.random.default_rng(0)
    responses = rng.exponential(size=(60, 50))  # Skewed errors have tables of their tails.
    model = cr.ConfoundedOLS(responses[:, 0], rng.normal(size=(60, 1200)))
    monkeypatch.setattr(many_responses, "MOST_REVIEWED", 2)

    def fit(count):
        return model.fit_many(responses[:, :count], screen=screen, n_jobs=1)

    fit(4).summary_frame()  # Imports and compiling come first.
    asked = []
    for module in (many_responses, many_module):
        monkeypatch.setattr(module, "require_memory", lambda count, *_: asked.append(8 * count))

    def measure(job):
        asked.clear()
        tracemalloc.start()
        result = job()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return result, pd.Series({"asked": asked[0], "kept": kept, "peak": peak})

    _, for_two = measure(lambda: fit(2))
    many, for_all = measure(lambda: fit(50))  # Enough that one response's work is no peak.
    added = for_all - for_two  # This leaves out the design, which has a check of its own.
    assert 0.8 < added.kept / added.asked < 1.2
    for table in (many.multipletests, many.summary_frame):
        _, used = measure(table)
        assert 0.8 < used.peak / used.asked < 1.1


def test_too_many_responses_are_refused_before_any_work(monkeypatch):
    rng = np.random.default_rng(0)
    responses = rng.normal(size=(40, 2000))
    model = cr.ConfoundedOLS(responses[:, 0], rng.normal(size=(40, 5000)))
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**28)
    monkeypatch.setattr(many_responses, "prepare_data", None)
    for screen in (False, True):
        with pytest.raises(TooLargeError, match=r"2,000 responses on 5,000 predictors.*several"):
            model.fit_many(responses, screen=screen)
