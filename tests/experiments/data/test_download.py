"""The look-up order, the cache and downloads, against a server on loopback."""

import gzip
import hashlib
import http.server
import threading
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rsfw_jax.experiments import DataError, load_covertype, load_higgs
from rsfw_jax.experiments.data import catalogue, datasets, download, sources


def gzipped(rows):
    return gzip.compress("".join(",".join(map(str, row)) + "\n" for row in rows).encode())


HIGGS_FILE = gzipped([row % 2, *range(row, row + 28)] for row in range(400))
ALL_SIGNAL_FILE = gzipped([1, *range(row, row + 28)] for row in range(20))
COVERTYPE_FILE = gzipped([*range(row, row + 54), row % 7 + 1] for row in range(50))


class Handler(http.server.BaseHTTPRequestHandler):
    """Acts out the server's next mishap, or serves the file when none is left."""

    def do_GET(self):
        self.server.requests += 1
        self.server.paths.append(self.path)
        mishap = self.server.mishaps.pop(0) if self.server.mishaps else None
        body = HIGGS_FILE if self.path == "/higgs" else COVERTYPE_FILE
        if isinstance(mishap, int):
            self.send_error(mishap)
        elif mishap == "stall":
            self.rfile.read(1)  # Returns when the client hangs up.
        else:
            body = mishap if isinstance(mishap, bytes) else body
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if mishap == "cut" else body)

    def log_message(self, *args):
        pass


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def server(monkeypatch, cache):
    """Stands in for the real addresses in every test of this file."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.mishaps, server.paths = 0, [], []
        address = f"http://127.0.0.1:{server.server_port}"
        checksum = hashlib.sha256(COVERTYPE_FILE).hexdigest()
        monkeypatch.setattr(datasets, "HIGGS", replace(datasets.HIGGS, url=f"{address}/higgs"))
        covertype = replace(datasets.COVERTYPE, url=address, sha256=checksum, num_rows=50)
        monkeypatch.setattr(datasets, "COVERTYPE", covertype)
        monkeypatch.setattr(download, "FALLBACKS", {})
        monkeypatch.setattr(download, "RETRY_PAUSES_SECONDS", (0.0, 0.0))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("RSFW_CACHE", str(cache))
        monkeypatch.delenv("RSFW_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.shutdown()


def test_only_the_rows_needed_are_fetched_and_then_cached(server, cache, capsys):
    server.mishaps = ["cut"]  # The second half never arrives, and is never missed.
    first = load_higgs(8, 2)
    assert "Downloading HIGGS" in capsys.readouterr().err
    (part,) = cache.iterdir()
    assert len(gzip.decompress(part.read_bytes()).splitlines()) == 10
    assert_array_equal(load_higgs(8, 1).train_inputs, first.train_inputs)
    assert server.requests == 1
    assert len(load_higgs(300, 100).test_labels) == 100
    assert server.requests == 2


def test_a_whole_file_is_fetched_once(server, cache):
    assert_array_equal(load_covertype(20)[0], load_covertype(20)[0])
    assert (cache / "covtype.data.gz").read_bytes() == COVERTYPE_FILE
    assert server.requests == 1


@pytest.mark.parametrize("mishap", [503, 429, "cut", "stall", b"<html>Busy</html>"])
@pytest.mark.parametrize(
    ("load", "rows"), [(lambda: load_higgs(400, 0), 400), (lambda: load_covertype(50), 50)]
)
def test_a_passing_failure_is_retried(server, monkeypatch, mishap, load, rows):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.5)
    server.mishaps = [mishap]
    assert len(load()[0]) == rows
    assert server.requests == 2


@pytest.mark.parametrize(
    ("mishaps", "message"),
    [([404], "404"), (["cut"] * 3, "connection closed"), ([ALL_SIGNAL_FILE] * 3, "SHA-256")],
)
def test_a_lasting_failure_leaves_no_file(server, cache, mishaps, message):
    server.mishaps = list(mishaps)
    with pytest.raises(DataError, match=message):
        load_covertype(20)
    assert server.requests == len(mishaps)
    assert not list(cache.iterdir())


@pytest.fixture
def fallback(server):
    download.FALLBACKS[datasets.COVERTYPE.url] = f"{datasets.COVERTYPE.url}/second"


def test_covertype_has_a_second_address():
    assert catalogue.FALLBACKS[catalogue.COVERTYPE.url].endswith("/covtype/covtype.data.gz")


@pytest.mark.parametrize("mishaps", [[403], [503] * 3, [ALL_SIGNAL_FILE] * 3])
def test_the_second_address_is_tried_and_may_pack_the_table_otherwise(server, fallback, cache, mishaps):
    repacked = gzip.compress(gzip.decompress(COVERTYPE_FILE), compresslevel=1)
    server.mishaps = [*mishaps, repacked]
    assert len(load_covertype(50)[0]) == 50
    assert server.paths == ["/"] * len(mishaps) + ["/second"]
    assert (cache / "covtype.data.gz").read_bytes() == repacked != COVERTYPE_FILE


@pytest.mark.parametrize(
    "mishap",
    [404, HIGGS_FILE, b"<html>Moved</html>", COVERTYPE_FILE[:-4], gzipped([[*range(54), 1]] * 49)],
    ids=["missing", "another table", "a page", "no trailer", "too short"],
)
def test_two_failures_are_both_named_and_leave_no_file(server, fallback, cache, mishap):
    server.mishaps = [403, mishap]
    with pytest.raises(DataError, match=r"(?s)403.*from the second address.*Fetch .* or .*/second and save"):
        load_covertype(20)
    assert not list(cache.iterdir())


def test_rows_of_another_table_are_not_cached(server, cache):
    server.mishaps = [COVERTYPE_FILE]
    with pytest.raises(DataError, match="expected 29 columns"):
        load_higgs(8, 2)
    assert not list(cache.iterdir())


def test_an_interrupt_leaves_no_file(monkeypatch, cache):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(download, "read_blocks", interrupt)
    with pytest.raises(KeyboardInterrupt):
        load_higgs(8, 2)
    assert not list(cache.iterdir())


def test_offline_advice_can_be_followed(server, cache):
    server.shutdown()
    server.server_close()
    with pytest.raises(DataError) as caught:
        load_higgs(8, 2)
    assert f"Fetch {datasets.HIGGS.url} and save it as {cache / 'HIGGS.csv.gz'}" in str(caught.value)
    (cache / "HIGGS.csv.gz").write_bytes(HIGGS_FILE)
    assert len(load_higgs(8, 2).train_labels) == 8


def test_an_unwritable_cache_is_named(cache):
    cache.write_text("a file in the folder's place")
    with pytest.raises(DataError, match="Set RSFW_CACHE"):
        load_covertype(20)


def test_source_comes_before_the_environment_and_that_before_the_cache(server, monkeypatch, tmp_path, cache):
    cache.mkdir()
    (cache / "HIGGS.csv.gz").write_bytes(HIGGS_FILE)
    (tmp_path / "higgs.CSV.gz").write_bytes(ALL_SIGNAL_FILE)
    monkeypatch.setenv("RSFW_DATA", str(tmp_path))
    assert np.sum(load_higgs(8, 2).train_labels) == 8
    assert np.sum(load_higgs(8, 2, source=str(cache)).train_labels) == 0
    assert server.requests == 0


def test_a_named_place_without_the_data_is_an_error(server, monkeypatch, tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        load_higgs(8, 2, source=tmp_path / "typo.csv")
    monkeypatch.setenv("RSFW_DATA", str(tmp_path))
    with pytest.raises(DataError, match=r"\(RSFW_DATA\) holds no Covertype file. Fetch"):
        load_covertype(20)
    assert server.requests == 0


def test_the_default_cache_follows_xdg(monkeypatch, tmp_path):
    monkeypatch.delenv("RSFW_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert sources.cache_folder() == tmp_path / "rsfw_jax"
