"""Describe objects with builtins and numpy arrays, so that saved models outlive a release."""

import importlib
import io
import pickle
import sys
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

# A kind, then what that kind needs to be restored.
Saved = tuple[Any, ...]

UNSAVED: Saved = ("unsaved",)


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Another process has another __main__, where the name may mean something else.
        if getattr(obj, "__module__", None) == "__main__":
            raise pickle.PicklingError
        return NotImplemented


def save_import(module: str, attribute: str) -> Saved:
    """Describe an attribute of a module by its name."""
    return UNSAVED if module == "__main__" else ("import", module, attribute)


def save(value: Any) -> Saved:
    """Take a snapshot of something that a formula uses, or give `UNSAVED`."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # patsy accumulates in long doubles, which not every platform can load.
        return ("value", value.astype(np.float64) if value.dtype == np.longdouble else value.copy())
    if type(value) in (type(None), bool, int, float, str):
        return ("value", value)
    module, name = getattr(value, "__module__", ""), getattr(value, "__name__", "")
    if isinstance(name, str) and getattr(sys.modules.get(module), name, None) is value:
        return save_import(module, name)
    # As bytes, so that what cannot be restored fails when it is needed and not on loading.
    buffer = io.BytesIO()
    try:
        _Pickler(buffer, protocol=4).dump(value)
    except Exception:
        return UNSAVED
    return ("pickle", buffer.getvalue())


def save_instance(value: Any) -> Saved:
    """Describe a fitted stateful transform by its attributes, since patsy's refuse pickling."""
    if not hasattr(value, "__dict__"):
        return save(value)
    kind, attributes = save(type(value)), {name: save(v) for name, v in vars(value).items()}
    lost = any(part is UNSAVED for part in (kind, *attributes.values()))
    return UNSAVED if lost else ("instance", kind, attributes)


def restore(saved: Saved) -> Any:
    """Rebuild an object from its description."""
    match saved:
        case ("value", value):
            return value
        case ("import", module, attribute):
            return getattr(importlib.import_module(module), attribute)
        case ("pickle", data):
            return pickle.loads(data)
        case ("instance", kind, attributes):
            instance = object.__new__(restore(kind))
            vars(instance).update({name: restore(part) for name, part in attributes.items()})
            return instance
    raise ValueError("lambdas, and what is defined in a function or in __main__, are not saved")


def portable(label: Any) -> Any:
    """Give a builtin that stands for a level or a column name: dates and intervals as text."""
    if isinstance(label, tuple):
        return tuple(map(portable, label))
    return label if isinstance(label, str | Number) else str(label)


def _save_labels(index: pd.Index) -> Saved:
    if isinstance(index, pd.RangeIndex):
        return ("range", index.start, index.stop, index.step)
    if isinstance(index, pd.MultiIndex):
        return ("levels", [save_index(index.get_level_values(i)) for i in range(index.nlevels)])
    if isinstance(index, pd.CategoricalIndex):
        return ("categories", index.codes, save_index(index.categories), bool(index.ordered))
    if isinstance(index, pd.PeriodIndex):
        return ("periods", index.to_timestamp().to_numpy(), index.freqstr)
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return (
            "instants",
            (index.tz_convert(None) if zone else index).to_numpy(),
            zone,
            index.freqstr,
        )
    return ("labels", index.to_numpy())


def _restore_labels(saved: Saved) -> pd.Index:
    match saved:
        case ("range", start, stop, step):
            return pd.RangeIndex(start, stop, step)
        case ("levels", levels):
            return pd.MultiIndex.from_arrays([restore_index(level) for level in levels])
        case ("categories", codes, levels, ordered):
            return pd.Index(pd.Categorical.from_codes(codes, restore_index(levels), ordered))
        case ("periods", starts, frequency):
            return pd.DatetimeIndex(starts).to_period(frequency)
        case ("instants", instants, zone, frequency):
            index = pd.DatetimeIndex(instants, tz=zone and "UTC")
            # Not every zone has a name, and pandas renames frequencies. The instants are enough.
            with suppress(KeyError, ValueError, OSError):
                index = index.tz_convert(zone) if zone else index
                index = pd.DatetimeIndex(index, freq=frequency)
            return index
    return pd.Index(saved[1])


def save_index(index: pd.Index) -> Saved:
    """Describe row labels."""
    return _save_labels(index), list(index.names)


def restore_index(saved: Saved) -> pd.Index:
    """Rebuild row labels."""
    index = _restore_labels(saved[0])
    index.names = saved[1]
    return index
