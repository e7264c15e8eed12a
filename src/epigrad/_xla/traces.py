"""Traced programs on disk. JAX's own cache saves compiling, but not the tracing before it, which takes longer."""

import contextlib
import io
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.stages import Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from epigrad._xla.code_key import ABSENT, key_of
from epigrad._xla.fingerprint import fingerprint, versions
from epigrad._xla.store import Store

_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_enable_x64", "jax_default_matmul_precision")

# JAX remembers inner traces by a model's class. This makes it forget them when a global of that class has changed,
# or else they would be stored under the new key.
_foreign_code = jax.make_user_context(None)


def lowered(
    function: Callable[..., PyTree], structure: PyTreeDef, static: dict[str, Any], leaves: list[Any]
) -> tuple[Lowered, PyTreeDef]:
    """`function(*arguments, **static)` from the arguments' leaves to the result's, and the result's structure.

    The trace comes from disk if it is there. A damaged or unwritable file only costs time.
    """
    results: list[PyTreeDef] = []

    @jax.jit
    def program(*leaves: Any) -> list[Any]:
        found, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves), **static))
        results.append(result)
        return found

    config = jax.config.values
    folder = config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"]
    key = key_of((function, structure, static)) if folder else None
    if key is None:
        return program.lower(*leaves), results[0]
    shapes = [(each.shape, str(each.dtype), each.weak_type) for each in map(jax.typeof, leaves)]
    settings = jax.default_backend(), os.environ.get("EQX_ON_ERROR"), [config[name] for name in _SETTINGS]
    name = fingerprint(versions(), key.whole, shapes, settings)
    store, shared = Store(Path(folder) / "traces"), [ABSENT, *key.code]
    if stored := store.get(name):
        trace, result = _unpickled(stored, shared)
        return jax.jit(jax.export.deserialize(trace).call).lower(*leaves), result
    with _foreign_code(key.foreign):
        program.trace(*leaves)
        try:
            exported = jax.export.export(program)(*leaves)
        except (NotImplementedError, ValueError):
            # A call back into Python cannot be saved, nor can some calls into libraries.
            return program.lower(*leaves), results[0]
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        content = _pickled((exported.serialize(), results[0]), shared)
        if _unpickled(content, shared)[1] == results[0]:
            store.put(name, content)
    return jax.jit(exported.call).lower(*leaves), results[0]


def _pickled(value: object, shared: list[Any]) -> bytes:
    """Pickle `value`, with each `shared` object stored as its index. A user's class may not be importable by name."""
    places, file = {id(each): place for place, each in enumerate(shared)}, io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, each: object) -> int | None:
            return places.get(id(each))

    Pickler(file).dump(value)
    return file.getvalue()


def _unpickled(content: bytes, shared: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    return Unpickler(io.BytesIO(content)).load()
