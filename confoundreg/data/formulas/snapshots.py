"""Describe what a formula uses with builtins and numpy arrays, so that it outlives a release."""

import importlib
import io
import pickle
import sys
from typing import Any

import numpy as np
import pandas as pd

from confoundreg.data.inputs.labels import (
    Saved,
    restore_index,
    restore_label,
    save_index,
    save_label,
)

UNSAVED: Saved = ("unsaved",)


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Another process has another __main__, where the name may mean something else.
        if getattr(obj, "__module__", None) == "__main__":
            raise pickle.PicklingError
        return NotImplemented

    def persistent_id(self, obj: Any) -> Saved | None:
        # One release of pandas cannot always read another's pickles.
        if isinstance(obj, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
            return ("label", save_label(obj))
        if isinstance(obj, pd.Index):
            return ("index", save_index(obj))
        if isinstance(obj, pd.Series):
            return ("series", pd.Index(obj, tupleize_cols=False), obj.index)
        if isinstance(obj, pd.DataFrame):
            return ("frame", [column for _, column in obj.items()], obj.columns)
        return None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, saved: Saved) -> Any:
        match saved:
            case ("label", label):
                return restore_label(label)
            case ("series", values, index):
                return pd.Series(values, index)
            case ("frame", columns, names):
                return pd.concat(columns, axis=1).set_axis(names, axis=1)
        return restore_index(saved[1])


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
    module = getattr(value, "__module__", "")
    name = getattr(value, "__name__", "")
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
    kind = save(type(value))
    attributes = {name: save(v) for name, v in vars(value).items()}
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
            return _Unpickler(io.BytesIO(data)).load()
        case ("instance", kind, attributes):
            instance = object.__new__(restore(kind))
            vars(instance).update({name: restore(part) for name, part in attributes.items()})
            return instance
    raise ValueError("lambdas, and what is defined in a function or in __main__, are not saved")
