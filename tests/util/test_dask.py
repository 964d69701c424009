"""A real Dask cluster, on loopback."""

import os
import pickle

import joblib
import numpy as np
import pytest

import confoundreg as cr
from confoundreg.analysis import many as many_responses
from confoundreg.debias.nodewise import lassos
from confoundreg.deconfound import spectrum
from confoundreg.linalg import compact, standardized


def record_blocks(monkeypatch, folder, fatal=False):
    """Make each block note its process and its copy of the design; one may kill its worker."""
    original = lassos._fit_block

    def fit_block(solver, nodes, penalties, start, floor, columns):
        (folder / f"{os.getpid()}-{id(columns)}").touch()
        if fatal and 40 in nodes and not (folder / "died").exists():
            (folder / "died").touch()
            os._exit(1)
        return original(solver, nodes, penalties, start, floor, columns)

    monkeypatch.setattr(lassos, "_fit_block", fit_block)


def test_the_design_reaches_each_worker_once(client, model, monkeypatch, tmp_path):
    expected = model.fit_inference("decorrelate")
    record_blocks(monkeypatch, tmp_path)
    with joblib.parallel_config(backend="dask"):
        res = model.fit_inference("decorrelate")
    np.testing.assert_allclose(res.tvalues, expected.tvalues, atol=1e-8)
    processes = [int(path.name.split("-")[0]) for path in tmp_path.iterdir()]
    assert sorted(processes) == sorted(set(processes))
    assert set(processes) <= set(client.run(os.getpid).values())
    assert processes


def test_other_jobs_run_there_too(client, model, res):
    doubly = {"method": "doubly_debiased", "terms": ["x1", "x2", "x3"]}
    expected = model.fit(**doubly).tvalues, res.calibrate(reps=6).fdr
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_allclose(model.fit(**doubly).tvalues, expected[0], atol=1e-8)
        assert res.calibrate(reps=6).fdr == expected[1]


def test_batches_of_responses_run_on_the_workers(client, model, sim, monkeypatch, tmp_path):
    responses = np.column_stack([sim.new_response(rng=seed)[0] for seed in range(8)])
    expected, fit_batch = model.fit_many(responses), many_responses._fit_batch

    def noting(*arguments):
        (tmp_path / str(os.getpid())).touch()
        return fit_batch(*arguments)

    monkeypatch.setattr(many_responses, "_fit_batch", noting)
    with joblib.parallel_config(backend="dask"):
        many = model.fit_many(responses)
    np.testing.assert_allclose(many.pvalues, expected.pvalues, rtol=1e-6)
    np.testing.assert_allclose(many["y3"].params, expected.params["y3"], atol=1e-8)
    processes = {int(path.name) for path in tmp_path.iterdir()}
    assert processes
    assert processes <= set(client.run(os.getpid).values())


def test_one_job_runs_here(client, model, res):
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_allclose(model.fit(n_jobs=1).tvalues, res.tvalues, atol=1e-8)


def test_a_worker_lost_in_mid_fit(client, monkeypatch, tmp_path):
    data = cr.datasets.make_confounded(60, 2200, 3, 2, rng=0).data
    model = cr.ConfoundedOLS.from_formula("y ~ .", data)
    expected = model.fit_inference()
    record_blocks(monkeypatch, tmp_path, fatal=True)
    with joblib.parallel_config(backend="dask"):
        res = model.fit_inference()
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(res.tvalues, expected.tvalues, atol=1e-8)


def test_workers_read_a_bed_file_themselves_and_one_is_lost(client, monkeypatch, tmp_path):
    bed_reader = pytest.importorskip("bed_reader")
    monkeypatch.setattr(compact, "DENSE_CELLS", 0)
    monkeypatch.setattr(standardized, "_PACKED_MARKERS", 250)
    monkeypatch.setattr(spectrum, "_ROWS_PER_VECTOR", 12)
    rng = np.random.default_rng(0)
    population = np.arange(520) % 3
    x = rng.binomial(2, rng.uniform(0.2, 0.8, (3, 3000))[population]).astype(np.int8)
    bed_reader.to_bed(tmp_path / "g.bed", x)
    y = 3 * x[:, 0] + population + rng.standard_normal(520)
    model = cr.ConfoundedOLS(y, tmp_path / "g.bed")
    expected = model.fit(screen=True)

    def row_products(part, used, vectors):
        assert len(pickle.dumps(part)) < part.shape[0] * part.shape[1] / 4
        (tmp_path / f"worker-{os.getpid()}").touch()
        if part.raw.column_in_part[0] == 0 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return standardized._row_products(part, used, vectors)

    monkeypatch.setattr(standardized, "_row_products", row_products)
    with joblib.parallel_config(backend="dask"):
        res = model.fit(screen=True)
    assert (tmp_path / "died").exists()
    assert len(list(tmp_path.glob("worker-*"))) > 1
    assert not (tmp_path / f"worker-{os.getpid()}").exists()
    np.testing.assert_allclose(res.tvalues, expected.tvalues, atol=1e-8)
