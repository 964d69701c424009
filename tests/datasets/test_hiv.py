import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

from confoundreg.datasets import hiv, load_hiv
from confoundreg.datasets import hiv as hiv_files
from confoundreg.exceptions import DataError, DownloadError, OptionError

GENOTYPES = (
    "Name\tEFV\tNVP\tP1\tP2\tP3\n"
    "a\t1\t1\t-\tV\t-\n"
    "b\t10\t2\tAV\t-\t-\n"
    "c\tNA\t3\t.\t-\ti\n"
    "d\t100\t4\t-\t-\t-\n"
    "e\t5\t5\t#\tW\t-\n"
)
FILES = {"/DATA/NNRTI_DATA.txt": GENOTYPES, "/MUTATIONLISTS/NP_TSM/NNRTI": "2\tV\n7\tA C\n"}
DATA, TSM = FILES
NAMES = {DATA: "NNRTI_DATA.txt", TSM: "NNRTI_TSM.txt"}
PUBLISHED = dict(hiv_files.CHECKSUMS)
HEADER = "\t".join(["Name", "Alias", "ID", "DLV", "EFV", "NVP", *(f"P{k + 1}" for k in range(240))])
ISOLATE = "\t".join(["a", "b", "1", "1", "2", "3", *"-" * 240])
DAMAGED = {
    "within the header": (DATA, HEADER[:200]),
    "within a row": (DATA, GENOTYPES[:-5]),
    "between rows": (DATA, GENOTYPES.rsplit("e\t", 1)[0]),
    "one cell changed": (DATA, GENOTYPES.replace("100", "101")),
    "within a position": (TSM, "10"),
    "between positions": (TSM, "100\tI\n101\tE N P\n"),
    "page for the table": (DATA, "404 page not found\n"),
    "page for the list": (TSM, "404 page not found\n"),
    "page in capitals": (TSM, "503 SERVICE UNAVAILABLE"),
    "status alone": (TSM, "404"),
    "empty": (TSM, ""),
}


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Serve the files on loopback, so that no test here can reach any other host."""
    release = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests.append(self.path)
            if httpd.fault == "stall":
                release.wait(30)
            elif httpd.fault == "missing" or self.path not in FILES:
                self.send_error(404)
            elif self.path in httpd.bodies:
                # With no stated length, the client cannot tell a whole reply from a part.
                self.send_response(200)
                self.end_headers()
                self.wfile.write(httpd.bodies[self.path].encode())
            else:
                body = ("<html>" if httpd.fault == "page" else FILES[self.path]).encode()
                self.send_response(200)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body[:-16] if httpd.fault == "cut" else body)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.fault, httpd.requests, httpd.bodies = None, [], {}
        base = f"http://127.0.0.1:{httpd.server_port}/"
        monkeypatch.setattr(hiv, "BASE_URLS", (base + "moved/", base))
        monkeypatch.setenv("CONFOUNDREG_DATA", str(tmp_path / "cache"))
        for address, text in FILES.items():
            checksum = hashlib.sha256(" ".join(text.split()).encode()).hexdigest()
            monkeypatch.setitem(hiv_files.CHECKSUMS, NAMES[address], checksum)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        release.set()
        httpd.shutdown()


def test_download_prepare_and_cache(server):
    loaded = load_hiv("EFV")
    expected = pd.DataFrame({"y": np.log([1, 10, 100]), "P1.A": [0, 1, 0], "P2.V": [1, 0, 0]})
    pd.testing.assert_frame_equal(loaded.data, expected, check_column_type=False)
    assert loaded.tsm_positions == [2, 7]
    assert loaded.count_positions(["P1.A", "P1.V", "P2.V"]) == (1, 1)
    server.requests.clear()
    assert list(load_hiv("nvp").data) == ["y", "P1.A", "P2.V", "P3.i"]
    assert server.requests == []


@pytest.mark.parametrize("fault", ["missing", "cut", "page", "stall"])
def test_a_failed_download_leaves_nothing_and_says_what_to_do(server, tmp_path, fault):
    server.fault = fault
    with pytest.raises(DownloadError) as caught:
        load_hiv("EFV", tmp_path / "mine", timeout=0.2)
    for name in ("NNRTI_DATA.txt", "NNRTI_TSM.txt"):
        assert str(tmp_path / "mine" / name) in str(caught.value)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_whole_files_need_no_stated_length_and_may_have_any_line_ending(server):
    server.bodies = {address: text.replace("\n", "\r\n") for address, text in FILES.items()}
    loaded = load_hiv("EFV")
    assert (len(loaded.data), loaded.tsm_positions) == (3, [2, 7])


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_reply_is_not_cached(server, tmp_path, damage):
    address, text = DAMAGED[damage]
    server.bodies = {address: text}
    with pytest.raises(DownloadError, match=NAMES[address]):
        load_hiv("EFV")
    assert not (tmp_path / "cache" / NAMES[address]).exists()
    server.bodies = {}
    assert load_hiv("EFV").tsm_positions == [2, 7]


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_file_in_the_cache_is_noticed(tmp_path, damage):
    address, text = DAMAGED[damage]
    load_hiv("EFV")
    (tmp_path / "cache" / NAMES[address]).write_text(text)
    with pytest.raises(DataError, match=f"{NAMES[address]} is not.*delete it"):
        load_hiv("EFV")


def test_the_users_own_files_may_be_subsets(tmp_path):
    (tmp_path / NAMES[DATA]).write_text("\n".join([HEADER, *[ISOLATE] * 9]))
    (tmp_path / NAMES[TSM]).write_text("100\n101\n")
    loaded = load_hiv("EFV", tmp_path)
    assert (len(loaded.data), loaded.tsm_positions) == (9, [100, 101])


@pytest.mark.parametrize("drug", ["3TC", "EFV", "APV"])
def test_the_published_files_pass_and_fail_without_their_last_line(
    shared, tmp_path, monkeypatch, drug
):
    monkeypatch.setenv("CONFOUNDREG_DATA", str(tmp_path))
    monkeypatch.setattr(hiv_files, "CHECKSUMS", PUBLISHED)
    for source in (shared / "data/hiv").glob(f"{hiv.HIV_DRUGS[drug]}_*"):
        (tmp_path / source.name).write_bytes(source.read_bytes())
    assert len(load_hiv(drug).data) > 600
    for path in list(tmp_path.iterdir()):
        whole = path.read_text()
        path.write_text("\n".join(whole.splitlines()[:-1]))
        with pytest.raises(DataError, match=f"{path.name}.*checksum"):
            load_hiv(drug)
        path.write_text(whole)


def test_bad_input(tmp_path):
    with pytest.raises(OptionError, match="3TC"):
        load_hiv("aspirin")
    (tmp_path / "NNRTI_DATA.txt").write_text("something else\n")
    with pytest.raises(DataError, match=r"NNRTI_DATA\.txt is not"):
        load_hiv("EFV", tmp_path)


def test_the_published_sizes_and_counts(shared):
    published = pd.read_csv(shared / "reference/hiv_published.csv").query("method == 'standard'")
    assert len(published) == 9
    for row in published.itertuples():
        loaded = load_hiv(row.drug, shared / "data/hiv")
        assert loaded.data.shape == (row.n, row.p + 1)
        counts = loaded.count_positions(row.mutations.split())
        assert counts == (row.positions_in_tsm, row.positions_not_in_tsm)
