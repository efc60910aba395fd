import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from jmcm import datasets

CONTENT = b"rownames,animal,trt,day,weight\n1,Z9,A,3,1000\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a made-up cattle file on loopback, and empty the cache."""
    (tmp_path / "file.csv").write_bytes(CONTENT)
    httpd = HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    )
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    entry = {
        "url": f"http://127.0.0.1:{httpd.server_port}/file.csv",
        "sha256": hashlib.sha256(CONTENT).hexdigest(),
    }
    monkeypatch.setattr(datasets, "_registry", lambda: {"kenward.cattle.csv": entry})
    monkeypatch.setenv("JMCM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def stop():
        httpd.shutdown()
        httpd.server_close()

    yield stop
    stop()


def test_shapes(milk, orthodont, cattle, cd4):
    assert [len(frame) for frame in (milk, orthodont, cattle, cd4)] == [
        1337,
        108,
        660,
        2376,
    ]
    assert list(cd4) == ["id", "time", "cd4", "age", "packs", "drugs", "sex", "cesd"]


def test_downloads_once(server):
    expected = [{"id": "Z9", "group": "A", "day": 3, "weight": 1000}]
    assert datasets.load_cattle().to_dict("records") == expected
    server()
    assert datasets.load_cattle().to_dict("records") == expected


def test_offline_says_what_to_get_and_where_to_put_it(server):
    server()
    with pytest.raises(
        OSError, match=r"Get http://127.*file.csv and save it as .*cache.kenward"
    ):
        datasets.load_cattle()


def test_a_wrong_file_is_neither_kept_nor_overwritten(server, tmp_path):
    cached = tmp_path / "cache" / "kenward.cattle.csv"
    (tmp_path / "file.csv").write_text("something else")
    with pytest.raises(OSError, match="could not be downloaded"):
        datasets.load_cattle()
    assert not cached.exists()
    cached.write_text("the user's own")
    with pytest.raises(OSError, match="checksum"):
        datasets.load_cattle()
    assert cached.read_text() == "the user's own"


def test_a_cache_that_cannot_be_written_is_not_recommended(server, monkeypatch):
    monkeypatch.setattr(datasets.os, "access", lambda *_: False)
    server()
    with pytest.raises(OSError, match=r"cannot be written to\. Set JMCM_DATA"):
        datasets.load_cattle()
