"""The covariance types. A new one is a subclass of `Covariance`, and a line in the table."""

from collections.abc import Mapping

from confoundreg._typing import State
from confoundreg._validation import check_choice
from confoundreg.estimation.covariance.base import Covariance, Influence, RowReader
from confoundreg.estimation.covariance.cluster import Cluster
from confoundreg.estimation.covariance.hac import HAC
from confoundreg.estimation.covariance.independent import HC0, HC1, HC2, HC3, NonRobust
from confoundreg.exceptions import OptionError

__all__ = ["TYPES", "Covariance", "Influence", "NonRobust", "read_covariance", "restore_covariance"]

TYPES: dict[str, type[Covariance]] = {
    "nonrobust": NonRobust,
    "HC0": HC0,
    "HC1": HC1,
    "HC2": HC2,
    "HC3": HC3,
    "cluster": Cluster,
    "HAC": HAC,
}
_HINTS = {
    **dict.fromkeys(
        ["robust", "hetero", "heteroskedastic", "white", "sandwich", "hc"],
        "For heteroskedasticity-robust errors use 'HC1', as Stata's robust does, or 'HC3'.",
    ),
    **dict.fromkeys(["clustered", "crv1", "cr1"], "Use 'cluster', with cov_kwds={'groups': ...}."),
    **dict.fromkeys(["nw", "newey-west", "newey_west", "kernel"], "Use 'HAC'."),
    **dict.fromkeys(["iid", "unadjusted", "ols", "homoskedastic"], "Use 'nonrobust'."),
}


def read_covariance(cov_type: object, cov_kwds: object, rows: RowReader, nobs: int) -> Covariance:
    """Check the arguments ``cov_type`` and ``cov_kwds``."""
    spellings = {name.lower(): name for name in TYPES}  # statsmodels ignores case too
    name = check_choice("cov_type", spellings.get(str(cov_type).lower(), cov_type), TYPES, _HINTS)
    kind, kwds = TYPES[name], {} if cov_kwds is None else cov_kwds
    if not isinstance(kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(kwds).__name__}.")
    for key in kwds:
        if key not in kind.keywords:
            takes = ", ".join(map(repr, kind.keywords)) or "none"
            raise OptionError(f"cov_type={name!r} cannot use cov_kwds[{key!r}]. It takes {takes}.")
    for key in kind.required:
        if kwds.get(key) is None:
            raise OptionError(f"cov_type={name!r} needs cov_kwds={{{key!r}: ...}}.")
    return kind.from_keywords(kwds, rows, nobs)


def restore_covariance(state: State) -> Covariance:
    """Rebuild a covariance type from its `Covariance.to_state`."""
    return TYPES[state["kind"]].from_state(state)
