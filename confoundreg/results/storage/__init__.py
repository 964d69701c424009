"""Saved results: the schema, the migrations from earlier formats, and the files."""

from confoundreg.results.storage.files import read, write
from confoundreg.results.storage.migrations import FORMAT_VERSION
from confoundreg.results.storage.schema import from_state, to_state

__all__ = ["FORMAT_VERSION", "from_state", "read", "to_state", "write"]
