import hashlib
import http.server
import threading

import pytest

import jaxepi as je
from jaxepi.data.limits import LIMITS

CONTENT = b"day,cases\n0,3\n1,4\n"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server on loopback, with the paths that it was asked for."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            busy = "down" in self.path or ("busy" in self.path and len(asked) < 3)
            self.send_response(404 if "absent" in self.path else 503 if busy else 200)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(
                CONTENT[:5] if "cut" in self.path or ("once" in self.path and len(asked) < 2) else CONTENT
            )

        def log_message(self, format, *args):
            pass

    monkeypatch.setattr("jaxepi.data.download._PAUSES", (0, 0, 0))
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("JAXEPI_DATA", raising=False)
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}", asked
        running.shutdown()


def test_a_file_is_fetched_once_and_again_if_it_is_damaged(server):
    address, asked = server
    path = je.download(f"{address}/a/my%20cases.csv?raw=1", SHA256)
    assert (path.name, path.read_bytes()) == ("my cases.csv", CONTENT)
    assert (je.download(f"{address}/a/my%20cases.csv", SHA256.upper()), len(asked)) == (path, 1)
    path.write_bytes(b"damaged")
    assert je.download(f"{address}/a/my%20cases.csv", SHA256).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("name", "sha256", "message"),
    [
        ("cases.csv", "0" * 64, f"cases.csv.*checksum {SHA256}, not 0000"),
        ("absent.csv", SHA256, "absent.csv.*404.*JAXEPI_DATA"),
        ("cut.csv", SHA256, "cut.csv"),
        ("cases.csv", "abc", "64 hexadecimal digits"),
        ("", SHA256, "ends in a file name"),
    ],
)
def test_a_bad_download_is_refused_by_name_and_leaves_nothing(server, tmp_path, name, sha256, message):
    with pytest.raises(je.InputError, match=message):
        je.download(f"{server[0]}/{name}", sha256)
    assert not [each for each in tmp_path.rglob("*") if each.is_file()]


def test_a_download_stops_at_the_size_limit(server, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10)
    with pytest.raises(je.InputError, match="over the limit"):
        je.download(f"{server[0]}/cases.csv", SHA256)


def test_the_data_folder_comes_first_and_is_checked_too(server, file, monkeypatch):
    address, asked = server
    path = file(CONTENT, "cases.csv")
    monkeypatch.setenv("JAXEPI_DATA", str(path.parent))
    assert je.download(f"{address}/cases.csv", SHA256) == path
    path.write_bytes(b"edited")
    with pytest.raises(je.InputError, match=r"cases\.csv .*JAXEPI_DATA.*checksum"):
        je.download(f"{address}/cases.csv", SHA256)
    assert not asked


@pytest.mark.parametrize(("name", "tries"), [("busy.csv", 3), ("once.csv", 2)])
def test_a_passing_failure_is_tried_again(server, name, tries):
    address, asked = server
    assert (je.download(f"{address}/{name}", SHA256).read_bytes(), len(asked)) == (CONTENT, tries)


@pytest.mark.parametrize(("name", "tries", "status"), [("down.csv", 4, 503), ("absent.csv", 1, 404)])
def test_a_lasting_failure_is_not_tried_for_ever(server, name, tries, status):
    address, asked = server
    with pytest.raises(je.InputError, match=f"answered {status}"):
        je.download(f"{address}/{name}", SHA256)
    assert len(asked) == tries
