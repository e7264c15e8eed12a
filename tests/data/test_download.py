"""The download, against a server on this machine's loopback."""

import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from epigrad import InputError, read_counts
from epigrad.data import download, read_deaths, read_stock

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
        body = self.server.unmeasured or body
        self.send_response(int(reply) if reply.isdigit() else 200)
        if reply != "cut off with no length" and not self.server.unmeasured:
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
        server.unmeasured = b""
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


@pytest.mark.parametrize(("read", "last"), [(read_counts, 8), (read_deaths, 9), (read_stock, 9)])
def test_a_reply_with_no_length_must_reach_the_last_day(server, tmp_path, read, last):
    rows = [b"Date,ALL,Tokyo\n", *(b"2023/5/%d,%d,%d\n" % (day, 9 * day, day) for day in range(1, last + 1))]
    server.unmeasured = b"".join(rows[:-1])
    with pytest.raises(InputError, match=f"cut off at 2023-05-0{last - 1}"):
        read("mhlw", "Tokyo")
    assert not list(tmp_path.iterdir())
    server.unmeasured = b"".join(rows)
    assert read("mhlw", "Tokyo").series.index[-1].day == last


def test_a_kept_copy_of_the_ministrys_that_ends_early_is_fetched_again(server, monkeypatch):
    read_counts("mhlw", "Tokyo")
    monkeypatch.setattr(download, "_MINISTRY", os.environ["EPIGRAD_MHLW"])
    server.unmeasured = TABLE + b"2023/5/8,9,3\r\n"
    assert read_counts("mhlw", "Tokyo").series.sum() == 40


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ALL_PROXY", "socks5://me:secret@127.0.0.1:{port}"),
        ("ALL_PROXY", "socks4://me:secret@127.0.0.1:{port}"),
        ("HTTP_PROXY", "http://me:secret@127.0.0.1:{port}"),
        ("HTTP_PROXY", "http://127.0.0.1:port"),
        ("SSL_CERT_FILE", "{folder}/absent.pem"),
        ("SSL_CERT_FILE", "{folder}/text.pem"),
        ("SSL_CERT_FILE", "{folder}"),
    ],
)
def test_a_bad_setting_is_named(server, cli, tmp_path, monkeypatch, name, value):
    for each in [each for each in os.environ if each.lower().endswith("_proxy")]:
        monkeypatch.delenv(each)
    # The settings apply only to a server elsewhere, for which this one stands in.
    monkeypatch.setattr(download, "_LOOPBACK", ())
    (tmp_path / "text.pem").write_text("no certificate")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv(name, value.format(port=closed.getsockname()[1], folder=tmp_path))
        run = cli("data", "mhlw")
    assert run.code == 2 and name in run.stderr and "secret" not in run.stderr
    assert not server.asked
