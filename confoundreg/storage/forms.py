"""How a dataclass becomes a dict of builtins and numpy arrays, and comes back."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from confoundreg._util.typing import State

Value = TypeVar("Value")


class Coding(NamedTuple):
    """The two directions for a value that is not saved as it is."""

    save: Callable[[Any], Any]
    restore: Callable[[Any], Any]


class Form(Generic[Value]):
    """The saved form of a class. Each key is written out, so no renaming can change a file.

    Parameters
    ----------
    kind : type
    plain : str
        The attributes that are saved as they are, with spaces between them.
    **nested : Form or Coding
        The others. Where one is None, it stays None.
    """

    def __init__(self, kind: type[Value], plain: str, **nested: "Form[Any] | Coding") -> None:
        self._kind = kind
        self._plain = plain.split()
        self._nested = nested

    def save(self, value: Value) -> State:
        """Describe a value."""
        state = {key: getattr(value, key) for key in self._plain}
        for key, form in self._nested.items():
            part = getattr(value, key)
            state[key] = None if part is None else form.save(part)
        return state

    def restore(self, state: State, **unsaved: object) -> Value:
        """Rebuild a value. `unsaved` are its attributes that follow from other things."""
        parts = {key: state[key] for key in self._plain}
        for key, form in self._nested.items():
            parts[key] = None if state[key] is None else form.restore(state[key])
        return self._kind(**parts, **unsaved)


def tuple_of(form: Form[Any]) -> Coding:
    """Save a tuple of values as a list of their states."""
    return Coding(
        lambda values: [form.save(value) for value in values],
        lambda states: tuple(form.restore(state) for state in states),
    )
