"""The files of Japan's Ministry of Health, Labour and Welfare: downloaded once, then kept in the user's cache."""

import hashlib
import os
import re
from pathlib import Path

from epigrad._xla.config import cache_folder
from epigrad.data.hints import Hints, Log
from epigrad.errors import InputError, option
from epigrad.messages import Message
from epigrad.writing import write_whole

CASES, DEATHS, SEVERE = "newly_confirmed_cases_daily.csv", "deaths_cumulative_daily.csv", "severe_cases_daily.csv"

_MINISTRY = "https://covid19.mhlw.go.jp/public/opendata"
_SILENCE_SECONDS = 10.0


def ministry_file(name: str, hints: Hints, log: Log) -> Path:
    """Find or download one of the ministry's files, from the address or folder in `EPIGRAD_MHLW` if that is set."""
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
    origin = _without_passwords(place)
    kept = cache_folder() / "mhlw" / hashlib.sha256(origin.encode()).hexdigest()[:12] / name
    if hints.refresh or not kept.is_file():
        if hints.progress:
            hints.progress("Downloading", 0, 0)
        content = _download(place)
        try:
            write_whole(kept, content)
        except OSError as error:
            raise InputError(f"Cannot write {kept}: {error.strerror}. Set EPIGRAD_CACHE to your own folder.") from None
    log.say(
        Message("Downloaded from {origin} and kept; {refresh} fetches it again.").format(
            origin=origin, refresh=option("refresh")
        )
    )
    return kept


def _download(address: str) -> bytes:
    import httpx

    try:
        content = httpx.get(address, timeout=_SILENCE_SECONDS, follow_redirects=True).raise_for_status().content
        if not re.match(rb"\W*date\b", content, re.IGNORECASE):
            raise ValueError("the reply is not the ministry's table")
    # A bad proxy or file of certificates in the environment raises one of the last three.
    except (httpx.HTTPError, httpx.InvalidURL, ImportError, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            _without_passwords(
                f"Could not download {address}: {cause}. Check the connection and any proxy, or fetch the file in a "
                "browser and give its path in place of mhlw. EPIGRAD_MHLW can name another address or a folder."
            )
        ) from None
    return content


def _without_passwords(text: str) -> str:
    return re.sub(r"//[^/\s]*@", "//", text)
