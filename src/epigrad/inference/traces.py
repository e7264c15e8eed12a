"""Traced programs on disk. JAX's own cache saves compiling; this one saves the tracing before it, which takes longer.

Only programs made wholly of epigrad's code are kept, since a user's model may change without any sign of it here.
"""

import contextlib
import functools
import hashlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from epigrad.writing import write_whole

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpyro", "optimistix", "numpy", "scipy")
_TRACED_PACKAGES = ("core", "models", "analysis", "inference")
_DIGEST = hashlib.sha256().digest_size


def traced(program: Any, name: str, structure: Any, arguments: tuple[Any, ...]) -> Any:
    """The jitted `program`, from disk if it was traced before. A damaged or unwritable file only costs time."""
    config = jax.config.values
    folder = config["jax_compilation_cache_dir"]
    if not (folder and config["jax_enable_compilation_cache"] and name.startswith("epigrad.") and _is_ours(structure)):
        return program
    shapes = jax.tree.map(lambda leaf: (leaf.shape, str(leaf.dtype)), arguments)
    settings = (jax.default_backend(), config["jax_default_prng_impl"], config["jax_threefry_partitionable"])
    key = hashlib.sha256(repr((_fingerprint(), name, structure, shapes, settings)).encode()).hexdigest()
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


def _is_ours(structure: Any) -> bool:
    node = structure.node_data()
    known = node is None or node[0].__module__.split(".")[0] in ("builtins", "epigrad")
    return known and all(_is_ours(child) for child in structure.children())


@functools.cache
def _fingerprint() -> str:
    root = Path(__file__).parents[1]
    digest = hashlib.sha256(repr([version(library) for library in _LIBRARIES]).encode())
    for file in sorted(file for package in _TRACED_PACKAGES for file in (root / package).glob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
