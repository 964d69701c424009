"""Weights, and partialling out the intercept, the numeric controls and the fixed effects."""
