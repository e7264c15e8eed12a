"""Reading a study file, with a message that names the key at fault."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from epigrad.app.studies.folders import FORMAT_VERSION, STUDY, read_summary
from epigrad.app.studies.schema import Study
from epigrad.app.studies.upgrade import upgrade_study
from epigrad.errors import InputError, unknown_name

StudySource = str | os.PathLike[str] | Mapping[str, Any] | Study

_MOST_BYTES = 5_000_000


def read_study(source: StudySource) -> Study:
    """A study from its file, whose folder its relative paths start from, or from a dict of the same form."""
    if isinstance(source, Study):
        return source
    if isinstance(source, Mapping):
        table, folder, where = _as_in_toml(source), Path(), ""
    else:
        path = Path(source).expanduser()
        table, folder, where = _read_toml(path), path.parent, f"{source}: "
        if path.name == STUDY and (saved := read_summary(folder)) and saved["format_version"] < FORMAT_VERSION:
            table = upgrade_study(table)
    try:
        return Study.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        raise InputError(where + _explained(error, table)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is too large to be a study file. Name a .toml file that says what to run.")
        data = path.read_bytes()
        return tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}. Check its name.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8, as a study file must be. Save it again as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and a Windows path 'single' ones."
        ) from None


def _as_in_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_in_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_as_in_toml(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _explained(error: ValidationError, table: Any) -> str:
    """The first fault, named by the key that the user wrote. Of a union's errors, it is the most deeply nested."""
    faults = [(_keys(fault["loc"], table), fault) for fault in error.errors()]
    first = faults[0][0]
    near = [pair for pair in faults if pair[0][: len(first)] == first or pair[1]["type"] == "extra_forbidden"]
    keys, fault = max(
        near, key=lambda pair: (pair[1]["type"] == "extra_forbidden", len(pair[0]), pair[1]["type"] != "literal_error")
    )
    place = ".".join(str(key + 1) if isinstance(key, int) else key for key in keys)
    if fault["type"] == "extra_forbidden":
        inside = place.rpartition(".")[0]
        homes = [name for name in Study.model_fields if keys[-1] in _known([name])]
        if homes and keys[-1] not in _known(keys[:-1]):
            return f"{keys[-1]} belongs under [{homes[0]}], not {f'[{inside}]' if inside else 'at the top'}. Move it."
        return str(unknown_name(f"key in [{inside}]:" if inside else "key", keys[-1], _known(keys[:-1])))
    if fault["type"] == "missing":
        return f"[{place}] lacks {fault['loc'][-1]}. Add it."
    if fault["type"] == "value_error":
        return (f"{place}: " if place else "") + str(fault["ctx"]["error"])
    remedies = {
        "string_pattern_mismatch": "A name has up to 40 letters, digits, _ or -",
        "model_type": "It should be a table",
    }
    remedy = remedies.get(fault["type"], fault["msg"].replace("Input", "It", 1))
    return f"{place} is {fault['input']!r:.80}. {remedy}."


def _keys(location: tuple[Any, ...], table: Any) -> list[Any]:
    """Pydantic's location without its names for the branches of a union."""
    keys = []
    for key in location:
        if (isinstance(table, dict) and key in table) or (isinstance(table, list) and isinstance(key, int)):
            keys.append(key)
            table = table[key]
    return keys


def _known(keys: list[Any]) -> list[str]:
    """The keys that the table at `keys` may have."""
    kind: Any = Study
    for key in keys:
        if kind is not None and key in kind.model_fields:
            kind = _table_in(kind.model_fields[key].annotation)
    return [field.alias or name for name, field in kind.model_fields.items()] if kind else []


def _table_in(annotation: Any) -> Any:
    if isinstance(annotation, type(BaseModel)):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
