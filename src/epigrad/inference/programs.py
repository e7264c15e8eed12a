"""Compiled programs: kept for reuse, timed apart from the work, and cheap to call."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from epigrad.inference.traces import traced

#: Draws in one call, so that their number never causes a compilation.
BATCH = 500
_KEPT = 64
_compiled: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.RLock()


class Programs:
    """Binds functions of a pytree to compiled code, and adds up the seconds spent compiling."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def bind(self, function: Callable[..., Any], tree: Any) -> Callable[..., Any]:
        """`function(tree, *arrays)` as a function of the arrays, which returns NumPy.

        The tree is flattened once, because doing so at each call costs more than a gradient does.
        """
        leaves, structure = jax.tree.flatten(tree)
        leaves = [np.asarray(leaf) for leaf in leaves]
        key = (function, structure, _shapes(leaves))
        on_device = jax.device_put(leaves)
        bound: dict[Any, Any] = {}

        def call(*arrays: Any) -> Any:
            shapes = _shapes(arrays)
            if shapes not in bound:
                bound[shapes] = self._compile((*key, shapes), on_device, arrays)
            return jax.tree.map(np.asarray, bound[shapes](on_device, *arrays))

        return call

    def _compile(self, key: tuple[Any, ...], leaves: list[Any], arrays: tuple[Any, ...]) -> Any:
        function, structure = key[:2]
        with _lock:
            if key not in _compiled:
                began = time.perf_counter()
                flat = jax.jit(lambda leaves, *arrays: function(structure.unflatten(leaves), *arrays))
                name = f"{function.__module__}.{function.__qualname__}"
                _compiled[key] = traced(flat, name, structure, (leaves, *arrays)).lower(leaves, *arrays).compile()
                self.seconds += time.perf_counter() - began
                if len(_compiled) > _KEPT:
                    _compiled.popitem(last=False)
            _compiled.move_to_end(key)
            return _compiled[key]


def in_batches(call: Callable[[Any], Any], rows: Any) -> Any:
    """`call` on any number of rows, `BATCH` at a time."""
    count = len(jax.tree.leaves(rows)[0])
    batches = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
    results = (call(jax.tree.map(itemgetter(batch), rows)) for batch in batches)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _shapes(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
