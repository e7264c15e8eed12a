"""What tracing bakes into a program besides its arrays. With `fingerprint`, it names a stored trace.

epigrad's own code is identified by its name. A user's file would not do, since a global can change while the
file does not. So that code is identified by its bytecode and by every value that it can reach: constants, globals,
closures, and what it takes from other modules. Only functions known to be pure are accepted, so code that might read a
file, the clock or the environment has no key, and is never cached.
"""

import builtins
import dataclasses
import dis
import functools
import hashlib
import math
import re
import sys
import types
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.scipy.special
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from epigrad.core.parameters import Unset
from epigrad.messages import Message

#: What Equinox writes in a tree's structure for a field that is not set.
ABSENT = jax.tree.structure(eqx.Module()).node_data()[1][0]  # type: ignore[attr-defined]

_JITTED: type = type(jax.jit(abs))
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
# The parts of epigrad that a user's code may call by name, since they read nothing but their arguments.
_CALLABLE = ("epigrad.core.", "epigrad.errors.")
_EXTENSIBLE = (*_CALLABLE, "epigrad.models.", "epigrad.control.", "epigrad.problems.")
# The code for whose source or version a stored trace has a fingerprint.
_TRUSTED = ("epigrad.", "diffrax.", "equinox.", "lineax.", "optimistix.")
_BUILTINS = (
    "abs all any bool dict divmod enumerate filter float int isinstance len list map max min pow range reversed round "
    "slice sorted str sum super tuple zip NotImplementedError TypeError ValueError"
)
_IMPURE = re.compile(r"_|load|save|from|genfrom|memmap|empty|ndarray|get|set|show|info|test|.*(date|busday|print)")
_IMPURE_STEPS = ("IMPORT_NAME", "STORE_GLOBAL", "DELETE_GLOBAL")
# What Python and Equinox write into every class. It follows from the rest, or is only for people.
_BOOKKEEPING = re.compile(
    r"__(module|doc|annotat\w+|abstract\w+|dataclass_\w+|match_args|firstlineno|static_attributes|replace)__|_abc_impl"
)


class Key(NamedTuple):
    """`whole` stands for everything, and `foreign` for the user's code alone. `code` lists what is the user's."""

    whole: str
    foreign: str | None
    code: list[object]


class _Doubt(Exception):
    """Raised for a value that could differ in another process without changing the key."""


def key_of(value: object) -> Key | None:
    """The key of functions, tree structures and plain values, or None if there can be no sure one."""
    reading = _Reading()
    try:
        reading.add(value, foreign=False)
        reading.add_members()
    except Exception:  # A user's objects can fail in any way when they are looked into, and that too is a doubt.
        return None
    return Key(reading.whole.hexdigest(), reading.foreign.hexdigest() if reading.seen else None, list(reading.seen))


class _Reading:
    def __init__(self) -> None:
        self.whole, self.foreign = hashlib.sha256(), hashlib.sha256()
        #: The user's classes, functions and modules, each with its place.
        self.seen: dict[Any, int] = {}
        self._names: set[str] = set()

    def add(self, value: Any, foreign: bool = True) -> None:
        """`foreign` says that a user's code can reach the value."""
        kind = type(value)
        if kind in _PLAIN or value is ABSENT:
            self._note(foreign, value)
        elif value is dataclasses.MISSING:
            self._note(foreign, "no default")
        elif id(value) in _pure():
            self._note(foreign, "pure", _pure()[id(value)])
        elif kind is _JITTED and _trusted_name(inner := value.__wrapped__):
            self._add_code(inner, foreign)
        elif isinstance(value, type | types.FunctionType | types.ModuleType):
            self._add_code(value, foreign)
        elif kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            self._note(foreign, kind.__name__, *_contents(value))
        else:
            parts = list(self._parts(value))
            self._note(foreign, kind.__name__, len(parts))
            for part in parts:
                self.add(part, foreign)

    def add_members(self) -> None:
        """Whatever the user's code might take from a module: each member whose name occurs anywhere in that code."""
        done: set[tuple[types.ModuleType, str]] = set()
        while left := [
            (module, name)
            for module in self.seen
            if isinstance(module, types.ModuleType)
            for name in sorted(self._names.intersection([*dir(module), *vars(module)]))
            if (module, name) not in done
        ]:
            done.update(left)
            for module, name in left:
                self.add((self.seen[module], name, getattr(module, name)))

    def _note(self, foreign: bool, *words: object) -> None:
        text = repr(words).encode()
        self.whole.update(text)
        if foreign:
            self.foreign.update(text)

    def _parts(self, value: Any) -> Iterable[object]:
        kind = type(value)
        if kind in (tuple, list):
            return value
        if kind in (dict, types.MappingProxyType):
            return value.items()
        if kind is frozenset:
            return sorted(value, key=repr)
        if kind is Unset:
            return (float(value),)
        if isinstance(value, Message):
            return value.msgid, value.arguments
        if kind is slice:
            return value.start, value.stop, value.step
        if kind in (staticmethod, classmethod):
            return (value.__func__,)
        if kind is property:
            return value.fget, value.fset
        if kind is functools.partial:
            return value.func, value.args, value.keywords
        if kind is types.CodeType:
            return self._steps(value)
        if kind is PyTreeDef:
            node = value.node_data()
            if node and node[0] is Partial:
                return "Partial", getattr(node[1], "fun", node[1]), value.children()
            return node and (None if node[0] is type(None) else node[0], node[1]), value.children()
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return kind, tuple(value)
        if dataclasses.is_dataclass(value):
            return kind, [(each.name, getattr(value, each.name, ABSENT)) for each in dataclasses.fields(value)]
        raise _Doubt(value)

    def _add_code(self, code: Any, foreign: bool) -> None:
        name = _trusted_name(code)
        if name and (not foreign or name.startswith(_EXTENSIBLE if isinstance(code, type) else _CALLABLE)):
            if isinstance(code, type) and _is_patched(code):
                raise _Doubt(code)
            return self._note(foreign, "trusted", name)
        known = code in self.seen
        self._note(True, "own", self.seen.setdefault(code, len(self.seen)))
        if known:
            return None
        if isinstance(code, types.ModuleType):
            # A module's __getattr__ can make up members that dir() does not list.
            lazy = "__getattr__" in vars(code) or type(code) is not types.ModuleType
            if lazy and code.__name__.partition(".")[0] not in ("epigrad", "jax", "numpy"):
                raise _Doubt(code)
            return None
        return self._add_class(code) if isinstance(code, type) else self._add_function(code)

    def _add_class(self, kind: Any) -> None:
        if type(kind) is not type(eqx.Module) or _trusted_name(kind):
            raise _Doubt(kind)
        for base in kind.__bases__:
            if (name := _trusted_name(base)) and not _is_patched(base):
                self._note(True, "base", name)
            else:
                self.add(base)
        members = {name: each for name, each in vars(kind).items() if not _BOOKKEEPING.fullmatch(name)}
        if vars(kind)["__dataclass_params__"].init and members["__init__"].__code__.co_filename == "<string>":
            del members["__init__"]
        fields = [
            (each.name, repr(each.type), each.init, each.metadata, each.default, each.default_factory)
            for each in dataclasses.fields(kind)
        ]
        self.add((kind.__name__, members, fields))

    def _add_function(self, function: types.FunctionType) -> None:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        scope = vars(builtins) | function.__globals__
        reached = {name: scope[name] for name in _globals(function.__code__)}
        self.add((function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), cells, reached))

    def _steps(self, code: types.CodeType) -> Iterable[object]:
        if any(name.startswith("__") and name != "__init__" for name in code.co_names):
            raise _Doubt(code)
        self._names.update(code.co_names)
        signature = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames
        return code.co_code, code.co_exceptiontable, code.co_consts, code.co_names, code.co_freevars, signature


def _globals(code: types.CodeType) -> list[str]:
    steps = list(dis.get_instructions(code))
    if any(step.opname in _IMPURE_STEPS for step in steps):
        raise _Doubt(code)
    inner = [name for each in code.co_consts if isinstance(each, types.CodeType) for name in _globals(each)]
    return [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")] + inner


def _contents(array: Any) -> tuple[object, ...]:
    if isinstance(array, jax.core.Tracer) or getattr(array.dtype, "kind", "O") not in "biufcU":
        raise _Doubt(array)
    digest = hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
    return array.shape, array.dtype.str, getattr(array, "weak_type", False), digest


def _trusted_name(code: Any) -> str | None:
    """The name of a class or function that its trusted module really holds. `exec` lets code claim any name."""
    if not isinstance(code, type | types.FunctionType) or not str(code.__module__).startswith(_TRUSTED):
        return None
    path, module = code.__qualname__.split("."), sys.modules.get(code.__module__)
    held = functools.reduce(lambda owner, name: getattr(owner, name, None), path, module)
    jitted = getattr(held, "__wrapped__", None) if type(held) is _JITTED else None
    return f"{code.__module__}.{code.__qualname__}" if held is code or jitted is code else None


def _is_patched(kind: type) -> bool:
    """Whether a method of one of epigrad's classes has been replaced, so that its source misleads."""
    for base in (each for each in kind.__mro__ if each.__module__.startswith("epigrad.")):
        for name, member in vars(base).items():
            if isinstance(member, types.FunctionType) and not name.startswith("__") and not issubclass(base, tuple):
                code, home = member.__code__, sys.modules[base.__module__].__file__
                if (code.co_filename, code.co_qualname) != (home, f"{base.__qualname__}.{name}"):
                    return True
    return False


@functools.cache
def _pure() -> dict[int, str]:
    """The names, by identity, of the libraries' functions whose results depend on their arguments alone."""
    modules = math, np, np.linalg, jax.numpy, jax.numpy.linalg, jax.lax, jax.nn, jax.scipy.special
    members = [(module, name) for module in modules for name in sorted(vars(module)) if not _IMPURE.match(name)]
    members += [(builtins, name) for name in _BUILTINS.split()] + [(jax, "vmap")]
    found = {f"{module.__name__}.{name}": vars(module)[name] for module, name in members}
    return {id(each): name for name, each in found.items() if callable(each)}
