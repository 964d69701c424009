import io
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import confoundreg as cr
from confoundreg.data.inputs import tables
from confoundreg.linalg import compact

ROOT = Path(__file__).parents[1]

os.environ.setdefault("MPLBACKEND", "Agg")
# Processes that the tests start must import this checkout too.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
if "PYTEST_XDIST_WORKER" in os.environ:
    # The test processes already fill the cores, and idle BLAS threads spin.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1, "blas")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    for folder in (os.environ.get("CONFOUNDREG_SHARED"), ROOT.parent / "shared"):
        if folder and Path(folder, "reference").is_dir():
            return Path(folder).resolve()
    pytest.skip("the reference files are in neither $CONFOUNDREG_SHARED nor ../shared")


@pytest.fixture(scope="session")
def sim():
    return cr.datasets.make_confounded(n=150, p=80, n_signals=6, n_factors=2, rng=1)


@pytest.fixture(scope="session")
def model(sim):
    return cr.ConfoundedOLS.from_formula("y ~ .", sim.data)


@pytest.fixture(scope="session")
def res(model):
    return model.fit_inference()


@pytest.fixture
def frame():
    """Forty complete rows: a response, three numbers and a three-level text column."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 4)), columns=["y", "a", "b", "c"])
    return data.assign(g=rng.permutation(np.resize(["lo", "mid", "top"], 40)))


@pytest.fixture
def small_limits(monkeypatch):
    """Treat data of over a hundred cells as large, and read them in several blocks."""
    monkeypatch.setattr(compact, "DENSE_CELLS", 100)
    monkeypatch.setattr(compact, "_BLOCK_CELLS", 400)
    monkeypatch.setattr(tables, "COPIED_CELLS", 100)


@pytest.fixture
def through_numpy():
    """Pickle a state, and load it with nothing but numpy and the standard library at hand."""

    class Restricted(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.partition(".")[0] in ("numpy", "datetime", "builtins"), (module, name)
            return super().find_class(module, name)

    def copy(state):
        saved = pickle.dumps(state)
        assert b"pandas" not in saved
        return Restricted(io.BytesIO(saved)).load()

    return copy
