"""Threads, processes, clusters and awkward machines."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import confoundreg as cr
from confoundreg._util import parallel
from confoundreg.debias.nodewise import lassos


def wide_fit(**options):
    data = cr.datasets.make_confounded(60, 2200, 3, 2, rng=0).data
    return cr.ConfoundedOLS.from_formula("y ~ .", data).fit(**options).tvalues.to_numpy()


@pytest.fixture(scope="module")
def expected():
    return wide_fit(n_jobs=1)


def test_several_threads_at_once_leave_blas_as_it_was(expected):
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = [library["num_threads"] for library in threadpool_info()]
        for values in pool.map(lambda _: wide_fit(n_jobs=2), range(3)):
            np.testing.assert_allclose(values, expected, atol=1e-8)
        assert [library["num_threads"] for library in threadpool_info()] == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_fork(expected):
    wide_fit(n_jobs=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        values = pool.apply_async(wide_fit, kwds={"n_jobs": 2}).get(120)
    np.testing.assert_allclose(values, expected, atol=1e-8)


def test_worker_processes(expected):
    with joblib.parallel_config(backend="loky", n_jobs=2):
        np.testing.assert_allclose(wide_fit(), expected, atol=1e-8)


def test_no_square_array_on_the_long_side():
    for n, p in ((50, 6000), (6000, 50)):
        model = cr.ConfoundedOLS.from_formula(
            "y ~ .", cr.datasets.make_confounded(n, p, 3, rng=0).data
        )
        tracemalloc.start()
        res = model.fit_inference(cov_type="HC1", n_jobs=2)
        res.wald_test(["x1", "x2"]), res.t_test("x1 = x3"), res.multipletests(0.1, "maxT", reps=99)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 6000**2 * 4


def test_progress_bars(capsys):
    wide_fit(progress=True, n_jobs=2)
    assert "Node-wise lassos" in capsys.readouterr().err
    wide_fit(n_jobs=2)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_fit_between_blocks(monkeypatch):
    started, fit_block = [], lassos._fit_block

    def interrupt(*arguments):
        started.append(1)
        if len(started) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return fit_block(*arguments)

    monkeypatch.setattr(lassos, "_fit_block", interrupt)
    monkeypatch.setattr(parallel.Workers, "split", lambda _, items, *a, **k: np.split(items, 2200))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            wide_fit(n_jobs=2)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(started) < 2200


def test_a_read_only_install_with_no_home(root, tmp_path, res):
    # Files in place of folders block every cache location, even for root.
    package = tmp_path / "confoundreg"
    shutil.copytree(root / "confoundreg", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(package / "py.typed" / "home")
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    code = (
        "import confoundreg as cr; data = cr.datasets.make_confounded(150, 80, 6, 2, rng=1).data;"
        "print(cr.__file__, cr.ConfoundedOLS.from_formula('y ~ .', data).fit().scale, sep='\\n')"
    )
    env |= {"HOME": blocked, "XDG_CACHE_HOME": blocked}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, text=True)
    where, scale = output.splitlines()
    assert where.startswith(str(package))
    assert float(scale) == pytest.approx(res.scale)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupted_pass_starts_no_more_parts(threads):
    started = []

    def job(_):
        started.append(1)
        time.sleep(0.005)
        if len(started) >= 3:
            raise KeyboardInterrupt

    with threadpool_limits(threads, "blas"), pytest.raises(KeyboardInterrupt):
        list(parallel.one_pass([job] * 1000, None, portable=False))
    assert len(started) < 500
