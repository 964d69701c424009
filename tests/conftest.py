import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import confoundreg as cr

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
