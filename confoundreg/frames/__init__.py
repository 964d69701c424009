"""Turn users' tables and formulas into plain arrays."""

from confoundreg.frames.encoder import Encoder, Regressors
from confoundreg.frames.reading import ModelData, from_arrays, from_formula
from confoundreg.frames.rows import Rows

__all__ = ["Encoder", "ModelData", "Regressors", "Rows", "from_arrays", "from_formula"]
