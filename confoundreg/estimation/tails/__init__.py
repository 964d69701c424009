"""Empirical tails: the distribution of a z-score w'e when e is drawn from the residuals."""
