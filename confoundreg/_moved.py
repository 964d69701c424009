"""The module paths of earlier releases, which pickles and programs still name.

Each such path imports as a stand-in, which finds a class or function by its name. Results keep a
versioned format of their own (see `storage`). What has none, such as the results of ``fit_many``,
was pickled attribute by attribute, and is brought up to date here.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from math import nan
from types import ModuleType
from typing import Any

from confoundreg._util.typing import State

OLD_PATHS = (
    *("model", "discrete", "specification", "multitest", "many_responses", "_util.note"),
    *("estimation", "frames", "lasso", "matrix"),
    *("results.record", "reporting.bound", "reporting.calibration"),
)
# These held only a prepared design, which is made again when it is needed.
_DISCARDED = ("lasso", "matrix", "estimation.design", "estimation.scores", "estimation.prepared")
_NEW_CLASS_NAMES = {"Bend": "Recalibration", "Outcome": "ResponseFit"}
# Saved results keep the old names as their keys.
NEW_ATTRIBUTES = {
    "bend": "recalibration",
    "certified": "converged",
    "doubt": "uncovered",
    "lead": "dominant",
    "mixing": "score_coef",
    "scores": "z_scores",
}


def _shared_design(state: State) -> State:
    settings = state["settings"]
    if settings.weighs:
        # "auto" then chose a count from the design alone.
        settings = replace(settings, n_factors=state["n_factors"])
    return state | {"settings": settings, "kept": None, "markers": None}


def _fitted(state: State) -> State:
    state["outcome"].__dict__.setdefault("n_factors", state["design"].n_factors)
    return state


_UPGRADES: dict[str, Callable[[State], State]] = {
    **dict.fromkeys(["Estimates", "Profiles", "Reference", "TailTable"], dict),
    "Group": lambda state: {"estimate": nan, "error": nan} | state,
    "Settings": lambda state: {"arguments": {}} | state,
    "SharedDesign": _shared_design,
    "Fitted": _fitted,
}


class _Discarded:
    def __init__(self, *parts: object) -> None: ...


def _upgrading(current: type) -> type:
    """Return a class whose instances become the `current` one's as they are unpickled."""

    def set_state(self: object, state: State) -> None:
        renamed = {NEW_ATTRIBUTES.get(name, name): value for name, value in state.items()}
        vars(self).update(_UPGRADES[current.__name__](renamed))
        object.__setattr__(self, "__class__", current)

    return type(current.__name__, (current,), {"__setstate__": set_state})


def _find(path: str, name: str) -> Any:
    if name[0].isupper() and path.removeprefix("confoundreg.").startswith(_DISCARDED):
        return _Discarded
    wanted = _NEW_CLASS_NAMES.get(name, name)
    for home, module in list(sys.modules.items()):
        found = vars(module).get(wanted) if home.startswith("confoundreg.") else None
        if getattr(found, "__module__", None) == home and not name.startswith("__"):
            return _upgrading(found) if wanted in _UPGRADES and isinstance(found, type) else found
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


class OldPaths(MetaPathFinder, Loader):
    """Imports the stand-ins."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """Answer for the old paths, and for anything below them."""
        is_old = any(f"{name}.".startswith(f"confoundreg.{old}.") for old in OLD_PATHS)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        """Let the module look its names up."""
        vars(module)["__getattr__"] = partial(_find, module.__name__)
