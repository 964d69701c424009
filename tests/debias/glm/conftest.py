import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import confoundreg as cr


@pytest.fixture(scope="session")
def confounded():
    """Sixty confounded columns, of which x1 and x2 have effects, with a case and a count."""
    rng = np.random.default_rng(0)
    own = rng.standard_normal((400, 60))
    hidden = rng.standard_normal((400, 2))
    x = pd.DataFrame(own + hidden @ rng.uniform(-2, 2, (2, 60))).rename(
        columns=lambda j: f"x{j + 1}"
    )
    eta = own[:, 0] - own[:, 1] + 0.5 * hidden.sum(axis=1)
    case = pd.Series(rng.random(400) < expit(eta), name="case").astype(float)
    return x, case, pd.Series(rng.poisson(np.exp(0.4 * eta)), name="count").astype(float)


@pytest.fixture(scope="session", params=["logit", "poisson"])
def fitted(request, confounded):
    x, case, count = confounded
    if request.param == "logit":
        return cr.ConfoundedLogit(case, x).fit(n_factors="weights")
    return cr.ConfoundedPoisson(count, x).fit(n_factors="weights")


@pytest.fixture
def tall():
    """Six hundred rows of a survey, with a case and an overdispersed count."""
    rng = np.random.default_rng(1)
    n = 600
    data = pd.DataFrame({"age": rng.uniform(20, 65, n), "a": rng.standard_normal(n)})
    data["b"] = rng.standard_normal(n)
    data["sex"] = rng.choice(["f", "m"], n)
    data["site"] = rng.integers(20, size=n)
    data["year"] = rng.integers(5, size=n)
    data["time"] = rng.uniform(0.5, 2, n)
    eta = 0.5 * data["a"] - ((data["age"] - 45) / 20) ** 2 + 0.4 * (data["sex"] == "m")
    eta += 0.5 * np.sin(data["site"])
    data["case"] = (rng.random(n) < expit(eta)).astype(int)
    data["visits"] = rng.poisson(data["time"] * np.exp(eta + 0.5) * rng.gamma(2, 0.5, n))
    return data
