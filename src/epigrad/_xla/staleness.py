"""Forgetting compiled programs when the code behind them changes within one process, as in a notebook.

JAX remembers a trace by a model's class, and so misses a new value of a global or a redefined helper. `code_key` would
notice, but takes too long for every call, and gives up on code that it cannot vouch for.
"""

import dataclasses
import functools
import sys
import sysconfig
import types
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from epigrad._xla.compile import forget_programs

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_INSTALLED = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), "<frozen")
_snapshots: dict[type, "_Snapshot"] = {}


def forget_if_changed(module: object) -> None:
    """Drop every compiled program if the class of `module`, or of a module within it, reaches anything new."""
    now = _Snapshot(type(module))
    if _snapshots.setdefault(type(module), now).marks != now.marks:
        _snapshots[type(module)] = now
        forget_programs()
        jax.clear_caches()
    for field in dataclasses.fields(module) if isinstance(module, eqx.Module) else ():
        if isinstance(inner := getattr(module, field.name, None), eqx.Module):
            forget_if_changed(inner)


class _Snapshot:
    """`marks` stand for all that a class's methods can reach: numbers by their value, and code by its identity."""

    def __init__(self, kind: type) -> None:
        self.marks: list[object] = []
        #: Holding an object keeps its id from being used again.
        self._held: dict[int, object] = {}
        self._names: set[str] = set()
        self._modules: list[types.ModuleType] = []
        self._add(kind)
        for module in self._modules:
            self._add_all([each for name, each in vars(module).items() if name in self._names])

    def _add_all(self, values: Any) -> None:
        for value in values:
            self._add(value)

    def _add(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            return self.marks.append(repr(value))
        if isinstance(value, np.ndarray) or (
            type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy")
        ):
            array = np.asarray(value)
            return self.marks.append((array.shape, zlib.crc32(array.tobytes()) if array.dtype != object else None))
        if id(value) in self._held:
            return self.marks.append(None if isinstance(value, dict | list | tuple | set) else id(value))
        self._held[id(value)] = value
        if isinstance(value, dict | list | tuple | set):
            self.marks.append(len(value))
            return self._add_all([*value, *value.values()] if isinstance(value, dict) else value)
        self.marks.append(id(value))
        return self._add_all(self._within(value))

    def _within(self, value: Any) -> list[Any]:
        if isinstance(value, type):
            members = (each for base in value.__mro__[:-1] for each in vars(base).items())
            return [each for name, each in members if not name.startswith(("__", "_abc")) or name == "__call__"]
        if isinstance(value, types.FunctionType):
            if _is_installed(value.__code__.co_filename):
                return [getattr(value, "__wrapped__", None)]
            self._names.update(names := _names_in(value.__code__))
            cells = [_contents(cell) for cell in value.__closure__ or ()]
            return [value.__code__, value.__defaults__, *cells, *map(value.__globals__.get, names)]
        if isinstance(value, types.ModuleType):
            self._modules += [value] * (not _is_installed(vars(value).get("__file__") or "<frozen"))
            return []
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        own = vars(value) if hasattr(value, "__dict__") else {}
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in own:
            return [value.__wrapped__]
        return [*own.values(), type(value)] if _is_a_users(type(value)) else []


@functools.cache
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names_in(each))
    return tuple(dict.fromkeys([*code.co_names, *inner]))


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # Its variable is not assigned yet.
        return None


@functools.cache
def _is_installed(file: str) -> bool:
    return file.startswith(_INSTALLED) or "-packages" in file


def _is_a_users(kind: type) -> bool:
    """Whether its instances are a user's settings, and not a library's machinery with caches of its own."""
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None) or ("<frozen" if kind.__module__ in sys.builtin_module_names else "")
    return kind is types.SimpleNamespace or not _is_installed(file)
