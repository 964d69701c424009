"""Inference for regression with many predictors and hidden confounders."""

import importlib
import sys
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING

from confoundreg import datasets, exceptions
from confoundreg._moved import OLD_PATHS, OldPaths
from confoundreg.data.inputs.genotypes import Genotypes
from confoundreg.deconfound.count import FactorChoice
from confoundreg.diagnostics.adjustment import Adjustment
from confoundreg.diagnostics.bound import FDRBound, fdr_bound
from confoundreg.diagnostics.calibration import Calibration
from confoundreg.inference.multitest import MultipleTests, multipletests
from confoundreg.models.glm import ConfoundedLogit, ConfoundedPoisson
from confoundreg.models.ols import ConfoundedOLS
from confoundreg.results import ConfoundedOLSResults, ConfoundedResults
from confoundreg.results.discrete import ConfoundedGLMResults
from confoundreg.results.many import ManyResults
from confoundreg.results.margins import MarginalEffects
from confoundreg.results.scan import Scan

try:
    __version__ = metadata.version(__name__)
except metadata.PackageNotFoundError:  # a checkout that was never installed
    __version__ = "unknown"

load = ConfoundedOLSResults.load

sys.meta_path.append(OldPaths())

__all__ = [
    "Adjustment",
    "Calibration",
    "ConfoundedGLMResults",
    "ConfoundedLogit",
    "ConfoundedOLS",
    "ConfoundedOLSResults",
    "ConfoundedPoisson",
    "ConfoundedResults",
    "FDRBound",
    "FactorChoice",
    "Genotypes",
    "ManyResults",
    "MarginalEffects",
    "MultipleTests",
    "Scan",
    "datasets",
    "exceptions",
    "fdr_bound",
    "load",
    "multipletests",
]


def __dir__() -> list[str]:
    return [*__all__, "graphics", "__version__"]


if TYPE_CHECKING:
    from confoundreg import graphics as graphics
else:

    def __getattr__(name: str) -> ModuleType:
        # matplotlib is optional and slow to import, so the plots load on first use.
        if name == "graphics" or name in OLD_PATHS:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
