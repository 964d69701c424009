"""Simulated and public data sets."""

from confoundreg.datasets.hiv import HIVData, load_hiv
from confoundreg.datasets.r_packages import MiceData, WheatData, load_growth, load_mice, load_wheat
from confoundreg.datasets.simulate import SimulatedData, make_confounded

__all__ = [
    "HIVData",
    "MiceData",
    "SimulatedData",
    "WheatData",
    "load_growth",
    "load_hiv",
    "load_mice",
    "load_wheat",
    "make_confounded",
]
