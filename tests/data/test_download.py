"""The download, against a server on this machine's loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from epigrad import InputError, read_counts
from epigrad.data import download, read_deaths

TABLE = b"Date,ALL,Tokyo\r\n2022/6/20,30,12\r\n2022/6/21,20,11\r\n2022/6/22,25,14\r\n"
BAD_REPLIES = {
    "404": "404",
    "500": "500",
    "cut off": "cut off",
    "cut off with no length": "cut off",
    "page": "HTML page",
    "stall": "timed out",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        reply = self.server.replies.pop(0) if len(self.server.replies) > 1 else self.server.replies[0]
        body = {"page": b"<html><p>Under maintenance", "shorter": TABLE[:-17]}.get(reply, TABLE)
        self.send_response(int(reply) if reply.isdigit() else 200)
        if reply != "cut off with no length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if reply == "stall":
            self.server.over.wait(10)
        else:
            self.wfile.write(body[:-3] if reply.startswith("cut off") else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.replies, server.asked, server.over = ["200"], [], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("EPIGRAD_MHLW", f"http://127.0.0.1:{server.server_port}/open")
        monkeypatch.setenv("EPIGRAD_CACHE", str(tmp_path))
        monkeypatch.setattr(download, "_PAUSES", (0, 0, 0))
        yield server
        server.over.set()
        server.shutdown()


def reply_with(server, reply, monkeypatch):
    server.replies = [reply]
    if reply == "stall":
        monkeypatch.setattr(download, "_SILENCE_SECONDS", 0.1)


def test_a_good_reply_is_fetched_once(server, cli):
    first = cli("data", "mhlw", "--region", "Tokyo", "--json")
    assert (first.json["counts"], first.stderr) == ([12, 11, 14], "Downloading...\n")
    assert read_counts("mhlw", "Tokyo").series.tolist() == [12, 11, 14]
    assert server.asked == ["/open/newly_confirmed_cases_daily.csv"]
    read_deaths("mhlw", "Tokyo")
    assert server.asked[1:] == ["/open/deaths_cumulative_daily.csv"]


def test_a_passing_fault_is_retried(server):
    server.replies = ["500", "cut off", "200"]
    assert read_counts("mhlw", "Tokyo").series.sum() == 37
    assert len(server.asked) == 3


@pytest.mark.parametrize("reply", BAD_REPLIES)
def test_a_bad_reply_is_refused_and_not_kept(server, tmp_path, monkeypatch, reply):
    reply_with(server, reply, monkeypatch)
    with pytest.raises(InputError, match=BAD_REPLIES[reply]):
        read_counts("mhlw", "Tokyo")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("reply", [*BAD_REPLIES, "shorter"])
def test_a_bad_reply_never_replaces_a_good_copy(server, tmp_path, monkeypatch, reply):
    read_counts("mhlw", "Tokyo")
    reply_with(server, reply, monkeypatch)
    counts = read_counts("mhlw", "Tokyo", refresh=True)
    assert [entry["code"] for entry in counts.warnings] == ["download_failed"]
    assert (tmp_path / "mhlw" / download.CASES).read_bytes() == TABLE


def test_a_damaged_copy_is_fetched_again(server, tmp_path):
    read_counts("mhlw", "Tokyo")
    (tmp_path / "mhlw" / download.CASES).write_bytes(TABLE[:-8])
    assert read_counts("mhlw", "Tokyo").series.sum() == 37


def test_a_folder_stands_in_for_the_address(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIGRAD_MHLW", str(tmp_path))
    with pytest.raises(InputError, match="EPIGRAD_MHLW"):
        read_counts("mhlw")
    (tmp_path / download.CASES).write_bytes(TABLE)
    assert read_counts("mhlw").series.sum() == 75
