"""The saved format: nested dicts of builtins and numpy arrays.

Changing a key needs a new format version, and a migration.
"""

from confoundreg._util.typing import State
from confoundreg.estimation.linear.fit import Fit
from confoundreg.frames import ModelData
from confoundreg.results.record import Record
from confoundreg.storage.fits import restore_fit, save_fit
from confoundreg.storage.migrations import FORMAT_VERSION, upgrade
from confoundreg.storage.records import RECORD


def to_state(data: ModelData, labelled: bool, record: Record, fit: Fit | None) -> State:
    """Describe a result."""
    return {
        "version": FORMAT_VERSION,
        "data": data.to_state(),
        "labelled": labelled,
        "record": RECORD.save(record),
        "fit": None if fit is None else save_fit(fit),
    }


def from_state(state: State) -> tuple[ModelData, bool, Record, Fit | None]:
    """Rebuild the arguments of `to_state`, from this format or an earlier one."""
    state = upgrade(state)
    data = ModelData.from_state(state["data"])
    record = RECORD.restore(state["record"])
    fit = None if state["fit"] is None else restore_fit(state["fit"], data, record)
    return data, state["labelled"], record, fit
