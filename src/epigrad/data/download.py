"""The files of Japan's Ministry of Health, Labour and Welfare: downloaded once, then kept in the user's cache."""

import csv
import io
import json
import os
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.request import getproxies

from epigrad._xla.config import cache_folder
from epigrad.bilingual import Wording
from epigrad.data.hints import Hints, Log
from epigrad.data.limits import MOST_BYTES
from epigrad.errors import InputError, option
from epigrad.writing import write_whole

if TYPE_CHECKING:
    import httpx

CASES, DEATHS, SEVERE = "newly_confirmed_cases_daily.csv", "deaths_cumulative_daily.csv", "severe_cases_daily.csv"

_MINISTRY = "https://covid19.mhlw.go.jp/public/opendata"
# The ministry stopped counting in May 2023, so its files are final.
_LAST_DAYS = {CASES: "2023-05-08", DEATHS: "2023-05-09", SEVERE: "2023-05-09"}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_SILENCE_SECONDS = 10.0
_WHOLE_SECONDS = 120.0
_PAUSES = (0.0, 0.5, 2.0)


class _BadReply(Exception):
    def __init__(self, reason: str, lasting: bool = False) -> None:
        super().__init__(reason)
        self.lasting = lasting


def ministry_file(name: str, hints: Hints, log: Log) -> Path:
    """The path of one of the ministry's files, from the address or folder in `EPIGRAD_MHLW` if that is set."""
    place = os.environ.get("EPIGRAD_MHLW") or _MINISTRY
    if place.lower().endswith(".csv"):
        place = place if name == CASES else re.sub(r"[^/\\]*$", name, place, count=1)
    else:
        place = f"{place.rstrip('/')}/{name}"
    if not re.match("https?://", place, re.IGNORECASE):
        path = Path(place.removeprefix("file://")).expanduser()
        if not path.is_file():
            raise InputError(f"EPIGRAD_MHLW leads to {path}, which does not exist. Put the file there, or unset it.")
        return path
    kept = cache_folder() / "mhlw" / name
    address = re.sub("//[^/]*@", "//", place)
    origin = _origin(kept)
    if origin != address or hints.refresh:
        try:
            content = _download(place, name, hints)
            if origin == address and _count_rows(content) < _count_rows(kept.read_bytes()):
                raise _BadReply("the reply has fewer days than the copy that is kept")
        except _BadReply as error:
            if origin is None:
                raise InputError(
                    f"Could not download {address}: {error}. Try again later, or fetch the file in a browser and give "
                    "its path in place of mhlw. EPIGRAD_MHLW can name another address or a folder."
                ) from None
            log.warn(
                "download_failed",
                Wording(
                    f"Could not download {address}: {error}. The copy from {origin} is used.",
                    f"{address} をダウンロードできなかったため、以前に {origin} から取得したファイルを使います。"
                    f"エラーの内容：{error}",
                ),
            )
        else:
            _keep(kept, content)
            _keep(kept.with_suffix(".json"), json.dumps({"address": address}).encode())
            origin = address
    log.say(
        Wording(
            f"Downloaded from {origin} and kept; {option('refresh')} fetches it again.",
            f"{origin} からダウンロードして保存したファイルです。{option('refresh')} で取得し直せます。",
        )
    )
    return kept


def _origin(kept: Path) -> str | None:
    """The address from which the kept copy came, or None if there is no sound copy."""
    try:
        content, address = kept.read_bytes(), json.loads(kept.with_suffix(".json").read_bytes())["address"]
        _count_rows(content)
        if str(address).startswith(_MINISTRY):
            _check_last_day(content, kept.name)
        return address
    except (OSError, ValueError, KeyError, TypeError, _BadReply):
        return None


def _keep(path: Path, content: bytes) -> None:
    try:
        write_whole(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Set EPIGRAD_CACHE to a folder of yours.") from None


def _download(address: str, name: str, hints: Hints) -> bytes:
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return _fetch(address, name, hints)
        except _BadReply as error:
            if error.lasting:
                raise
            reason = error
    raise _BadReply(f"{reason} (tried {len(_PAUSES)} times)")


def _client(direct: bool) -> "httpx.Client":
    """A client with the environment's proxies and certificates, unless it is to go direct."""
    import httpx

    try:
        return httpx.Client(timeout=_SILENCE_SECONDS, follow_redirects=True, trust_env=not direct)
    except ImportError:
        reason = f"a SOCKS proxy needs the package socksio. Run pip install socksio, or unset {_proxies('socks')}"
    except (ValueError, httpx.InvalidURL):
        # The error would show the proxy's address, which may hold a password.
        reason = f"{_proxies()} is not the address of an http, https or socks5 proxy. Correct it or unset it"
    except OSError as error:
        names = [name for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "SSLKEYLOGFILE") if os.environ.get(name)]
        reason = f"{' or '.join(names) or 'the file of certificates'} cannot be used ({error}). Correct it or unset it"
    raise _BadReply(reason, lasting=True)


def _proxies(scheme: str = "") -> str:
    """The variables that name a proxy, for a message."""
    kinds = [kind for kind, address in getproxies().items() if address.lower().startswith(scheme)]
    return " or ".join(f"{kind.upper()}_PROXY" for kind in ("all", "https", "http") if kind in kinds)


def _fetch(address: str, name: str, hints: Hints) -> bytes:
    import httpx

    content, deadline, direct = bytearray(), time.monotonic() + _WHOLE_SECONDS, True
    try:
        # A proxy could not reach this machine's own server.
        direct = httpx.URL(address).host in _LOOPBACK
        with _client(direct) as client, client.stream("GET", address) as reply:
            if reply.status_code != 200:
                lasting = reply.status_code < 500 and reply.status_code not in (408, 429)
                raise _BadReply(f"the server answered {reply.status_code} {reply.reason_phrase}", lasting)
            length = int(reply.headers.get("content-length", 0))
            for chunk in reply.iter_bytes():
                content += chunk
                if max(length, len(content)) > MOST_BYTES or time.monotonic() > deadline:
                    raise _BadReply("the reply is too large or too slow", lasting=True)
                if hints.progress:
                    hints.progress("Downloading", reply.num_bytes_downloaded, length)
    except httpx.TimeoutException:
        raise _BadReply(f"it timed out after {_SILENCE_SECONDS:g} seconds of silence") from None
    except httpx.RemoteProtocolError:
        raise _BadReply("the reply was cut off") from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        proxy = f", with {_proxies()} set" if _proxies() and not direct else ""
        raise _BadReply(f"there is no connection ({error}){proxy}") from None
    _count_rows(bytes(content))
    if not length and "transfer-encoding" not in reply.headers and not content.endswith(b"\n"):
        raise _BadReply("the reply was cut off")
    if not length or address.startswith(_MINISTRY):
        _check_last_day(bytes(content), name)
    return bytes(content)


def _check_last_day(content: bytes, name: str) -> None:
    """A table that was cut at a row's end looks whole, but for its last date."""
    days = re.findall(r'(?:^|[\r\n])["\s]*(\d{4})[-/](\d+)[-/](\d+)', content.decode("utf-8-sig"))
    last = max((f"{year}-{month:0>2}-{day:0>2}" for year, month, day in days), default="")
    if last < _LAST_DAYS[name]:
        raise _BadReply(f"the reply was cut off at {last}, and the ministry's file goes on to {_LAST_DAYS[name]}")


def _count_rows(content: bytes) -> int:
    """The number of dated rows, if the content is a whole table of them."""
    try:
        header, *rows = filter(None, csv.reader(io.StringIO(content.decode("utf-8-sig"), newline="")))
    except (ValueError, csv.Error):
        header, rows = [], []
    if len(header) < 2 or header[0].strip().casefold() != "date":
        page = b"<html" in content[:2000].lower() or content.lstrip().startswith(b"<")
        raise _BadReply(f"the reply is {'an HTML page, ' if page else ''}not the table", lasting=True)
    if not rows or any(len(row) != len(header) or not re.match(r"\s*\d{4}[-/]\d", row[0]) for row in rows):
        raise _BadReply("the table is cut off or damaged")
    return len(rows)
