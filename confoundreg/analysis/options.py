"""From the arguments of ``fit_inference`` to checked `Settings`."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg._util.validation import (
    check_choice,
    check_count,
    check_flag,
    check_fraction,
    check_positive,
    suggest,
)
from confoundreg.data.frames import ModelData, Rows
from confoundreg.debias.methods import METHODS, Method
from confoundreg.debias.settings import Settings
from confoundreg.deconfound.count import RULES
from confoundreg.deconfound.fixed_effects import KeptRows
from confoundreg.exceptions import OptionError
from confoundreg.inference.covariance import Covariance, read_covariance
from confoundreg.linalg.lasso import SOLVERS

Value = TypeVar("Value")

_METHOD_HINTS = dict.fromkeys(
    ["fdr", "fdr_bh", "bh", "fdr_guarded", "fdr_threshold", "bonferroni", "holm", "maxT"],
    "Here method names the estimator. Choose the rule for discoveries afterwards, with "
    "results.multipletests(method=...).",
) | dict.fromkeys(["pinv", "qr", "ols"], "Leave method out to use the default.")
_CONSTANTS = ("Intercept", "intercept", "const", "(Intercept)", "_cons")
_PAIRS = {
    ("initial_penalty", "initial_params"): "initial_params replaces that lasso",
    ("scale", "cov_type"): "robust errors do not use a single noise level",
    ("tails", "cov_type"): "empirical tails are for plain errors, and robust ones use t tails",
    ("nodewise_constant", "nodewise_penalty"): "nodewise_penalty is given too",
}


def positions(
    argument: str,
    wanted: Any,
    names: list[Hashable],
    whole_term: Callable[[str], Ints | None] | None = None,
) -> Ints:
    """Find one name, or several, among `names`. `whole_term` looks up names of several columns."""
    where = {str(name): i for i, name in enumerate(names)}
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable) or str(wanted) in where
    found: list[int] = []
    for name in map(str, [wanted] if single else wanted):
        bare = name[1:-1] if name not in where and name[:1] == name[-1:] == "`" else name
        if bare in where:
            found.append(where[bare])
            continue
        columns = whole_term(bare) if whole_term else None
        if columns is None:
            raise OptionError(f"{argument}: there is no term {name!r}.{suggest(name, where)}")
        found.extend(columns)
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
    if isinstance(values, Mapping | pd.Series):
        # Another model's coefficients come with a constant, which is partialled out here.
        constants = {key for key in _CONSTANTS if key in values and key not in names}
        values = (
            {key: value for key, value in values.items() if key not in constants}
            if constants
            else values
        )
    params = per_column(argument, values, names, 0.0)
    if not np.isfinite(params).all():
        j = np.argmin(np.isfinite(params))
        raise OptionError(f"{argument} must be finite, but is {params[j]} for {names[j]!r}.")
    return params


def _folds(cv: Any, rows: Rows, n: int) -> Ints:
    if np.isscalar(cv) and not isinstance(cv, str):
        return np.arange(n) % check_count("cv", cv, 2)
    folds = rows.labels(cv, "cv")
    if not folds.any():
        raise OptionError("cv has a single fold, and at least 2 are needed.")
    return folds


def _refuse_unused(method: Method, given: set[str]) -> None:
    """Raise for any option that would have no effect."""
    clashes = {name: reason for (name, other), reason in _PAIRS.items() if other in given}
    for name, reason in [*method.refusals(given).items(), *clashes.items()]:
        if name in given:
            raise OptionError(f"method={method.name!r} cannot use {name} here: {reason}.")


def _nodewise_penalty(value: Any, names: list[Hashable]) -> Floats:
    if np.isscalar(value):
        return np.full(len(names), check_positive("nodewise_penalty", value))
    return per_column("nodewise_penalty", value, names, np.nan)


def _use_t(
    use_t: object, covariance: Covariance, method: Method, family: str | None
) -> bool | None:
    if use_t is not None:
        return check_flag("use_t", use_t)
    # A family's plain errors have no variance to estimate.
    if method.as_published or (family and not covariance.robust):
        return False
    # With plain errors, the size of the sample decides later.
    return True if covariance.robust else None


def check_factors(n_factors: Any) -> int | str:
    """Require a count or the name of a rule."""
    if isinstance(n_factors, str):
        return check_choice("n_factors", n_factors, RULES)
    return check_count("n_factors", n_factors, 0)


def factor_requests(n_factors: int | str | Iterable[int | str] | None) -> list[int | str] | None:
    """Read one count or rule, or several."""
    if isinstance(n_factors, Iterable) and not isinstance(n_factors, str):
        return [check_factors(count) for count in n_factors]
    return None if n_factors is None else [check_factors(n_factors)]


def workers_for(n_jobs: Any, progress: Any) -> Workers:
    """Check the arguments that say how to run, as opposed to what to compute."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a nonzero integer or None, not {n_jobs!r}.")
    if progress is not None:
        check_flag("progress", progress)
    return Workers(cast(int | None, n_jobs), progress)


def make_settings(
    data: ModelData, method: object = "adjusted", solver: object = "native", **options: Any
) -> Settings:
    """Check the options, of which None means the default, and fill those in."""
    steps = METHODS[check_choice("method", method, METHODS, _METHOD_HINTS)]
    arguments = options | {"method": method, "solver": solver}
    names = data.exog_names
    n = len(data.endog)
    family = None if data.outcome is None else data.outcome.family
    cov_type = options.pop("cov_type", "nonrobust")
    cov_kwds = options.pop("cov_kwds", None)
    covariance = read_covariance(
        cov_type, cov_kwds, data.rows, KeptRows(data.regressors.effects, n)
    )
    screen = check_flag("screen", options.pop("screen", False))
    tails = options.pop("tails", None)
    own_tails = "saddlepoint" if family else "empirical"
    tails = None if tails is None else check_choice("tails", tails, (own_tails, "normal"))
    guarded = (tails or steps.defaults.get("tails", "normal")) != "normal"
    given = {name: value for name, value in options.items() if value is not None}
    switches = {"cov_type": covariance.robust, "screen": screen, "tails": tails == "empirical"}
    _refuse_unused(steps, {*given, *(name for name, is_on in switches.items() if is_on)})
    if isinstance(given.get("cv"), Integral) and given["cv"] > n:
        raise OptionError(f"cv={given['cv']} is more folds than the {n} rows.")

    chosen = {**steps.defaults, **given}
    if "nodewise_penalty" in given:
        chosen.pop("nodewise_constant", None)

    def read(name: str, check: Callable[[Any], Value]) -> Value | None:
        return check(chosen[name]) if name in chosen else None

    if steps.as_published and str(chosen.get("n_factors")) == "weights":
        raise OptionError(f"n_factors='weights' needs method='adjusted', not {steps.name!r}.")
    terms = read("terms", lambda value: np.unique(positions("terms", value, names, data.find_term)))
    return Settings(
        method=steps.name,
        n_factors=read("n_factors", check_factors),
        standardize=check_flag("standardize", chosen.get("standardize", False)),
        terms=np.arange(len(names)) if terms is None else terms,
        covariance=covariance,
        use_t=_use_t(given.get("use_t"), covariance, steps, family),
        guarded=guarded,
        orthogonal=not steps.as_published,
        screen=screen,
        folds=read("cv", lambda value: _folds(value, data.rows, n)),
        rho=read("rho", partial(check_fraction, "rho")),
        initial_params=read(
            "initial_params", lambda value: check_coefficients("initial_params", value, names)
        ),
        scale=read("scale", partial(check_positive, "scale")),
        initial_penalty=read("initial_penalty", partial(check_positive, "initial_penalty")),
        nodewise_penalty=read("nodewise_penalty", lambda value: _nodewise_penalty(value, names)),
        nodewise_constant=read("nodewise_constant", partial(check_positive, "nodewise_constant")),
        solver=check_choice("solver", solver, SOLVERS),
        family=family,
        arguments=arguments,
    )


def change_covariance(
    settings: Settings,
    rows: Rows,
    kept: KeptRows,
    cov_type: object,
    cov_kwds: object,
    use_t: object,
) -> Settings:
    """Check another covariance type, and put it in place of a fit's own."""
    covariance = read_covariance(cov_type, cov_kwds, rows, kept)
    if covariance.robust:
        _refuse_unused(METHODS[settings.method], {"cov_type"})
    changed = {"cov_type": cov_type, "cov_kwds": cov_kwds or None, "use_t": use_t}
    return replace(
        settings,
        arguments=settings.arguments | changed,
        covariance=covariance,
        use_t=_use_t(use_t, covariance, METHODS[settings.method], settings.family),
        scale=None if covariance.robust else settings.scale,
    )
