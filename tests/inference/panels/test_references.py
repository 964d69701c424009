"""One predictor and no factors, against the figures that save_references.py froze."""

import json
from pathlib import Path

import pytest

import confoundreg as cr
from tests.inference.panels.public import CASES, LAGS, load

FROZEN = json.loads(Path(__file__).with_name("references.json").read_text())["cases"]
OURS = {
    "plain": ("nonrobust", {}),
    "HC1": ("HC1", {}),
    "cluster": ("cluster", {"groups": "unit"}),
    "two-way": ("cluster", {"groups": ["unit", "year"]}),
    "hac-panel": ("hac-panel", {"groups": "unit", "time": "visit", "maxlags": LAGS}),
    "hac-groupsum": ("hac-groupsum", {"time": "year", "maxlags": LAGS}),
}
pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning")


def fit(case, **more):
    if case.panel.startswith("wages"):
        pytest.importorskip("linearmodels")
    # Within a unit pyfixest closes up the gaps in time, so we number the periods as it does.
    data = load(case.panel).assign(visit=lambda data: data.groupby("unit").year.rank())
    model = cr.ConfoundedOLS.from_formula(
        "y ~ x",
        data.sample(frac=1, random_state=0),
        controls=" + ".join(f"C({name})" for name in case.effects) or None,
        weights="w" if case.weighted else None,
    )
    cov_type, kwds = OURS[case.errors]
    res = model.fit(n_factors=0, cov_type=cov_type, cov_kwds=kwds | more)
    return res.params["x"], res.bse["x"]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_defaults_agree_with_pyfixest(case):
    coef, error = fit(case)
    expected = FROZEN[str(case)]["pyfixest"]
    assert coef == pytest.approx(expected["coef"], rel=1e-7)
    if case.effects and case.errors.startswith("hac"):
        # No convention of pyfixest's matches: it counts each level in full, whatever the lags.
        assert expected["raw"] < error < expected["corrected"] * 1.02
    else:
        assert error == pytest.approx(expected["corrected"], rel=0.02)


@pytest.mark.parametrize("case", [case for case in CASES if OURS[case.errors][1]], ids=str)
def test_uncorrected_errors_agree_with_both_libraries(case):
    coef, error = fit(case, use_correction=False)
    for expected in FROZEN[str(case)].values():
        assert coef == pytest.approx(expected["coef"], rel=1e-7)
        assert error == pytest.approx(expected["raw"], rel=0.02)
