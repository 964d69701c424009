"""The paper's four methods against the authors' R output."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr

INCLUDED = "identity_120x160"  # the others are in the shared folder
SIMULATED = [INCLUDED, "er_150x200", "band_200x120"]
CASES = [
    *((f"hiv_{drug}", "decorrelate") for drug in ("3TC", "TDF", "EFV")),
    *(
        (case, method)
        for case in SIMULATED
        for method in ("decorrelate", "decorrelate_trim", "standard", "doubly_debiased")
    ),
]


@pytest.mark.parametrize(("case", "method"), CASES)
def test_matches_r(request, case, method):
    folder, options = Path(__file__).with_name("reference"), {}
    if case != INCLUDED:
        folder = request.getfixturevalue("shared") / "reference"
    if case.startswith("hiv"):
        data = cr.datasets.load_hiv(case[4:], folder.parent / "data/hiv").data
        data, options = data / data.std(), {"n_factors": 1}
    else:
        data = pd.read_csv(folder / f"{case}.csv.gz")
    res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit_inference(method, **options)

    expected = pd.read_csv(folder / f"{case}.expected.csv").query("method == @method")
    assert list(res.params.index) == list(expected.term)
    # The agreement that docs/paper.md states.
    tolerance = 0.002 if method == "standard" else 0.0001
    np.testing.assert_allclose(res.tvalues, expected.z, rtol=0, atol=tolerance)
    np.testing.assert_array_less(abs(res.params - expected.coef.to_numpy()), tolerance * res.bse)
    np.testing.assert_allclose(res.initial_params, expected.initial, rtol=0, atol=tolerance / 10)

    fit = pd.read_csv(folder / "fits.csv").set_index(["case", "method"]).loc[case, method]
    assert (res.nobs, len(res.params)) == (fit.n, fit.p)
    assert res.n_factors == np.nan_to_num(fit.n_factors)
    assert np.sqrt(res.scale) == pytest.approx(fit.sigma, rel=tolerance / 10)
    assert res.initial_penalty == pytest.approx(fit.initial_penalty, rel=1e-6)
    assert res.initial_constant == pytest.approx(fit.c_initial)
    assert res.nodewise_constant == (None if np.isnan(fit.c_nodewise) else fit.c_nodewise)
