"""The covariance types. A new one is a subclass of `Covariance`, and a line in the table."""

from collections.abc import Mapping

from confoundreg._util.typing import State
from confoundreg._util.validation import check_choice
from confoundreg.deconfound.fixed_effects import KeptRows
from confoundreg.exceptions import OptionError
from confoundreg.inference.covariance.base import (
    HC0,
    HC1,
    HC2,
    HC3,
    Covariance,
    Influence,
    NonRobust,
)
from confoundreg.inference.covariance.cluster import Cluster
from confoundreg.inference.covariance.cov_kwds import RowReader
from confoundreg.inference.covariance.hac import HAC
from confoundreg.inference.covariance.influence import Freedom
from confoundreg.inference.covariance.panel import GroupSum, PanelHAC

__all__ = [
    "TYPES",
    "Covariance",
    "Freedom",
    "Influence",
    "NonRobust",
    "read_covariance",
    "restore_covariance",
]

TYPES: dict[str, type[Covariance]] = {
    "nonrobust": NonRobust,
    "HC0": HC0,
    "HC1": HC1,
    "HC2": HC2,
    "HC3": HC3,
    "cluster": Cluster,
    "HAC": HAC,
    "hac-panel": PanelHAC,
    "hac-groupsum": GroupSum,
}
_REPORTED = {"n_groups", "n_periods"}  # in results.cov_kwds, which may be passed back
_HINTS = {
    **dict.fromkeys(
        ["robust", "hetero", "heteroskedastic", "white", "sandwich", "hc"],
        "For heteroskedasticity-robust errors use 'HC1', as Stata's robust does, or 'HC3'.",
    ),
    **dict.fromkeys(["clustered", "crv1", "cr1"], "Use 'cluster', with cov_kwds={'groups': ...}."),
    **dict.fromkeys(["nw", "newey-west", "newey_west", "kernel"], "Use 'HAC'."),
    **dict.fromkeys(
        ["dk", "driscoll-kraay", "driscoll_kraay", "scc"],
        "Use 'hac-groupsum', with cov_kwds={'time': ...}.",
    ),
    **dict.fromkeys(
        ["twoway", "two-way", "cluster-2way"],
        "Use 'cluster', with cov_kwds={'groups': ['firm', 'year']}.",
    ),
    **dict.fromkeys(
        ["crv3", "cluster-crv3", "cluster-jk"], "There is no cluster jackknife. Use 'cluster'."
    ),
    **dict.fromkeys(["iid", "unadjusted", "ols", "homoskedastic"], "Use 'nonrobust'."),
}


def read_covariance(
    cov_type: object, cov_kwds: object, rows: RowReader, kept: KeptRows
) -> Covariance:
    """Check the arguments ``cov_type`` and ``cov_kwds``."""
    # statsmodels ignores case too, and has these older names.
    spellings = {name.lower(): name for name in TYPES}
    spellings |= {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
    name = check_choice("cov_type", spellings.get(str(cov_type).lower(), cov_type), TYPES, _HINTS)
    kind = TYPES[name]
    kwds = {} if cov_kwds is None else cov_kwds
    if not isinstance(kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(kwds).__name__}.")
    for key in kwds.keys() - _REPORTED:
        if key not in kind.keywords:
            takes = ", ".join(map(repr, kind.keywords)) or "none"
            raise OptionError(f"cov_type={name!r} cannot use cov_kwds[{key!r}]. It takes {takes}.")
    if any(kwds.get(key) is None for key in kind.required):
        needs = ", ".join(f"{key!r}: ..." for key in kind.required)
        raise OptionError(f"cov_type={name!r} needs cov_kwds={{{needs}}}.")
    return kind.from_keywords(kwds, rows, kept)


def restore_covariance(state: State) -> Covariance:
    """Rebuild a covariance type from its `Covariance.to_state`."""
    return TYPES[state["kind"]].from_state(state)
