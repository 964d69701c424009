import hashlib
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

from confoundreg.datasets import load_growth, load_mice, load_wheat, r_packages
from confoundreg.exceptions import DataError, DownloadError

rdata = pytest.importorskip("rdata")

PUBLISHED = {name: getattr(r_packages, name) for name in ("MICE", "WHEAT", "GROWTH")}
MADE_UP = pd.DataFrame({"Outcome": [0.1, 0.3], "gdpsh465": [6.5, 7.25]})


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Point every file at loopback, so that no test here can reach any other host."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests.append(self.path)
            if self.path not in httpd.bodies:
                self.send_error(404)
                return
            self.send_response(200)
            self.end_headers()
            self.wfile.write(httpd.bodies[self.path])

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.requests = []
        httpd.bodies = {}
        base = f"http://127.0.0.1:{httpd.server_port}"
        for name, file in PUBLISHED.items():
            urls = (f"{base}/first/{file.name}", f"{base}/second/{file.name}")
            monkeypatch.setattr(r_packages, name, replace(file, urls=urls))
        monkeypatch.setenv("CONFOUNDREG_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


@pytest.fixture
def made_up(monkeypatch, tmp_path):
    """The bytes of a small growth file, which passes for the published one."""
    pytest.importorskip("rdata", "1.0", reason="older versions cannot write")
    path = tmp_path / "scratch.rda"
    rdata.write_rda(path, {"GrowthData": MADE_UP.assign(intercept=1.0)})
    body = path.read_bytes()
    path.unlink()
    file = replace(r_packages.GROWTH, sha256=hashlib.sha256(body).hexdigest())
    monkeypatch.setattr(r_packages, "GROWTH", file)
    return body


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_checksums_are_those_of_the_published_files(shared, name):
    body = (shared / "data/r" / PUBLISHED[name].name).read_bytes()
    assert hashlib.sha256(body).hexdigest() == PUBLISHED[name].sha256


def test_the_mice_equal_their_plink_copy(shared):
    bed_reader = pytest.importorskip("bed_reader")
    mice = load_mice(shared / "data/r")
    with bed_reader.open_bed(shared / "data/mice/mice.bed") as plink:
        assert np.array_equal(mice.genotypes, plink.read(dtype="int8"))
        assert list(mice.genotypes.index) == list(mice.pedigree.columns) == list(plink.iid)
        assert list(mice.genotypes.columns) == list(mice.markers.index) == list(plink.sid)
        assert list(mice.markers["chromosome"]) == list(plink.chromosome)
        np.testing.assert_allclose(mice.markers["position"], plink.bp_position / 1e6, atol=1e-6)
    traits = pd.read_csv(shared / "data/mice/traits.csv", index_col="mouse")
    pd.testing.assert_frame_equal(mice.traits, traits.rename_axis(None))
    pedigree = pd.read_csv(shared / "data/mice/pedigree.csv.gz", header=None)
    np.testing.assert_allclose(mice.pedigree, pedigree)


def test_the_wheat_equals_its_csv_copy(shared):
    wheat = load_wheat(shared / "data/r")
    joined = wheat.traits.join(wheat.genotypes).reset_index(drop=True)
    expected = pd.read_csv(shared / "data/wheat.csv.gz")
    pd.testing.assert_frame_equal(joined, expected, check_dtype=False)
    assert wheat.pedigree.index.equals(wheat.genotypes.index)


def test_the_growth_data_are_downloaded_and_equal_their_csv_copy(shared, server):
    server.bodies["/first/GrowthData.rda"] = (shared / "data/r/GrowthData.rda").read_bytes()
    expected = pd.read_csv(shared / "data/growth.csv").drop(columns="intercept").astype(float)
    pd.testing.assert_frame_equal(load_growth(), expected)


def test_a_damaged_download_gives_way_to_the_next_which_is_kept(server, made_up, tmp_path):
    server.bodies["/first/GrowthData.rda"] = made_up[:-1]
    server.bodies["/second/GrowthData.rda"] = made_up
    pd.testing.assert_frame_equal(load_growth(tmp_path / "mine"), MADE_UP)
    pd.testing.assert_frame_equal(load_growth(), MADE_UP)
    assert server.requests == list(server.bodies)
    assert not (tmp_path / "mine").exists()


@pytest.mark.parametrize("load", [load_mice, load_wheat, load_growth])
@pytest.mark.parametrize("body", [None, b"<html>"])
def test_a_failed_download_leaves_nothing_and_says_what_to_fetch(server, tmp_path, load, body):
    file = getattr(r_packages, load.__name__.removeprefix("load_").upper())
    if body:
        server.bodies[f"/first/{file.name}"] = body
    with pytest.raises(DownloadError, match="checksum" if body else "404") as caught:
        load(tmp_path / "mine")
    assert f"save {file.urls[0]} as {tmp_path / 'mine' / file.name}" in str(caught.value)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_damaged_cache_is_refused(made_up, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/GrowthData.rda").write_bytes(made_up + b"\0")
    with pytest.raises(DataError, match=r"checksum.*Delete it"):
        load_growth()


def test_the_users_own_file_may_be_another_version(server, made_up, tmp_path):
    rdata.write_rda(tmp_path / "GrowthData.rda", {"GrowthData": 2 * MADE_UP.assign(intercept=0.5)})
    pd.testing.assert_frame_equal(load_growth(tmp_path), 2 * MADE_UP)
    renamed = (tmp_path / "GrowthData.rda").rename(tmp_path / "mine.rda")
    pd.testing.assert_frame_equal(load_growth(str(renamed)), 2 * MADE_UP)
    with pytest.raises(FileNotFoundError, match=r"mien\.rda"):
        load_growth(tmp_path / "mien.rda")
    assert server.requests == []


def test_a_wrong_file_is_named(made_up, tmp_path):
    path = tmp_path / "mice.RData"
    path.write_bytes(made_up)
    with pytest.raises(DataError, match=r"BGLR.*lacks 'mice\.X'"):
        load_mice(tmp_path)
    for body in (b"", b"a,b\n1,2\n", made_up[:40]):
        path.write_bytes(body)
        with pytest.raises(DataError, match=r"mice\.RData is not.*cannot be read"):
            load_mice(tmp_path)


def test_the_lack_of_rdata_is_told_before_any_download(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="pip install rdata"):
        load_wheat()
    assert server.requests == []
