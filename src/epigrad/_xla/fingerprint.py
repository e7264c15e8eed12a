"""Whether the code has changed: one hash of epigrad's source, of a user's files, and of what they are given."""

import ast
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from epigrad._xla.reads import files_read_by

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "numpy", "numpyro", "optax", "optimistix", "scipy")
_NOT_THE_USERS = frozenset(["epigrad", "pandas", *_LIBRARIES, *sys.stdlib_module_names]) - {"__main__"}
_Code = type | types.FunctionType


def fingerprint(*values: object) -> str:
    """Hash epigrad's source with the content of `values`. Unlike a pickle, it is the same in every process.

    A `Path` stands for the text of a Python file and of the modules beside it that it imports, wherever they lie,
    and for the data that it read if it has been run. A class or a function stands for its name: add `own_files` for its
    code. A dataclass's field with `compare=False` is left out.
    """
    digest = hashlib.sha256(_source())
    for part in _parts(values):
        content = part if isinstance(part, bytes) else f"{part.__module__}.{part.__qualname__}".encode()
        digest.update(len(content).to_bytes(8) + content)
    return digest.hexdigest()[:32]


def own_modules(value: object) -> list[str]:
    """Name the user's modules that define any class or function within `value`."""
    modules = {str(part.__module__) for part in _parts(value) if not isinstance(part, bytes)}
    return sorted(name for name in modules if name.partition(".")[0] not in _NOT_THE_USERS)


def own_files(value: object) -> list[Path]:
    """Find the files of `own_modules`. Code that was typed into a notebook has none."""
    return [Path(file) for name in own_modules(value) if (file := getattr(sys.modules.get(name), "__file__", None))]


@functools.cache
def versions() -> tuple[str, ...]:
    """List the versions of Python and the numerical libraries, for a fingerprint that promises the same numbers."""
    return str(sys.version_info[:2]), *map(version, _LIBRARIES)


@functools.cache
def _source() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=lambda file: file.parts)
    return hashlib.sha256(b"\0".join(map(_text, files))).digest()


def _text(file: Path) -> bytes:
    """Read a file with Unix line ends, so that a checkout on Windows counts as the same code."""
    return file.read_bytes().replace(b"\r\n", b"\n")


def _parts(value: Any) -> Iterator[bytes | _Code]:
    if isinstance(value, _Code):
        yield value
        return
    # A path's class differs between systems.
    yield Path if isinstance(value, Path) else type(value)
    inside = _inside(value)
    if inside is None:
        yield value if isinstance(value, bytes) else repr(value).encode()
        return
    yield str(len(inside)).encode()
    for item in inside:
        yield from _parts(item)


def _inside(value: Any) -> list[object] | None:
    """List what a value is made of, or give None if its `repr` says it all."""
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, Path):
        return [*_with_neighbours(value), *_data_of(value)]
    if library == "pandas" and hasattr(value, "axes"):
        return [value.axes, value.to_numpy()]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return [str((array.dtype, array.shape)), array.tolist() if array.dtype.kind == "O" else array.tobytes()]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if is_dataclass(value):
        return [getattr(value, each.name, None) for each in fields(value) if each.compare]
    return sorted(vars(value).items()) if library == "numpyro" and hasattr(value, "__dict__") else None


def _with_neighbours(file: Path) -> list[object]:
    """Read a file, and each module that it imports from its own folder, directly or not."""
    texts = [_text(file)] if file.is_file() else []
    found, waiting = dict[str, bytes](), list(texts)
    while waiting:
        for module in _imported(waiting.pop()):
            package = file.parent / module
            for path in (package.with_suffix(".py"), *package.rglob("*.py")):
                if path.is_file() and (key := path.relative_to(file.parent).as_posix()) not in found:
                    found[key] = _text(path)
                    waiting.append(found[key])
    return [*texts, *sorted(found.items())]


def _data_of(file: Path) -> list[bytes]:
    """Hash each file that it read, in the order of reading. One that has gone counts as empty."""
    return [hashlib.sha256(each.read_bytes() if each.is_file() else b"").digest() for each in files_read_by(file)]


def _imported(code: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except (SyntaxError, ValueError):
        return set()  # Running the file reports this.
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    return {name.partition(".")[0] for name in names} - {"epigrad"}
