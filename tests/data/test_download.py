"""The download, against a server on this machine's loopback."""

import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from epigrad import InputError, read_counts
from epigrad.data import download, read_deaths

TABLE = b"\xef\xbb\xbfDate,ALL,Tokyo\r\n2022/6/20,30,12\r\n2022/6/21,20,11\r\n2022/6/22,25,14\r\n"
BAD_REPLIES = {
    "404": "404",
    "500": "500",
    "cut off": "complete message",
    "page": "not the ministry's table",
    "stall": "timed out",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        reply = self.server.reply
        body = {"page": b"<html><p>Under maintenance", "longer": TABLE + b"2022/6/23,9,3\r\n"}.get(reply, TABLE)
        self.send_response(int(reply) if reply.isdigit() else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if reply == "stall":
            self.server.over.wait(10)
        else:
            self.wfile.write(body[:-3] if reply == "cut off" else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.reply, server.asked, server.over = "200", [], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("EPIGRAD_MHLW", f"http://me:secret@127.0.0.1:{server.server_port}/open")
        monkeypatch.setenv("EPIGRAD_CACHE", str(tmp_path))
        yield server
        server.over.set()
        server.shutdown()


def test_a_good_reply_is_fetched_once(server, cli):
    first = cli("data", "mhlw", "--region", "Tokyo", "--json")
    assert (first.json["counts"], first.stderr) == ([12, 11, 14], "Downloading...\n")
    assert "secret" not in first.stdout
    assert read_counts("mhlw", "Tokyo").series.tolist() == [12, 11, 14]
    assert server.asked == ["/open/newly_confirmed_cases_daily.csv"]
    read_deaths("mhlw", "Tokyo")
    assert server.asked[1:] == ["/open/deaths_cumulative_daily.csv"]


def test_it_is_fetched_again_on_request_or_from_another_address(server, monkeypatch):
    read_counts("mhlw", "Tokyo")
    server.reply = "longer"
    assert read_counts("mhlw", "Tokyo", refresh=True).series.sum() == 40
    server.reply = "200"
    monkeypatch.setenv("EPIGRAD_MHLW", f"http://127.0.0.1:{server.server_port}/other")
    assert read_counts("mhlw", "Tokyo").series.sum() == 37


@pytest.mark.parametrize("reply", BAD_REPLIES)
def test_a_bad_reply_is_refused_and_never_replaces_a_good_copy(server, monkeypatch, reply):
    read_counts("mhlw", "Tokyo")
    server.reply = reply
    if reply == "stall":
        monkeypatch.setattr(download, "_SILENCE_SECONDS", 0.5)
    with pytest.raises(InputError, match=f"Could not download.*{BAD_REPLIES[reply]}.*browser") as refusal:
        read_counts("mhlw", "Tokyo", refresh=True)
    assert "secret" not in str(refusal.value)
    assert read_counts("mhlw", "Tokyo").series.sum() == 37


def test_a_folder_stands_in_for_the_address(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIGRAD_MHLW", str(tmp_path))
    with pytest.raises(InputError, match="EPIGRAD_MHLW"):
        read_counts("mhlw")
    (tmp_path / download.CASES).write_bytes(TABLE)
    assert read_counts("mhlw").series.sum() == 75


@pytest.mark.parametrize(
    ("name", "value"),
    [("ALL_PROXY", "socks4://me:secret@127.0.0.1:{port}"), ("SSL_CERT_FILE", "{folder}/absent.pem")],
)
def test_a_bad_setting_is_refused_without_a_traceback(server, cli, tmp_path, monkeypatch, name, value):
    monkeypatch.setenv(name, value.format(port=server.server_port, folder=tmp_path))
    run = cli("data", "mhlw")
    assert run.code == 2 and "Could not download" in run.stderr and "secret" not in run.stderr
    assert not server.asked
