"""The number of factors, and their estimation."""

from confoundreg.estimation.factors.count import RULES, FactorChoice, factor_limit

__all__ = ["RULES", "FactorChoice", "factor_limit"]
