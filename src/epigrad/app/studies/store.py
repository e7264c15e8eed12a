"""Saving a result as plain files, and loading it again."""

import importlib
import json
import os
import platform
import re
import warnings
from collections.abc import Sequence
from importlib import metadata
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from epigrad.app.studies.checksums import checksum_of_summary, checksums, damage
from epigrad.app.studies.folders import (
    FORMAT_VERSION,
    PAGE,
    POSTERIOR,
    SPECIFICATION,
    STUDY,
    SUMMARY,
    Recorded,
    appearing_whole,
    check_not_read,
    paths_in,
    read_summary,
    write_files,
)
from epigrad.app.studies.tables import read_table, write_table
from epigrad.app.studies.upgrade import upgrade
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.results import Json, Result, to_json
from epigrad.writing import write_whole

if TYPE_CHECKING:
    import xarray as xr


_LIBRARIES = ("epigrad", "jax", "jaxlib", "diffrax", "numpyro", "optax", "numpy", "pandas", "xarray", "arviz")
_CLASSES = {
    "fit": ("epigrad.posterior.result", "Fit"),
    "trend": ("epigrad.posterior.result", "Fit"),
    "pooled": ("epigrad.posterior.result", "PooledFit"),
    "together": ("epigrad.posterior.result", "PooledFit"),
    "plan": ("epigrad.control", "Plan"),
    "scenarios": ("epigrad.control.decisions", "ScenarioSet"),
    "analysis": ("epigrad.analysis", "Analysis"),
}


def save(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    force: bool = False,
    lang: str = "en",
    beside: Sequence[Result] = (),
    page: bool = True,
) -> Path:
    """Save a result with its report in a folder, which appears whole or not at all, and give the folder's path.

    Args:
        result: Any result, such as a fit or a plan.
        folder: A new or empty folder.
        force: Replace an earlier result there. Files of your own in the folder are kept.
        lang: The language of the page: "en" or "ja".
        beside: Results that share its page, such as the fit behind a plan. They get subfolders named by their kind.
        page: Whether to draw the page. If that fails, the rest is saved all the same.
    """
    for each in (result, *beside):
        if not isinstance(each, Result):
            raise InputError(f"Only a result, such as a fit or a plan, can be saved, not a {type(each).__name__}.")
    kinds = [other.summary["kind"] for other in beside]
    if len(set(kinds)) < len(kinds):
        raise InputError("Results saved beside another must be of different kinds. Save the rest in their own folders.")
    if lang not in ("en", "ja"):
        raise unknown_name("language", lang, ("en", "ja"))
    study = result.summary.get("study") or {}
    check_not_read(folder, study.get("posterior"), study.get("policy", {}).get("posterior"))
    needed = set(paths_in([each.summary.get("study") for each in (result, *beside)]))
    with appearing_whole(folder, force, needed=needed) as new:
        saved = [_write(other, new / _file_name(other.summary["kind"])) for other in beside]
        saved.insert(0, _write(result, new, kinds))
        try:
            if page:
                from epigrad.report import render

                write_whole(new / PAGE, render(*saved, lang=lang).encode())
        except Exception as error:  # Whatever went wrong with the page, the numbers took longer to get.
            message = f"The results are saved, but their report could not be drawn ({type(error).__name__}: {error})."
            warnings.warn(f"{message} Try again with: epigrad report {folder}", stacklevel=2)
    return Path(folder).expanduser()


def _write(result: Result, folder: Path, beside: Sequence[str] = ()) -> Result:
    """Write one result's files, and give the result as it will be loaded."""
    write_files(folder, files_of(result, beside))
    return Result(_stamped(result), result.tables, result.groups)


def _stamped(result: Result) -> Json:
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES}
    return (
        {"format_version": None, "versions": versions, "seed": None}
        | to_json(result.summary)
        | {"format_version": FORMAT_VERSION}
    )


def files_of(result: Result, beside: Sequence[str] = ()) -> dict[str, bytes]:
    """The files of one result by name, but for its page. They are made in memory: HDF5 crashes if a write fails."""
    summary, contents, tables = _stamped(result), {}, {}
    for name, table in result.tables.items():
        tables[name] = write_table(table, buffer := BytesIO())
        contents[_file_name(name, ".csv")] = buffer.getvalue()
    if result.groups:
        contents[POSTERIOR] = _netcdf(result.groups)
    if (specification := getattr(result, "specification", None)) is not None:
        contents[SPECIFICATION] = json.dumps(specification, ensure_ascii=False, allow_nan=False).encode()
    # The study and its inputs get no checksum, since they are the user's to edit.
    files = {"tables": tables, "groups": list(result.groups), "beside": list(beside), "sha256": checksums(contents)}
    files["summary_sha256"] = checksum_of_summary(summary)
    if summary.get("study"):
        contents[STUDY] = tomli_w.dumps(_without_none(summary["study"])).encode()
    elif (recorded := _recorded(result)) is not None:
        contents |= {STUDY: recorded.study, **recorded.inputs}
        files["inputs"] = list(recorded.inputs)
    text = json.dumps(summary | {"files": files}, indent=1, ensure_ascii=False, allow_nan=False)
    return contents | {SUMMARY: f"{text}\n".encode()}


def _netcdf(groups: dict[str, "xr.Dataset"]) -> bytes:
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    buffer = BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            # Not `to_netcdf`, which asks any Dask cluster at hand for a lock on the file's name. A buffer has none.
            group.compute().dump_to_store(H5NetCDFStore(file.create_group(name), mode="w"))
    return buffer.getvalue()


def _recorded(result: Result) -> Recorded | None:
    if result.call is None or isinstance(result.call, Recorded):
        return result.call
    from epigrad.app.studies.recording import record

    return record(result.call, result.summary)  # type: ignore[arg-type]


def load(folder: str | os.PathLike[str]) -> Any:
    """Load a saved result. It has the class that it had when it was saved, such as `Fit` or `Plan`.

    Args:
        folder: One that `save`, `run` or a command has written.
    """
    plain, specification = _load(folder)
    if plain.summary["kind"] not in _CLASSES:
        return plain
    module, name = _CLASSES[plain.summary["kind"]]
    further = () if specification is None else (specification,)
    kind = getattr(importlib.import_module(module), name)
    return kind(plain.summary, plain.tables, plain.groups, *further, call=plain.call)


def load_plain(folder: str | os.PathLike[str]) -> Result:
    """The result saved in a folder as a plain `Result`, which needs no JAX."""
    return _load(folder)[0]


def _load(folder: str | os.PathLike[str]) -> tuple[Result, Json | None]:
    """A result in the present format, and the specification of its model if it is a fit."""
    path = Path(folder).expanduser()
    summary = read_summary(path)
    if summary is None:
        cause = f"it has no readable {SUMMARY} of epigrad's" if path.is_dir() else "there is no such folder"
        writer = spelled("eg.save", "--out")
        raise InputError(f"Cannot load a result from {folder}: {cause}. Name a folder that {writer} has written.")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} was saved in format {summary['format_version']}, and this epigrad reads up to format "
            f"{FORMAT_VERSION}. Upgrade epigrad to load it."
        )
    try:
        if missing := {"kind", "warnings", "files"} - summary.keys():
            raise ValueError(f"{SUMMARY} lacks {', '.join(sorted(missing))}")
        if fault := damage(path, summary):
            raise ValueError(fault)
        files = summary.pop("files")
        tables = {name: read_table(path / _file_name(name, ".csv"), types) for name, types in files["tables"].items()}
        groups = {name: _read_group(path / POSTERIOR, name) for name in files["groups"]}
        result = Result(
            summary, tables, groups, call=Recorded.read(path, files["inputs"]) if "inputs" in files else None
        )
        if summary["format_version"] < FORMAT_VERSION:
            return upgrade(result)
        specified = SPECIFICATION in files.get("sha256", ())
        return result, json.loads((path / SPECIFICATION).read_bytes()) if specified else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The result in {folder} is damaged ({error}). Run it again, or restore the folder.") from None


def _read_group(path: Path, name: str) -> "xr.Dataset":
    import xarray as xr

    try:
        return xr.load_dataset(path, group=name, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path.name} cannot be read: {error}") from None


def _file_name(name: str, suffix: str = "") -> str:
    if not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"{name!r} cannot name a saved file. Use letters, digits, _ and - only.")
    return f"{name}{suffix}"


def _without_none(value: object) -> Any:
    """TOML has no null, and an absent key means the same."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [float("nan") if item is None else _without_none(item) for item in value]
    return value
