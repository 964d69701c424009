import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """Forty complete rows: a response, three numbers and a three-level text column."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 4)), columns=["y", "a", "b", "c"])
    return data.assign(g=rng.permutation(np.resize(["lo", "mid", "top"], 40)))
