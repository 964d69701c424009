"""Write references.json: ``python -m tests.inference.panels.save_references``. It needs pyfixest.

Each case has pyfixest's coefficient, its standard error with no small-sample factor (`raw`), and
the one with the factors that match ours (`corrected`). linearmodels gives a second opinion.
"""

import json
import warnings
from pathlib import Path

import linearmodels
import pyfixest as pf

from tests.inference.panels.public import CASES, LAGS, load

PYFIXEST = {
    "plain": {"vcov": "iid"},
    "HC1": {"vcov": "hetero"},
    "cluster": {"vcov": {"CRV1": "unit"}},
    "two-way": {"vcov": {"CRV1": "unit+year"}},
    "hac-panel": {
        "vcov": "NW",
        "vcov_kwargs": {"lag": LAGS, "time_id": "year", "panel_id": "unit"},
    },
    "hac-groupsum": {
        "vcov": "DK",
        "vcov_kwargs": {"lag": LAGS, "time_id": "year", "panel_id": "unit"},
    },
}
LINEARMODELS = {
    "cluster": {"cov_type": "clustered", "cluster_entity": True},
    "two-way": {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
    "hac-groupsum": {"cov_type": "kernel", "bandwidth": LAGS},
}


def with_pyfixest(case, **conventions):
    formula = "y ~ x" + (f" | {' + '.join(case.effects)}" if case.effects else "")
    fit = pf.feols(
        formula,
        load(case.panel),
        weights="w" if case.weighted else None,
        ssc=pf.ssc(**conventions),
        fixef_rm="singleton",
        fixef_tol=1e-10,
        **PYFIXEST[case.errors],
    )
    return float(fit.coef()["x"]), float(fit.se()["x"])


def with_linearmodels(case):
    data = load(case.panel).set_index(["unit", "year"])
    model = linearmodels.PanelOLS(
        data.y,
        data[["x"]].assign(constant=1.0),
        weights=data.w if case.weighted else None,
        entity_effects="unit" in case.effects,
        time_effects="year" in case.effects,
    )
    options = {"debiased": False, "auto_df": False, "count_effects": False}
    fit = model.fit(**LINEARMODELS[case.errors], **options)
    return {"coef": float(fit.params["x"]), "raw": float(fit.std_errors["x"])}


def figures(case):
    coef, raw = with_pyfixest(case, k_adj=False, G_adj=False)
    by_cluster = case.errors in ("cluster", "two-way", "hac-groupsum")
    corrected = with_pyfixest(case, G_adj=by_cluster, G_df="conventional")[1]
    found = {"pyfixest": {"coef": coef, "raw": raw, "corrected": corrected}}
    if case.errors in LINEARMODELS:
        found["linearmodels"] = with_linearmodels(case)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    versions = {module.__name__: module.__version__ for module in (pf, linearmodels)}
    saved = {"versions": versions, "cases": {str(case): figures(case) for case in CASES}}
    Path(__file__).with_name("references.json").write_text(json.dumps(saved, indent=1) + "\n")
