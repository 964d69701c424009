"""Simulated and public data sets."""

from confoundreg.datasets.hiv import HIVData, load_hiv
from confoundreg.datasets.simulate import SimulatedData, make_confounded

__all__ = ["HIVData", "SimulatedData", "load_hiv", "make_confounded"]
