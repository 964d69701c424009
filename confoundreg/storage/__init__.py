"""Saved results: the schema, the migrations from earlier formats, and the files."""

from confoundreg.storage.migrations import FORMAT_VERSION
from confoundreg.storage.pickles import read, write
from confoundreg.storage.schema import from_state, to_state

__all__ = ["FORMAT_VERSION", "from_state", "read", "to_state", "write"]
