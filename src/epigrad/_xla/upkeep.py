"""Keeping the compiled code on disk whole, and within a limit."""

import contextlib
import os
import time
import zlib

from epigrad._xla.config import cache_folder
from epigrad.errors import InputError

# The first byte of a zlib stream, which is how JAX compresses an entry unless Zstandard is installed.
_ZLIB = b"\x78"

_LIMIT, _USUAL_MEGABYTES = "EPIGRAD_CACHE_MB", 1000
#: The seconds between two looks at the cache's size, each of which reads the times of all its files.
_PRUNE_EVERY = 3600


def remove_damaged_entries() -> None:
    """Delete what a kill or a full disk has left incomplete in JAX's cache since the last call.

    JAX never writes over such an entry, so it would warn of it and compile afresh in every process.
    """
    folder = cache_folder() / "compiled"
    stamp = folder / ".checked"
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for entry in folder.glob("*-cache"):
            if entry.stat().st_mtime >= since and (content := entry.read_bytes())[:1] in (_ZLIB, b""):
                try:
                    zlib.decompress(content)
                except zlib.error:
                    entry.unlink()


def prune() -> None:
    """Delete the compiled code and the traces that were used longest ago, until the rest are within the limit."""
    given = os.environ.get(_LIMIT) or str(_USUAL_MEGABYTES)
    if not given.isdecimal():
        raise InputError(f"{_LIMIT} must be a whole number of megabytes, not {given!r:.80}.")
    folder, room = cache_folder() / "compiled", 10**6 * int(given)
    stamp = folder / f".pruned-{given}"
    with contextlib.suppress(OSError):
        if stamp.exists() and time.time() - stamp.stat().st_mtime < _PRUNE_EVERY:
            return
        stamp.touch()
        files = {entry: entry.stat() for entry in (*folder.glob("*-cache"), *folder.glob("traces/*"))}
        for entry in sorted(files, key=lambda entry: -max(files[entry].st_atime, files[entry].st_mtime)):
            if (room := room - files[entry].st_size) < 0:
                entry.unlink(missing_ok=True)
