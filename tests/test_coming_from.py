"""Whatever the table of equivalents says to type here runs."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr

PAGE = Path(__file__).parents[1] / "docs/coming-from.md"
ROWS = [line for line in PAGE.read_text("utf-8").splitlines() if line.startswith("|")]
TYPED = [code for row in ROWS for code in re.findall("`(.*?)`", row.rsplit(" | ", 1)[1])]


@pytest.fixture(scope="module")
def names():
    sim = cr.datasets.make_confounded(n=400, p=60, n_signals=3, n_factors=2, rng=0)
    firm, year = np.divmod(np.arange(400), 20)
    data = sim.data.assign(firm=firm, year=year)
    model = cr.ConfoundedOLS.from_formula("y ~ .", data, controls="C(firm) + C(year)")
    return {
        "cr": cr,
        "data": data,
        "y": data["y"],
        "X": sim.data.drop(columns="y"),
        "cases": data["y"] > 0,
        "counts": data["y"].abs().round(),
        "w": 1 + year,
        "covariates": data[["year"]],
        "batch": data["firm"],
        "traits": pd.DataFrame({"a": data["y"], "b": sim.new_response(rng=1)[0]}),
        "model": model,
        "res": model.fit(),
    }


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
@pytest.mark.parametrize("code", TYPED)
def test_an_entry_runs(names, code):
    assert eval(code, dict(names)) is not None
