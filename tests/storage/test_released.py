"""Files saved by earlier releases open whole. tests/released/save_fits.py made them."""

import io
import json
import pickle
import pkgutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import confoundreg as cr
from confoundreg.debias import fit
from confoundreg.debias.glm import steps
from confoundreg.debias.prepared import Prepared
from confoundreg.exceptions import DataError
from tests.released.answers import TOPICS, plain, sets

SAVED = Path(__file__).parent / "saved"
CASES = sorted(f"{path.parent.name}/{path.stem}" for path in SAVED.glob("*/*.pickle"))


@cache
def frozen(case):
    return json.loads((SAVED / f"{case}.json").read_text())


@cache
def load(case, saved_again):
    res = cr.load(SAVED / f"{case}.pickle")
    if not saved_again:
        return res
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    return cr.load(file)


def assert_same(found, expected, where, rtol):
    if isinstance(expected, dict):
        # A later release may add entries, such as a new setting in cov_kwds.
        for key, value in expected.items():
            assert_same(found[key], value, f"{where}.{key}", rtol)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for k, value in enumerate(expected):
            assert_same(found[k], value, f"{where}[{k}]", rtol)
    elif isinstance(expected, float):
        # Small p-values must keep their digits; other numbers near 0 are rounding error.
        floor = 0 if "pval" in where else 1e-11
        if any(part in where for part in ("conf_int", "ci_", "table", "robustness")):
            floor = 1e-7  # scipy 1.11 gives the t quantiles to about eight digits
        if found != expected:
            assert found == pytest.approx(expected, rel=rtol, abs=floor, nan_ok=True), where
    else:
        assert found == expected, where


def test_every_method_and_covariance_type_is_covered():
    settings = [frozen(case)["answers"]["settings"] for case in CASES]
    methods = {"adjusted", "decorrelate", "decorrelate_trim", "doubly_debiased", "standard"}
    types = {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC", "hac-panel", "hac-groupsum"}
    assert {entry["method"] for entry in settings} >= methods
    assert {entry["cov_type"] for entry in settings} >= types


def _but_for_few_events(record, few_events=None, **changes):
    return replace(record, **changes)


@pytest.mark.parametrize("saved_again", [False, True], ids=["loaded", "saved_again"])
@pytest.mark.parametrize("topic", TOPICS)
@pytest.mark.parametrize("case", CASES)
def test_the_answers_are_those_of_the_release(case, topic, saved_again, monkeypatch):
    if case < "0.3":
        # A refit gets today's scores and t tails. Without those, it gives the release's numbers.
        monkeypatch.setattr(fit, "SMALL_SAMPLE", 50)
        monkeypatch.setattr(Prepared, "renewed", lambda self: self)
    if case < "0.4":
        # A refit with few events no longer gets exact scores.
        monkeypatch.setattr(steps, "replace", _but_for_few_events)
    found = plain(TOPICS[topic](load(case, saved_again), frozen(case)["inputs"]))
    if topic == "refit" and case == "0.1.0/cluster_nested":
        # A refit is a new fit, and no longer counts the levels that are nested in the clusters.
        res, released = load(case, saved_again), frozen(case)["answers"][topic]
        free = res.df_resid + res.df_model
        shrink = np.sqrt(free / (free + res.cov_kwds["n_groups"] - 1))
        assert_same(found["params"], released["params"], topic, 1e-5)
        assert_same(found["bse"], plain(shrink * np.array(released["bse"])), topic, 1e-5)
        return
    if topic == "refit" and found and case < "0.3":
        # A new fit widens no twin's p-value.
        for term in np.flatnonzero(load(case, saved_again)._record.estimates.widening > 1):
            found["pvalues"][term] = frozen(case)["answers"][topic]["pvalues"][term]
    # A refit solves a lasso, so it repeats only to the solver's tolerance.
    rtol = 1e-5 if topic == "refit" else 1e-8
    assert_same(found, frozen(case)["answers"][topic], topic, rtol)


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
def test_a_refit_gets_todays_residuals_and_another_covariance_keeps_the_saved_ones():
    res = load("0.2.0/skewed_twins", False)
    np.testing.assert_allclose(res.get_robustcov_results("HC1").params, res.params, rtol=1e-8)
    overlaps = []
    for each in (res, res.refit("y")):
        scores = each._fit.nodewise
        overlaps.append(scores.vectors(np.array([0]))[0] @ scores.columns.take(np.array([1]))[0])
    assert overlaps[0] > 0.1
    assert overlaps[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("case", [case for case in CASES if "sets" in frozen(case)["answers"]])
def test_the_sets_are_those_of_the_release(case):
    assert_same(plain(sets(load(case, False))), frozen(case)["answers"]["sets"], "sets", 1e-8)


@pytest.mark.parametrize("saved_again", [False, True], ids=["loaded", "saved_again"])
@pytest.mark.parametrize("case", CASES)
def test_summaries_and_joint_inference_run(case, saved_again):
    res, inputs = load(case, saved_again), frozen(case)["inputs"]
    assert res.method in res.summary().as_text()
    if not inputs["has_data"]:
        with pytest.raises(DataError, match="remove_data"):
            res.cov_params()
        return
    tested = inputs["tested"]
    single = np.asarray(res.conf_int())[tested]
    joint = np.asarray(res.conf_int(simultaneous=True, reps=500))[tested]
    assert (joint[:, 0] < single[:, 0]).all()
    assert (joint[:, 1] > single[:, 1]).all()
    adjusted = np.asarray(res.multipletests(0.1, "maxT", reps=500).pvals_corrected)[tested]
    pvalues = np.asarray(res.pvalues)[tested]
    assert (adjusted >= pvalues).all()
    # The smallest pays for the whole family. Later ones may pay less, as in Holm's rule.
    assert adjusted.min() > 2 * pvalues.min() or pvalues.min() >= 0.2
    # It rejects those whose joint interval leaves out 0, and those that Holm's rule rejects.
    holm = np.asarray(res.multipletests(0.05, "holm").reject)[tested]
    np.testing.assert_array_equal(adjusted <= 0.05, (joint[:, 0] > 0) | (joint[:, 1] < 0) | holm)


def unpickle(kind, release):
    if release >= "0.3":
        # Unlike saved results, these hold pandas' own objects, which an older pandas cannot read.
        pytest.importorskip("pandas", "3.0")
        pytest.importorskip("pyarrow")
    return pickle.loads((SAVED / f"{kind}-{release}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "0.4.0"])
def test_other_objects_that_a_release_pickled_still_open(release):
    objects, shown, paper = unpickle("objects", release)
    assert {name: repr(objects[name]) for name in shown} == shown
    np.testing.assert_allclose(objects["model"].fit_inference("decorrelate").params, paper, 1e-6)


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_many_responses_and_marginal_effects_that_a_release_pickled_still_open(release):
    many, effects, answers = unpickle("many", release)
    many = pickle.loads(pickle.dumps(many))
    for found, released in zip(
        (many.pvalues, many["second"].bse, effects.conf_int()), answers, strict=True
    ):
        np.testing.assert_allclose(found, released, rtol=1e-6)
    assert "second" in str(many.summary())
    assert ("x3",) in list(many.discovery_sets().members)


def test_the_paths_of_earlier_releases_import():
    assert pkgutil.resolve_name("confoundreg.discrete:ConfoundedLogit") is cr.ConfoundedLogit
    assert pkgutil.resolve_name("confoundreg.multitest:multipletests") is cr.multipletests
    assert cr.model.ConfoundedOLS is cr.ConfoundedOLS
    assert not hasattr(cr.model, "ConfoundedProbit")
