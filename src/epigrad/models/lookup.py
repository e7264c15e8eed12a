"""Finding a class by the name that a user gives it, and the reverse."""

import dataclasses
import hashlib
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx

from epigrad._xla.fingerprint import fingerprint
from epigrad._xla.reads import noting_reads
from epigrad.core.model import Model
from epigrad.core.module import values_of
from epigrad.core.parameters import declaration_of, frozen
from epigrad.errors import InputError, unknown_name
from epigrad.models import CATALOGUE
from epigrad.models.trend import ONLY_FORECASTS, Trend

T = TypeVar("T")

FORECASTERS: dict[str, Any] = {**CATALOGUE, "trend": Trend}
#: The modules that the latest of a user's files imported from its own folder.
_neighbours: set[str] = set()
#: Each file with its neighbours and its data, as they were when it was last run.
_versions: dict[Path, str] = {}


def find_model(name: str) -> type[Model]:
    """The model that `name` stands for: one of the catalogue, or `path/to/file.py:Name`."""
    kind = find_forecaster(name)
    if issubclass(kind, Trend):
        raise InputError(ONLY_FORECASTS)
    return kind


def find_forecaster(name: str) -> type[Model] | type[Trend]:
    """As `find_model`, for `forecast` and `backtest`, which take "trend" and its subclasses too."""
    return find_class(name, FORECASTERS, Model, also=Trend)


def find_class(name: str, catalogue: Mapping[str, type[T]], base: type[T], also: type | None = None) -> type[T]:
    """The subclass of `base` that `name` stands for. Naming a file runs it, as importing it would."""
    what = base.__name__.lower()
    file, _, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Name the {what} in the file too, as in {name}:Name.")
    if not file:
        if name.casefold() not in catalogue:
            raise unknown_name(what, name, catalogue)
        return catalogue[name.casefold()]
    if not Path(file).expanduser().is_file():
        raise InputError(f"There is no file {file}. Name your own {what} as path/to/file.py:Name.")
    defined = vars(run_file(file))
    bases = (base, also or base)
    classes: dict[str, Any] = {
        key: kind for key, kind in defined.items() if inspect.isclass(kind) and issubclass(kind, bases)
    }
    if attribute in classes:
        return classes[attribute]
    if base is Model and isinstance(defined.get(attribute), Model):
        return _with_defaults(run_file(file), attribute)  # type: ignore[return-value]
    if attribute in defined:
        raise InputError(f"{attribute} in {file} is not a {what}. Make it a subclass of epigrad.{base.__name__}.")
    raise unknown_name(f"{what} in {file}", attribute, classes)


@cache
def _with_defaults(module: types.ModuleType, name: str) -> type[Model]:
    return class_with_defaults(vars(module)[name], name, module.__name__)


def class_with_defaults(model: Model, name: str, module: str) -> type[Model]:
    """A class whose defaults are the values of a model, such as one that `stratify` made."""
    own, values = {each.name: each for each in dataclasses.fields(model)}, values_of(model)
    defaults = {
        key: eqx.field(
            default=frozen(values[key]),
            static=each.metadata.get("static", False),
            metadata={"epigrad": declaration_of(each)},
        )
        for key, each in own.items()
    }
    namespace = {"__annotations__": {key: each.type for key, each in own.items()}, "__module__": module}
    return type(Model)(name, (type(model),), namespace | defaults)  # type: ignore[misc]


def run_file(file: str | Path) -> types.ModuleType:
    """Run a user's file, which defines its classes."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {file}.")
    path = path.resolve()
    if path in _versions and _versions[path] != fingerprint(path):
        _run.cache_clear()
    module = _run(path, path.read_bytes())
    _versions[path] = fingerprint(path)
    return module


def name_of(kind: type, catalogue: Mapping[str, type] = FORECASTERS) -> str:
    """The name by which `find_class` finds `kind`; the bare name of a class that is in no file."""
    for name, known in catalogue.items():
        if known is kind:
            return name
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return f"{file}:{kind.__name__}" if file else kind.__name__


# Cached, so that naming an unchanged file twice gives the same class, which is then compiled only once.
@cache
def _run(path: Path, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"_epigrad_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # As when Python runs a script, the file may import its neighbours. Another folder's may have the same names.
    for name in _neighbours:
        sys.modules.pop(name, None)
    _neighbours.clear()
    importlib.invalidate_caches()
    before = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        with noting_reads(path):
            exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f", line {lines[-1]}," if lines else ""
        raise InputError(f"{path}{where} could not be run. {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
        _neighbours.update(name for name in sys.modules.keys() - before if _lies_beside(name, path))
    return module


def _lies_beside(name: str, path: Path) -> bool:
    file, place = getattr(sys.modules[name], "__file__", None), path.parent / name.partition(".")[0]
    return file is not None and (Path(file) == place.with_suffix(".py") or Path(file).is_relative_to(place))
