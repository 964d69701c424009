"""The paper's four methods against the authors' R output."""

import numpy as np
import pandas as pd
import pytest

import confoundreg as cr

SIMULATED = ["identity_120x160", "er_150x200", "band_200x120"]
CASES = [
    *((f"hiv_{drug}", "decorrelate") for drug in ("3TC", "TDF", "EFV")),
    *(
        (case, method)
        for case in SIMULATED
        for method in ("decorrelate", "decorrelate_trim", "standard", "doubly_debiased")
    ),
]


@pytest.mark.parametrize(("case", "method"), CASES)
def test_matches_r(shared, case, method):
    folder, options = shared / "reference", {}
    if case.startswith("hiv"):
        data = cr.datasets.load_hiv(case[4:], shared / "data/hiv").data
        data, options = data / data.std(), {"n_factors": 1}
    else:
        data = pd.read_csv(folder / f"{case}.csv.gz")
    res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit_inference(method, **options)

    expected = pd.read_csv(folder / f"{case}.expected.csv").query("method == @method")
    assert list(res.params.index) == list(expected.term)
    errors = np.abs(res.tvalues.to_numpy() - expected.z.to_numpy())
    if method == "doubly_debiased":
        assert np.mean(errors <= 0.05) >= 0.98
    else:
        assert errors.max() <= (0.05 if method == "standard" else 0.01)
    np.testing.assert_allclose(res.initial_params, expected.initial, atol=2e-3)

    fit = pd.read_csv(folder / "fits.csv").set_index(["case", "method"]).loc[case, method]
    assert (res.nobs, len(res.params)) == (fit.n, fit.p)
    assert res.n_factors == np.nan_to_num(fit.n_factors)
    assert np.sqrt(res.scale) == pytest.approx(fit.sigma, rel=1e-3)
    assert res.initial_penalty == pytest.approx(fit.initial_penalty, rel=1e-6)
    assert res.initial_constant == pytest.approx(fit.c_initial)
    assert res.nodewise_constant == (None if np.isnan(fit.c_nodewise) else fit.c_nodewise)
