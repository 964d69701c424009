import io
import pickle

import numpy as np
import pandas as pd
import pytest

from confoundreg import compact
from confoundreg.inputs import tables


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
