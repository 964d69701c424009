"""The number of factors, and their estimation."""

from confoundreg.estimation.factors.confounding import FactorChoice

__all__ = ["FactorChoice"]
