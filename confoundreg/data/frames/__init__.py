"""Turn users' tables and formulas into plain arrays."""

from confoundreg.data.frames.encoder import Encoder, Regressors
from confoundreg.data.frames.model_data import ModelData, ResponseGroup
from confoundreg.data.frames.reading import from_arrays, from_formula
from confoundreg.data.frames.rows import Rows

__all__ = [
    "Encoder",
    "ModelData",
    "Regressors",
    "ResponseGroup",
    "Rows",
    "from_arrays",
    "from_formula",
]
