import subprocess
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from torch_mbpp.cli import main
from torch_mbpp.io.download import DATASETS

CONTENT = b'[{"YoutubeID": "a", "dailyViewcount": [9, 5, 3, 2], "numShare": [2, 1, 0, 0]}]'


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server in place of the data set's home; its path picks how it misbehaves."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(404 if self.path == "/gone" else 200)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write({"/cut": CONTENT[:20], "/changed": CONTENT.upper()}.get(self.path, CONTENT))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        http.url, http.requests = f"http://127.0.0.1:{http.server_port}", requests
        blob_id = subprocess.check_output(["git", "hash-object", "--stdin"], input=CONTENT).decode().strip()
        monkeypatch.setitem(DATASETS, "active", replace(DATASETS["active"], url=f"{http.url}/ok", blob_id=blob_id))
        monkeypatch.setenv("MBPP_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield http
        http.shutdown()


def test_download_verifies_caches_and_states_the_licence(server, tmp_path, capsys):
    assert main(["download", "active"]) == main(["download", "active"]) == 0
    assert [path.read_bytes() for path in (tmp_path / "cache").iterdir()] == [CONTENT]
    assert server.requests == ["/ok"]
    assert "CC BY-NC 4.0" in capsys.readouterr().out
    assert main(["fit", "active", "--exogenous", "shares", "--out", str(tmp_path / "run")]) == 0


def test_a_damaged_copy_in_the_cache_is_replaced(server, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/active-dataset.json.bz2").write_bytes(b"rot")
    assert main(["download", "active"]) == 0
    assert (tmp_path / "cache/active-dataset.json.bz2").read_bytes() == CONTENT


@pytest.mark.parametrize(("path", "cause"), [("/cut", "20 of"), ("/changed", "blob id"), ("/gone", "404")])
def test_a_failed_download_names_the_cause_and_leaves_nothing(server, tmp_path, capsys, path, cause):
    assert main(["download", "active", "--url", server.url + path]) == 1
    assert cause in capsys.readouterr().err
    assert list((tmp_path / "cache").iterdir()) == []


def test_fitting_before_downloading_says_what_to_run(server, tmp_path, capsys):
    assert main(["fit", "active", "--out", str(tmp_path / "run")]) == 1
    assert "mbpp download active" in capsys.readouterr().err
    assert server.requests == []
