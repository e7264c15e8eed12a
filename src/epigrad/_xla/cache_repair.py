"""Removing damaged entries from JAX's cache of compiled code, which itself never writes over one."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def repair_entries() -> None:
    """From now on, an entry that cannot be read, or written in full, is deleted, and so is compiled afresh once.

    JAX has no public hook for this. If its functions are not where they were, it is left as it is.
    """
    cache = sys.modules.get("jax._src.compilation_cache")
    for name, miss in (("get_executable_and_time", (None, None)), ("put_executable_and_time", None)):
        if function := getattr(cache, name, None):
            setattr(cache, name, _deleting_on_failure(function, miss))


def _deleting_on_failure(function: Callable[Concatenate[str, P], T], miss: T) -> Callable[Concatenate[str, P], T]:
    @functools.wraps(function)
    def guarded(key: str, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(key, *arguments, **keywords)
        except Exception:  # Each decompressor has an error of its own.
            if _deleted(key):
                return miss
            raise

    return guarded


def _deleted(key: str) -> bool:
    try:
        Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
    except OSError:
        return False
    return True
