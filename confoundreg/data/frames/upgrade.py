"""From each earlier saved form of a model's data to the current one."""

import numpy as np

from confoundreg._util.typing import State
from confoundreg.exceptions import DataError

VERSION = 2


def upgrade_data(state: State) -> State:
    """Bring the state of a `ModelData` up to date. The first format has no version."""
    if state.get("version", 1) > VERSION:
        raise DataError("These data were saved by a later release. Upgrade confoundreg.")
    added: State = {
        "weights": None,
        "weights_name": None,
        "share_imputed": 0.0,
        "filled": None,
        "n_without_response": None,
        "outcome": None,
        "control_columns": [],
    }
    return added | state


def upgrade_rows(state: State) -> State:
    """Bring the state of a `Rows` up to date."""
    if state["version"] > 1:
        return state
    numbers = [
        {
            "labels": list(positions),
            "positions": np.array(list(positions.values()), dtype=np.intp),
            "matrix": matrix,
            "filled": None,
        }
        for positions, matrix in state["numbers"]
    ]
    catalogue = {"numbers": numbers, "codes": state["codes"], "levels": {}}
    return state | {"n_zero_weight": 0, "coded_predictors": [], "catalogue": catalogue}
