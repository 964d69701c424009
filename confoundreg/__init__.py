"""Inference for regression with many predictors and hidden confounders."""

import importlib
from importlib import metadata
from types import ModuleType

from confoundreg import datasets, exceptions
from confoundreg.diagnostics.bound import FDRBound, fdr_bound
from confoundreg.diagnostics.calibration import Calibration
from confoundreg.model import ConfoundedOLS
from confoundreg.multitest import MultipleTests, multipletests
from confoundreg.results import ConfoundedOLSResults
from confoundreg.results.many import ManyResults

try:
    __version__ = metadata.version(__name__)
except metadata.PackageNotFoundError:  # a checkout that was never installed
    __version__ = "unknown"

load = ConfoundedOLSResults.load

__all__ = [
    "Calibration",
    "ConfoundedOLS",
    "ConfoundedOLSResults",
    "FDRBound",
    "ManyResults",
    "MultipleTests",
    "datasets",
    "exceptions",
    "fdr_bound",
    "load",
    "multipletests",
]


def __getattr__(name: str) -> ModuleType:
    # matplotlib is optional and slow to import, so the plots load on first use.
    if name == "graphics":
        return importlib.import_module(f"{__name__}.graphics")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
