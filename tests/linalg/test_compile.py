"""Trouble with numba's cache costs a compilation, and nothing else."""

import errno
import os
import runpy
import shutil
import sys

import numba
import pytest
from numba.core import caching

from confoundreg.linalg.compile import kernel


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def define(cache, step=1):
    """Make a kernel as a new process would, with nothing compiled in memory."""
    path = cache.with_name("source.py")
    text = f"def add(x):\n    return x + {step}\n"
    if not path.exists() or path.read_text() != text:
        path.write_text(text)
    function = runpy.run_path(str(path))["add"]
    function.__module__ = __name__
    return kernel(function)


def assert_cached(cache):
    add = define(cache)
    assert add(1) == 2
    assert add.stats.cache_hits


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
@pytest.mark.parametrize("has_home", [True, False])
def test_files_go_beside_the_source_only_as_a_last_resort(tmp_path, monkeypatch, has_home):
    home = tmp_path / "home"
    if not has_home:
        home.touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    define(tmp_path / "cache")(1)
    assert_cached(tmp_path / "cache")
    folders = {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.nb?")}
    assert folders == {"home" if has_home else "__pycache__"}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_file_cut_short_is_compiled_and_cached_afresh(cache, suffix, share):
    define(cache)(1)
    assert_cached(cache)
    (path,) = cache.rglob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert define(cache)(1) == 2
    assert_cached(cache)


def test_a_folder_that_can_no_longer_be_written(cache):
    add = define(cache)
    shutil.rmtree(cache)
    cache.write_text("a file in the folder's place stops even the superuser")
    assert add(1) == 2


def test_nowhere_to_write(cache, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "makedirs", refuse)
        add = define(cache)
    assert add(1) == 2
    assert not cache.exists()


def test_a_full_disk_does_not_bring_back_older_code(cache, monkeypatch):
    def fill(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert define(cache, step=1)(1) == 2
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", fill)
        assert define(cache, step=100)(1) == 101
    assert define(cache, step=100)(1) == 101
