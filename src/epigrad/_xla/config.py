"""JAX's flags and cache settings, made without importing it. Whatever the user has already set is left alone."""

import functools
import os
import sys
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_path

from epigrad.errors import InputError

# Compiles a loop into one kernel; without it jax 0.10 runs a day-by-day scan ten times slower.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# In these versions of jaxlib, YNNPACK's fusions get a sum over a matrix product wrong from 16,385 rows on (jax issue
# 39103).
_MISCOMPILING = ("0.10.2",)
# This makes no such fusions. A child process inherits it, and jaxlib aborts on a flag that it does not know. So it is
# an old flag that names a new pass, which other versions ignore.
_NO_FUSIONS = "--xla_disable_hlo_passes=dot-library-rewriter"

_forked_from_jax = False


def cache_folder() -> Path:
    """Where downloads and compiled code are kept: `EPIGRAD_CACHE`, or the user's cache folder."""
    return Path(os.environ.get("EPIGRAD_CACHE") or user_cache_path("epigrad"))


def miscompiles() -> bool:
    """Whether this jaxlib must do without YNNPACK's fusions."""
    return version("jaxlib") in _MISCOMPILING


@functools.cache
def has_older_emitters() -> bool:
    """Whether this jaxlib can still emit code without MLIR, which takes half as long and runs a little slower."""
    return version("jaxlib").startswith("0.10.")


def configure() -> None:
    """Ask JAX for float64, fused loops and a compilation cache on disk, without importing it."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={_LOOP_OPTION}".strip()
    if _NO_FUSIONS not in flags and miscompiles():
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_NO_FUSIONS}".strip()
    _default("jax_enable_x64", True, jax_default=False)
    _default("jax_compilation_cache_dir", str(cache_folder() / "compiled"), jax_default=None)
    _default("jax_persistent_cache_min_compile_time_secs", 0.0, jax_default=1.0)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def require_float64() -> None:
    """Refuse to compute in 32 bits, which the solvers' tolerances are beyond."""
    if not sys.modules["jax"].config.read("jax_enable_x64"):
        raise InputError("epigrad needs float64, which is switched off. Unset JAX_ENABLE_X64, or set it to 1.")


def _note_fork() -> None:
    global _forked_from_jax
    # JAX has no public way to ask whether it has started, short of starting it.
    _forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def refuse_forked() -> None:
    """A fork copies JAX without its threads, so that a computation would wait for them for ever."""
    if _forked_from_jax:
        raise InputError(
            "This process was forked from one that had already used JAX, and would hang. Start processes with spawn: "
            'multiprocessing.get_context("spawn").Pool(), or mp_context= for a ProcessPoolExecutor.'
        )


def _default(option: str, value: object, jax_default: object) -> None:
    if option.upper() in os.environ:
        return
    jax = sys.modules.get("jax")
    if jax is None:
        os.environ[option.upper()] = str(value)
    elif getattr(jax.config, option) == jax_default:
        jax.config.update(option, value)
