"""Which data files a user's Python file reads as it is run. They are as much a part of its model as its code is."""

import functools
import os
import site
import sys
import sysconfig
import threading
import types
import zoneinfo
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

#: What these open is for their own upkeep, even when a user's line has called them.
_HOUSEKEEPERS = ("importlib", "jax", "linecache")
_FOLDERS = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages(), Path(__file__).parents[1]
#: What lies in these is neither the user's code nor their data.
_INSTALLED = tuple(f"{folder}{os.sep}" for folder in (*_FOLDERS, *zoneinfo.TZPATH, "/dev", "/proc", "/sys"))

_read: dict[Path, list[Path]] = {}
_running = threading.local()


def files_read_by(file: Path) -> list[Path]:
    """The files that `file` and its own modules opened for reading when it was last run under `noting_reads`."""
    return list(dict.fromkeys(_read.get(file.resolve(), ())))


@contextmanager
def noting_reads(file: Path) -> Iterator[None]:
    """Put down to `file` what this thread opens meanwhile."""
    _listen()
    outer = getattr(_running, "files", None)
    _running.files = _read[file.resolve()] = []
    try:
        yield
    finally:
        _running.files = outer


@functools.cache
def _listen() -> None:
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (files := getattr(_running, "files", None)) is None:
        return
    name, _, flags = arguments
    if isinstance(name, int) or flags & (os.O_WRONLY | os.O_RDWR):
        return
    file = Path(os.fsdecode(name)).absolute()
    if not str(file).startswith(_INSTALLED) and _is_for_the_user(sys._getframe(1)):
        files.append(file)


def _is_for_the_user(frame: types.FrameType | None) -> bool:
    """Whether a user's module asked for this. What a library reads as it is imported depends on what came before."""
    while frame is not None and frame.f_code.co_name != "<module>":
        if str(frame.f_globals.get("__name__")).partition(".")[0] in _HOUSEKEEPERS:
            return False
        frame = frame.f_back
    return frame is not None and not frame.f_code.co_filename.startswith(_INSTALLED)
