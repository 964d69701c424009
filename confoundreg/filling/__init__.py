"""Filling the missing cells of the predictors, from everything in their row but the response.

A cell gets its best linear prediction. What that misses is then uncorrelated with the filled
design, so it adds to the regression's noise and biases no coefficient. A mean would leave in the
noise whatever the controls, the factors and the other columns know of the cell.
"""

from confoundreg.filling.baseline import Context
from confoundreg.filling.fillings import Filling, learn_filling, restore_filling, save_filling

__all__ = ["Context", "Filling", "learn_filling", "restore_filling", "save_filling"]
