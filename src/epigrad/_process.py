"""This process's cores and its garbage collector."""

import atexit
import gc
import os


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def collect_rarely() -> None:
    """Collect garbage less often, which saves a fifth of a fit's time. Only the command line should call this."""
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
