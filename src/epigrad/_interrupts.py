"""Ctrl-C on the command line: one line and status 130, whenever it comes. The library leaves Ctrl-C alone."""

import _thread
import os
import signal
import sys
import time
import traceback
from types import FrameType, TracebackType

STATUS = 130
_PAUSE_SECONDS, _MOST_PAUSES = 0.05, 200
_pauses = 0


def is_command() -> bool:
    """Whether this process was started as `epigrad` or `python -m epigrad`, which shows before `main` is reached."""
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] in ("epigrad", "-mepigrad")
    return bool(sys.argv) and sys.argv[0].rpartition(os.sep)[2] in ("epigrad", "epigrad.exe")


def take_over() -> None:
    """Handle Ctrl-C from now on, unless it is ignored or already handled."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        sys.excepthook, sys.unraisablehook = _uncaught, _swallowed
        signal.signal(signal.SIGINT, _interrupt)


def stand_down() -> None:
    """The command has ended, so Ctrl-C may end the process on the spot."""
    if signal.getsignal(signal.SIGINT) is _interrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def say_so() -> None:
    """Tell the user that the command was interrupted."""
    print("Interrupted.", file=sys.stderr)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Let an import end first: a compiled library that is stopped while it loads raises another error, or crashes."""
    global _pauses
    importing = any("importlib._bootstrap" in each.f_code.co_filename for each, _ in traceback.walk_stack(frame))
    if not importing or _pauses >= _MOST_PAUSES:
        raise KeyboardInterrupt
    _pauses += 1
    _thread.start_new_thread(_again, ())


def _again() -> None:
    time.sleep(_PAUSE_SECONDS)
    _thread.interrupt_main()


def _swallowed(event: "sys.UnraisableHookArgs") -> None:
    """Python prints and drops an interrupt that lands in a finaliser, or in JAX's hook into the garbage collector."""
    if event.exc_type is KeyboardInterrupt:
        _thread.start_new_thread(_again, ())
    else:
        sys.__unraisablehook__(event)


def _uncaught(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    if kind is KeyboardInterrupt:
        say_so()
    else:
        sys.__excepthook__(kind, error, trace)
