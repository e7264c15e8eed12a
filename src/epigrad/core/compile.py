"""The one cache of compiled programs: in memory for this process, and as traces on disk for later ones.

JAX's own cache on disk saves compiling, but not the tracing before it, which takes longer. A trace is stored only if
the program is made wholly of epigrad's code, since a user's code may change without any sign of it here.
"""

import contextlib
import functools
import hashlib
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from epigrad._process import cores, refuse_forked
from epigrad.writing import write_whole

T = TypeVar("T")

#: Draws in one call. It is fixed so that the number of draws never causes a compilation.
BATCH = 500
_KEPT = 128
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpyro", "optimistix", "numpy", "scipy")
_TRACED_PACKAGES = ("core", "models", "analysis", "inference")
_DIGEST = hashlib.sha256().digest_size

_compiled: OrderedDict[Hashable, Compiled] = OrderedDict()
_lock = threading.RLock()


class Compiler:
    """Runs functions as compiled code that returns NumPy, and adds up the seconds spent on compiling them."""

    def __init__(self) -> None:
        refuse_forked()
        self.seconds = 0.0

    def call(self, jitted: Wrapped, *arguments: PyTree, **static: Hashable) -> Any:
        """A function that is already under `jax.jit`, with its static arguments by keyword."""
        leaves, structure = jax.tree.flatten(arguments)
        key: tuple[object, ...] = (jitted, structure, tuple(map(jax.typeof, leaves)), tuple(static.items()))
        return jax.tree.map(np.asarray, self._program(key, lambda: jitted.lower(*arguments, **static))(*arguments))

    def bind(self, function: Callable[..., T], tree: PyTree) -> Callable[..., T]:
        """`function(tree, *arrays)` as a function of the arrays.

        The tree is flattened once, because doing so at each call costs more than a gradient does.
        """
        leaves, structure = jax.tree.flatten(tree)
        leaves = [np.asarray(leaf) for leaf in leaves]
        key = (function, structure, _shapes(leaves))
        on_device = jax.device_put(leaves)
        bound: dict[Hashable, Compiled] = {}

        def lower(arrays: tuple[PyTree, ...]) -> Lowered:
            flat = jax.jit(lambda leaves, *arrays: function(jax.tree.unflatten(structure, leaves), *arrays))
            return _stored(flat, function, structure, (on_device, *arrays)).lower(on_device, *arrays)

        def call(*arrays: PyTree) -> T:
            shapes = _shapes(arrays)
            if shapes not in bound:
                bound[shapes] = self._program((*key, shapes), lambda: lower(arrays))
            return jax.tree.map(np.asarray, bound[shapes](on_device, *arrays))

        return call

    def _program(self, key: Hashable, lower: Callable[[], Lowered]) -> Compiled:
        with _lock:
            if key not in _compiled:
                began = time.perf_counter()
                _compiled[key] = lower().compile()
                self.seconds += time.perf_counter() - began
                if len(_compiled) > _KEPT:
                    _compiled.popitem(last=False)
            _compiled.move_to_end(key)
            return _compiled[key]


def in_parallel(function: Callable[[Any], T], items: Iterable[object], threads: int | None = None) -> list[T]:
    """`function` of each item, by default on a thread for each core. Compiled code releases the interpreter's lock."""
    pool = ThreadPoolExecutor(threads or min(cores(), 8))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_batches(call: Callable[[PyTree], T], rows: PyTree) -> T:
    """`call` on any number of rows, `BATCH` at a time."""
    count = len(jax.tree.leaves(rows)[0])
    batches = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
    # One at a time: batched LAPACK blocks a thread of XLA's pool while it waits for the others, so calls from several
    # threads can deadlock.
    results = [call(jax.tree.map(itemgetter(batch), rows)) for batch in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _shapes(tree: PyTree) -> tuple[Hashable, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))


def _stored(program: Wrapped, function: Callable[..., object], structure: PyTreeDef, arguments: PyTree) -> Wrapped:
    """The jitted `program`, from disk if it was traced before. A damaged or unwritable file only costs time."""
    config = jax.config.values
    folder = config["jax_compilation_cache_dir"]
    if not (folder and config["jax_enable_compilation_cache"] and _is_ours(function) and _made_of_ours(structure)):
        return program
    name = f"{function.__module__}.{function.__qualname__}"
    shapes = jax.tree.map(lambda leaf: (leaf.shape, str(leaf.dtype)), arguments)
    settings = (jax.default_backend(), config["jax_default_prng_impl"], config["jax_threefry_partitionable"])
    key = hashlib.sha256(repr((fingerprint(), name, structure, shapes, settings)).encode()).hexdigest()
    path = Path(folder) / "traces" / key
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return jax.jit(jax.export.deserialize(bytearray(stored[_DIGEST:])).call)
    try:
        exported = jax.export.export(program)(*arguments)
    except NotImplementedError:
        # A program that can raise an error holds a call back into Python, which cannot be saved.
        return program
    content = bytes(exported.serialize())
    with contextlib.suppress(OSError):
        write_whole(path, hashlib.sha256(content).digest() + content)
    return jax.jit(exported.call)


def _made_of_ours(structure: PyTreeDef) -> bool:
    node = structure.node_data()
    known = node is None or node[0] in (tuple, list, dict, type(None)) or _is_ours(node[0])
    return known and all(_made_of_ours(child) for child in structure.children())


def _is_ours(code: Callable[..., object]) -> bool:
    """Whether a module of epigrad holds this very class or function. `exec` lets any code claim any module's name."""
    module = sys.modules.get(code.__module__) if code.__module__.startswith("epigrad.") else None
    return (
        functools.reduce(lambda owner, name: getattr(owner, name, None), code.__qualname__.split("."), module) is code
    )


@functools.cache
def fingerprint() -> str:
    """It changes with the source that a fit computes with, and with the libraries' versions."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256(repr([version(library) for library in _LIBRARIES]).encode())
    for file in sorted(file for package in _TRACED_PACKAGES for file in (root / package).rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
