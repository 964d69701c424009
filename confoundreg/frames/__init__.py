"""Turn users' tables and formulas into plain arrays."""

from confoundreg.frames.encoder import Encoder, Regressors
from confoundreg.frames.model_data import ModelData, ResponseGroup
from confoundreg.frames.reading import from_arrays, from_formula
from confoundreg.frames.rows import Rows

__all__ = [
    "Encoder",
    "ModelData",
    "Regressors",
    "ResponseGroup",
    "Rows",
    "from_arrays",
    "from_formula",
]
