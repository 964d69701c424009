"""What a loaded result answers, as plain values that JSON can hold."""

import warnings

import numpy as np
import pandas as pd

from confoundreg.exceptions import ConfoundregWarning

ESTIMATES = ("params", "bse", "tvalues", "pvalues", "df_resid_inference", "initial_params")
SETTINGS = (
    *("method", "cov_type", "cov_kwds", "use_t", "nobs", "df_model", "df_resid", "scale"),
    *("n_factors", "initial_penalty", "initial_constant", "nodewise_constant", "notes"),
)
MODEL = ("endog_names", "exog_names", "control_names", "formula", "n_missing")
FACTOR_CHOICE = ("count", "rule", "eigenvalue_ratio", "bai_ng", "gap", "decisive")
COLUMNS = ["coef", "std_err", "z", "pvalue", "ci_lower", "ci_upper", "pvalue_adjusted"]


def plain(value):
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}")
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    return value


def attributes(owner, names):
    """Each model has only some. One that a release had, and has lost, fails the comparison."""
    return {name: getattr(owner, name) for name in names if hasattr(owner, name)}


def labels(values):
    if not isinstance(values, pd.Series):
        return None
    levels = [values.index.get_level_values(k) for k in range(values.index.nlevels)]
    return [
        {
            "index": type(level).__name__,
            "name": level.name,
            "types": sorted({type(label).__name__ for label in level}),
            "labels": [str(label) for label in level],
        }
        for level in levels
    ]


def as_given(rows):
    if rows is None:
        return None
    return pd.DataFrame(rows) if isinstance(rows, dict) else np.array(rows)


def estimates(res, inputs):
    found = attributes(res, (*ESTIMATES, "nodewise_penalty", "singular_values"))
    found["conf_int"] = res.conf_int(0.1)
    found["table"] = res.summary_frame()[COLUMNS]
    found["terms"] = labels(res.params)
    found["dropped"] = res.dropped.to_dict()
    return found


def settings(res, inputs):
    found = attributes(res, SETTINGS) | attributes(res.model, MODEL)
    if res.factor_choice is not None:
        found["factor_choice"] = attributes(res.factor_choice, FACTOR_CHOICE)
    return found


def discoveries(res, inputs):
    methods = ("fdr_guarded", "fdr_threshold", "fdr_bh", "holm")
    return {
        method: attributes(res.multipletests(0.1, method), ("reject", "pvals_corrected"))
        for method in methods
    }


def hypotheses(res, inputs):
    rows = np.eye(len(res.params))[inputs["tested"]]
    parts = ("effect", "sd", "pvalue")
    found = {"single": attributes(res.t_test(rows[0]), parts)}
    if inputs["has_data"]:
        block = np.ix_(inputs["tested"], inputs["tested"])
        found["cov_params"] = np.asarray(res.cov_params())[block]
        found["contrast"] = attributes(res.t_test(rows[0] - 2 * rows[1]), parts)
        for name, use_f in (("default", None), ("f", True), ("chi2", False)):
            test = res.wald_test(rows, use_f=use_f, scalar=True)
            found[name] = attributes(test, ("statistic", "pvalue"))
    return found


def predictions(res, inputs):
    controls = as_given(inputs["new_controls"])
    return {"predict": res.predict(as_given(inputs["new"]), controls=controls)}


def rows(res, inputs):
    resid = "resid" if hasattr(res, "resid") else "resid_response"
    found = attributes(res, (resid, "fittedvalues", "factors", "loadings"))
    return found | {"labels": labels(getattr(res, resid))}


def refit(res, inputs):
    if inputs["response"] is None:
        return {}
    response = np.array(inputs["response"])
    if isinstance(res.fittedvalues, pd.Series):
        # Reversed, so that the saved row labels have to do the matching.
        response = pd.Series(response, res.fittedvalues.index).iloc[::-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConfoundregWarning)
        return attributes(res.refit(response), ("params", "bse", "pvalues"))


def sets(res):
    return res.discovery_sets(0.2).to_dict("list")


TOPICS = {
    topic.__name__: topic
    for topic in (estimates, settings, discoveries, hypotheses, predictions, rows, refit)
}
