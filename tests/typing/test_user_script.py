"""Type checkers know the models and their results."""

import os
import subprocess
import sys

import pytest

# Only the script's own errors count, as with an installed package. Reading no library but numpy
# keeps the run short.
CONFIG = """
[mypy]
mypy_path = $MYPY_CONFIG_FILE_DIR
warn_unused_ignores = True
ignore_missing_imports = True
follow_imports = skip
[mypy-confoundreg.*,numpy.*,pandas]
follow_imports = silent
"""
# pandas ships no types, and without any, mypy takes a Series for anything.
PANDAS_STUB = """
from typing import Any
class Series:
    def __array__(self) -> Any: ...
class DataFrame:
    def __getitem__(self, name: str) -> Series: ...
    def drop(self, *, columns: str) -> DataFrame: ...
def __getattr__(name: str) -> Any: ...
"""


def test_mypy_knows_the_types_and_catches_the_mistakes(root, tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "mypy.ini").write_text(CONFIG)
    (tmp_path / "pandas.pyi").write_text(PANDAS_STUB)
    options = [f"--config-file={tmp_path / 'mypy.ini'}", f"--cache-dir={os.devnull}"]
    command = [sys.executable, "-m", "mypy", *options, "tests/typing/user_script.py"]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
