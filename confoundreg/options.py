"""From the arguments of ``fit_inference`` to checked `Settings`."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._typing import Floats, Ints
from confoundreg._validation import (
    check_choice,
    check_count,
    check_flag,
    check_fraction,
    check_positive,
    suggest,
)
from confoundreg.estimation.factors import RULES
from confoundreg.estimation.settings import METHODS, CovarianceSpec, Settings
from confoundreg.exceptions import DataError, OptionError
from confoundreg.frames import ModelData, Rows
from confoundreg.lasso import SOLVERS

_COV_KWDS = {
    **dict.fromkeys(["nonrobust", "HC0", "HC1", "HC2", "HC3"], ()),
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "prewhiten", "use_correction", "kernel"),
}
_FOLDS = 10
_RHO = 0.3


def positions(argument: str, wanted: Any, names: list[Hashable]) -> Ints:
    """Find one name, or several, among `names`."""
    where = {str(name): i for i, name in enumerate(names)}
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable) or str(wanted) in where
    found = []
    for name in map(str, [wanted] if single else wanted):
        bare = name[1:-1] if name not in where and name[:1] == name[-1:] == "`" else name
        if bare not in where:
            raise OptionError(f"{argument}: there is no term {name!r}.{suggest(name, where)}")
        found.append(where[bare])
    if not found:
        raise OptionError(f"{argument} is empty. Name at least one term.")
    return np.array(found, np.intp)


def per_column(argument: str, values: Any, names: list[Hashable], absent: float) -> Floats:
    """Read a number for each column, by name or in order. Columns not named get `absent`."""
    places: Any = slice(None)
    if isinstance(values, Mapping | pd.Series):
        keys = list(values.keys())
        values = list(values.values()) if isinstance(values, Mapping) else values
        places = positions(argument, keys, names) if keys else []
        if len(set(places)) < len(keys):
            raise OptionError(f"{argument} names a term more than once.")
    elif np.shape(values) != (len(names),):
        raise OptionError(
            f"{argument} must have one value for each of the {len(names)} predictors, not shape "
            f"{np.shape(values)}."
        )
    full = np.full(len(names), absent)
    try:
        full[places] = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{argument} must be numbers: {error}") from None
    return full


def check_coefficients(argument: str, values: Any, names: list[Hashable]) -> Floats:
    """Read a finite coefficient for each column, with 0 for those not named."""
    params = per_column(argument, values, names, 0.0)
    for j in np.flatnonzero(~np.isfinite(params))[:1]:
        raise OptionError(f"{argument} must be finite, but is {params[j]} for {names[j]!r}.")
    return params


def _covariance(cov_type: Any, cov_kwds: Any, rows: Rows, n: int) -> CovarianceSpec:
    spellings = {kind.lower(): kind for kind in _COV_KWDS}  # statsmodels ignores case too
    kind = check_choice("cov_type", spellings.get(str(cov_type).lower(), cov_type), _COV_KWDS)
    kwds = {} if cov_kwds is None else cov_kwds
    if not isinstance(kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(kwds).__name__}.")
    allowed = _COV_KWDS[kind]
    for key in kwds:
        if key not in allowed:
            takes = ", ".join(map(repr, allowed)) or "none"
            raise OptionError(f"cov_type={kind!r} cannot use cov_kwds[{key!r}]. It takes {takes}.")
    if allowed and kwds.get(allowed[0]) is None:
        raise OptionError(f"cov_type={kind!r} needs cov_kwds={{{allowed[0]!r}: ...}}.")
    correct = check_flag("use_correction", kwds.get("use_correction", True))
    if kind == "cluster":
        spec = CovarianceSpec(kind, rows.labels(kwds["groups"], "groups"), use_correction=correct)
        if spec.n_groups < 2:
            raise DataError("groups has a single cluster, and at least 2 are needed.")
        return spec
    if kind == "HAC":
        check_choice("kernel", kwds.get("kernel", "bartlett"), ["bartlett"])
        if (maxlags := check_count("maxlags", kwds["maxlags"], 0)) >= n:
            raise OptionError(f"maxlags={maxlags} must be less than the {n} rows.")
        prewhiten = check_flag("prewhiten", kwds.get("prewhiten", True))
        return CovarianceSpec(kind, None, maxlags, prewhiten and maxlags > 0, correct)
    return CovarianceSpec(kind)


def _folds(cv: Any, rows: Rows, n: int) -> Ints:
    if cv is None:
        return np.arange(n) % _FOLDS
    if np.isscalar(cv) and not isinstance(cv, str):
        if (count := check_count("cv", cv, 2)) > n:
            raise OptionError(f"cv={count} is more folds than the {n} rows.")
        return np.arange(n) % count
    folds = rows.labels(cv, "cv")
    if not folds.any():
        raise OptionError("cv has a single fold, and at least 2 are needed.")
    return folds


def _refuse_unused(method: str, given: set[str]) -> None:
    """Raise for any option that would have no effect."""
    traits, doubly = METHODS[method], method == "doubly_debiased"
    no_search = given & {"initial_params", "initial_penalty"}
    refusals = [
        ("n_factors", traits.factor_rule is None, "it removes no factors"),
        ("cov_type", traits.from_paper, "robust errors need method='adjusted'"),
        ("cv", not traits.from_paper, "it does not cross-validate"),
        ("cv", no_search and not doubly, f"{min(no_search, default='')} leaves nothing to tune"),
        ("rho", not traits.trims, "it does not use the Trim transform"),
        ("initial_penalty", "initial_params" in given, "initial_params replaces that lasso"),
        ("scale", "cov_type" in given, "robust errors do not use a single noise level"),
        ("nodewise_penalty", doubly, "it tunes each column's penalty itself"),
        ("nodewise_constant", doubly, "it tunes each column's penalty itself"),
        ("nodewise_constant", "nodewise_penalty" in given, "nodewise_penalty is given too"),
    ]
    for name, applies, reason in refusals:
        if name in given and applies:
            raise OptionError(f"method={method!r} cannot use {name} here: {reason}.")


def check_factors(n_factors: Any) -> int | str:
    """Require a count or the name of a rule."""
    if isinstance(n_factors, str):
        return check_choice("n_factors", n_factors, RULES)
    return check_count("n_factors", n_factors, 0)


def check_jobs(n_jobs: Any, progress: Any) -> None:
    """Check the arguments that say how to run, as opposed to what to compute."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a nonzero integer or None, not {n_jobs!r}.")
    if progress is not None:
        check_flag("progress", progress)


def make_settings(data: ModelData, method: Any, solver: Any, **options: Any) -> Settings:
    """Check the options, of which None means the default, and fill those in."""
    traits = METHODS[check_choice("method", method, METHODS)]
    names, n = data.exog_names, len(data.endog)
    covariance = _covariance(options.pop("cov_type"), options.pop("cov_kwds"), data.rows, n)
    given = {name: value for name, value in options.items() if value is not None}
    _refuse_unused(method, {*given, *["cov_type"] * covariance.robust})

    positive = {
        name: check_positive(name, given[name]) if name in given else None
        for name in ("scale", "initial_penalty", "nodewise_constant")
    }
    penalty = given.get("nodewise_penalty")
    if np.isscalar(penalty):
        penalty = np.full(len(names), check_positive("nodewise_penalty", penalty))
    elif penalty is not None:
        penalty = per_column("nodewise_penalty", penalty, names, np.nan)
    elif not traits.from_paper:
        positive["nodewise_constant"] = positive["nodewise_constant"] or 1.0
    start, terms = given.get("initial_params"), given.get("terms")
    return Settings(
        method=method,
        n_factors=check_factors(given["n_factors"]) if "n_factors" in given else traits.factor_rule,
        standardize=check_flag("standardize", given.get("standardize", not traits.from_paper)),
        terms=np.arange(len(names))
        if terms is None
        else np.unique(positions("terms", terms, names)),
        covariance=covariance,
        use_t=check_flag("use_t", given.get("use_t", covariance.robust)),
        folds=_folds(given.get("cv"), data.rows, n) if traits.from_paper else None,
        rho=check_fraction("rho", given.get("rho", _RHO)) if traits.trims else None,
        initial_params=None
        if start is None
        else check_coefficients("initial_params", start, names),
        nodewise_penalty=penalty,
        solver=check_choice("solver", solver, SOLVERS),
        **positive,
    )
