import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr
from confoundreg import storage
from confoundreg.debias.methods import METHODS
from confoundreg.exceptions import DataError

SAVED = Path(__file__).parent / "saved"
FORMULA = "y ~ . - firm + center(np.exp(x1 / 9)) + bs(x2, df=4) - x2 + C(arm):x3"


@pytest.fixture(scope="module")
def data(sim):
    days = pd.date_range("2020-01-01", periods=150, tz="Europe/Paris", name="day")
    extra = {"arm": ["a", "b", "c"] * 50, "site": list("vwxyz") * 30, "firm": np.arange(150) // 3}
    return sim.data.assign(**extra).set_axis(days)


def fit(data, **options):
    return cr.ConfoundedOLS.from_formula(FORMULA, data, controls="C(site) + x4").fit(**options)


@pytest.mark.parametrize("method", METHODS)
def test_everything_survives_a_round_trip(data, method, tmp_path):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}} if method == "adjusted" else {}
    res = fit(data, method=method, terms=["x5", "x6", "x7"], **robust)
    res.save(tmp_path / "fit.pickle")
    other = data.y + data.x9
    for loaded in (cr.load(tmp_path / "fit.pickle"), pickle.loads(pickle.dumps(res))):
        assert type(loaded) is type(res)
        assert loaded.summary().as_text() == res.summary().as_text()
        pd.testing.assert_series_equal(loaded.resid, res.resid)
        pd.testing.assert_frame_equal(loaded.factors, res.factors)
        pd.testing.assert_frame_equal(loaded.cov_params(), res.cov_params())
        pd.testing.assert_series_equal(loaded.refit(other).tvalues, res.refit(other).tvalues)
    pd.testing.assert_series_equal(copy.deepcopy(res).params, res.params)


@pytest.mark.parametrize("remove", [False, True])
def test_a_new_process_predicts_and_summarises(data, tmp_path, remove):
    res, new = fit(data), data[data.arm != "a"][:9]
    expected = res.predict(new)
    res.save(tmp_path / "fit.pickle", remove_data=remove)
    new.to_csv(tmp_path / "new.csv", index=False)
    code = (
        "import pickle, pandas as pd; res = pickle.load(open('fit.pickle', 'rb'));"
        "print(res.predict(pd.read_csv('new.csv')).tolist()); print(res.summary())"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    np.testing.assert_allclose(json.loads(output.splitlines()[0]), expected)
    assert "adjusted" in output


def test_remove_data_really_removes_it():
    sizes = []
    for n in (300, 6000):
        data = cr.datasets.make_confounded(n, 60, 3, 2, rng=0).data.assign(g=np.arange(n) % 50)
        model = cr.ConfoundedOLS.from_formula("y ~ . - g", data)
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
        before = res.summary().as_text(), res.predict(data[:3]), res.t_test("x1").pvalue
        res.remove_data()
        sizes.append(len(pickle.dumps(res)))
    # The notes differ by some words, and a single byte for each row would add 5,700.
    assert sizes[1] < sizes[0] + 500 < 20_000
    assert (res.summary().as_text(), res.t_test("x1").pvalue) == before[::2]
    pd.testing.assert_series_equal(res.predict(data[:3]), before[1])
    assert res.resid is res.factors is res.model.exog is res.model.endog is None
    for job in (res.cov_params, res.calibrate, res.fdr_bound, res.predict, res.model.fit):
        with pytest.raises(DataError, match="remove_data"):
            job()
    assert model.fit().nobs == 6000


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    path = tmp_path / "fit.pickle"
    path.write_bytes(b"precious")

    def fail(results, file, protocol):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(pickle, "dump", fail)
    with pytest.raises(OSError, match="disk full"):
        res.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"precious"]


def test_files_that_cannot_be_read(res, monkeypatch):
    whole = pickle.dumps(res)
    for content in (b"", b"y,x1\n1,2\n", whole[:2000], pickle.dumps([1])):
        with pytest.raises(DataError, match=r"not a saved result|not confoundreg results"):
            cr.ConfoundedOLSResults.load(io.BytesIO(content))
    monkeypatch.setattr(storage.migrations, "FORMAT_VERSION", 0)
    with pytest.raises(DataError, match="Upgrade confoundreg"):
        cr.load(io.BytesIO(whole))


def test_the_format_names_no_internal_class_and_nothing_from_pandas(data):
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(fit(data))) if text}
    modules = {text for text in texts if str(text).startswith(("confoundreg", "pandas", "scipy"))}
    assert modules == {"confoundreg.results.fitted", "confoundreg.models.ols"}


def test_version_1_still_opens():
    """The file and its numbers were written together, once. Never write them again."""
    res = cr.load(SAVED / "version1.pickle")
    expected = json.loads((SAVED / "version1.json").read_text())
    table = res.summary_frame().drop(columns="robustness_value")
    np.testing.assert_allclose(table.astype(float), expected["table"])
    np.testing.assert_allclose(res.cov_params(), expected["cov_params"], atol=1e-12)
    np.testing.assert_allclose(res.predict(pd.DataFrame(expected["new"])), expected["predicted"])
    np.testing.assert_allclose(res.resid, expected["resid"])
    assert res.dropped.to_dict() == {"flat": "constant"}
    assert res.resid.index.name == "day"
    assert "cluster" in res.summary().as_text()
    with pytest.warns(cr.exceptions.ConfoundregWarning):
        assert res.refit("y").nobs == res.nobs


def test_a_model_pickled_by_the_first_release_still_fits(root):
    model, params = pickle.loads((root / "tests/storage/saved/model-0.1.0.pickle").read_bytes())
    res = model.fit()
    fresh = cr.ConfoundedOLS(np.array(model.endog), np.array(model.exog)).fit()
    np.testing.assert_allclose(res.params, fresh.params, rtol=1e-8)
    # The default method has been corrected since, so that release's estimates are only close.
    res = model.fit(n_factors=res.factor_choice.eigenvalue_ratio)
    assert (abs(res.params - params) < 0.25 * res.bse).all()
