import errno
from pathlib import Path

import pytest


def test_saving_into_a_missing_folder(res, tmp_path):
    with pytest.raises(
        FileNotFoundError, match=r"fit\.pickle: there is no folder .*absent\. Create"
    ):
        res.save(tmp_path / "absent" / "fit.pickle")
    assert not list(tmp_path.iterdir())


def test_saving_over_a_folder(res, tmp_path):
    with pytest.raises(IsADirectoryError, match="Add a file name"):
        res.save(tmp_path)


def test_saving_into_a_read_only_folder(res, tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(PermissionError, match=r"fit\.pickle in .*Choose another folder"):
        res.save(tmp_path / "fit.pickle")
