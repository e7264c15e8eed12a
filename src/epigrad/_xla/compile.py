"""The one cache of compiled programs: in memory for this process, and through `traces` on disk for later ones."""

import itertools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from epigrad._process import cores
from epigrad._xla.config import has_older_emitters, refuse_forked
from epigrad._xla.traces import lowered
from epigrad._xla.unfusing import undo_faulty_fusions

T = TypeVar("T")
# Compiled code from leaves to leaves, and the structure of its result.
_Program = tuple[Compiled, PyTreeDef]

#: Draws in one call. It is fixed so that the number of draws never causes a compilation.
BATCH = 500
_KEPT = 128
#: Moving a tree to the device costs as much as passing it in this many calls.
_FEW_CALLS = 25
#: LLVM's levels of optimisation. The time that the full one takes grows as the square of a kernel's length.
_NO_EFFORT, SOME_EFFORT, _FULL_EFFORT = 0, 1, 3

_compiled: OrderedDict[Hashable, Future[_Program]] = OrderedDict()
_lock = threading.RLock()
_hot: set[object] = set()

# Every model imports this module, so nothing of ours is compiled before this.
undo_faulty_fusions()


class _Request(NamedTuple):
    """What to compile, and the `key` under which its program is kept."""

    key: Hashable
    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]
    static: dict[str, Hashable]
    effort: int

    @classmethod
    def of(cls, function: Callable[..., PyTree], tree: PyTree, arrays: tuple[PyTree, ...]) -> "_Request":
        """The request for `function(tree, *arrays)`. `bind` and `precompile` share it, so they agree on the key."""
        arguments = (jax.tree.map(np.asarray, tree), *arrays)
        leaves, structure = jax.tree.flatten(arguments)
        return cls(
            (function, structure, _shapes(leaves)), function, arguments, {}, getattr(tree, "effort", _FULL_EFFORT)
        )


class Compiler:
    """Runs functions as compiled code that returns NumPy, and adds up the seconds spent on compiling them."""

    def __init__(self) -> None:
        refuse_forked()
        self.seconds = 0.0

    def call(self, jitted: Wrapped, *arguments: PyTree, optimised: Hashable = True, **static: Hashable) -> Any:
        """A function that is already under `jax.jit`, with its static arguments by keyword.

        Code that is not `optimised` compiles sooner and runs slower.
        """
        leaves, structure = jax.tree.flatten(arguments)
        key: tuple[object, ...] = (jitted, structure, tuple(map(jax.typeof, leaves)), tuple(static.items()))
        function = jitted.__wrapped__  # type: ignore[attr-defined]
        request = _Request(key, function, arguments, static, _FULL_EFFORT if optimised else _NO_EFFORT)
        return _run(self._program(request), leaves)

    def bind(self, function: Callable[..., T], tree: PyTree) -> Callable[..., T]:
        """`function(tree, *arrays)` as a function of the arrays.

        The tree is flattened once, because doing so at each call costs more than a gradient does. Its attribute
        `effort`, if it has one, says how hard to optimise.
        """
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        calls = itertools.count()
        bound: dict[Hashable, _Program] = {}

        def call(*arrays: PyTree) -> T:
            nonlocal leaves
            if next(calls) == _FEW_CALLS:
                leaves = jax.device_put(leaves)
            given, layout = jax.tree.flatten(arrays)
            shapes = (layout, _shapes(given))
            if shapes not in bound:
                bound[shapes] = self._program(_Request.of(function, tree, arrays))
            return _run(bound[shapes], leaves + given)

        return call

    def precompile(self, function: Callable[..., object], tree: PyTree, *arrays: PyTree) -> bool:
        """Begin to compile what `bind(function, tree)` needs for such arrays, on another core, and do not wait.

        Returns whether the compiling is still under way.
        """
        return not self._begun(_Request.of(function, tree, arrays)).done()

    def _program(self, request: _Request) -> _Program:
        program = self._begun(request)
        if not program.done():
            with _lock:
                began = time.perf_counter()
                program.exception()
                self.seconds += time.perf_counter() - began
        if program.exception():
            _compiled.pop(request.key, None)
        return program.result()

    def _begun(self, request: _Request) -> Future[_Program]:
        """Start compiling. Tracing runs a user's Python, so it stays on the caller's thread. Only XLA's work moves."""
        key, function, arguments, static, effort = request
        with _lock:
            if key not in _compiled:
                began = time.perf_counter()
                leaves, structure = jax.tree.flatten(arguments)
                program, result = lowered(function, structure, static, leaves)
                thread = ThreadPoolExecutor(1)
                options = _options(function, effort)
                _compiled[key] = thread.submit(lambda: (program.compile(options), result))
                thread.shutdown(wait=False)
                self.seconds += time.perf_counter() - began
                if len(_compiled) > _KEPT:
                    _compiled.popitem(last=False)
            _compiled.move_to_end(key)
            return _compiled[key]


def hot(function: T) -> T:
    """Mark a function in which most of a run's time goes, so that no speed is given up to compile it sooner."""
    _hot.add(function)
    return function


def _options(function: Callable[..., PyTree], effort: int) -> dict[str, Any]:
    # XLA otherwise uses half the width of AVX-512, and a gradient over many chains takes a third longer.
    options: dict[str, Any] = {"xla_backend_optimization_level": effort, "xla_cpu_prefer_vector_width": 512}
    if effort == SOME_EFFORT and function not in _hot and has_older_emitters():
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def forget_programs() -> None:
    """Drop the programs that this process has compiled."""
    with _lock:
        _compiled.clear()


def _run(program: _Program, leaves: list[Any]) -> Any:
    compiled, result = program
    return jax.tree.unflatten(result, map(np.asarray, compiled(*leaves)))


def in_parallel(function: Callable[[Any], T], items: Iterable[object], threads: int | None = None) -> list[T]:
    """`function` of each item, by default on a thread for each core. Compiled code releases the interpreter's lock."""
    pool = ThreadPoolExecutor(threads or min(cores(), 8))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_batches(call: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Apply `call` to any number of rows, `BATCH` at a time, and give NumPy arrays."""
    count = len(jax.tree.leaves(rows)[0])
    batches = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
    # One at a time: batched LAPACK blocks a thread of XLA's pool while it waits for the others, so calls from several
    # threads can deadlock.
    results = [call(jax.tree.map(itemgetter(batch), rows)) for batch in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _shapes(leaves: list[Any]) -> tuple[Hashable, ...]:
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)
