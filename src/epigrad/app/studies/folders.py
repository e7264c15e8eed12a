"""Folders of results, which appear whole or not at all."""

import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from epigrad.errors import InputError, option, spelled
from epigrad.results import Json
from epigrad.writing import scratch_in, sync_folder, write_synced

FORMAT_VERSION = 2
SUMMARY, STUDY, POSTERIOR, PAGE = "summary.json", "study.toml", "posterior.nc", "report.html"
SPECIFICATION = "specification.json"


@dataclass(frozen=True)
class Recorded:
    """The study file of a result that was made in Python, and the files of data that it names."""

    study: bytes
    inputs: dict[str, bytes]

    @classmethod
    def read(cls, folder: Path, names: list[str]) -> "Recorded | None":
        """None if the user has removed any of it, which the result itself does not need."""
        try:
            return cls(
                (folder / STUDY).read_bytes(), {Path(n).name: (folder / Path(n).name).read_bytes() for n in names}
            )
        except (OSError, TypeError):
            return None


def read_summary(folder: Path) -> Json | None:
    """The summary of the result saved in a folder, or None if epigrad saved none there."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        return summary if isinstance(summary["format_version"], int) and "epigrad" in summary["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_destination(folder: str | os.PathLike[str], force: bool = False, keyword: str = "folder") -> Path:
    """The absolute path of a folder in which a result may be saved. Nothing is created.

    `keyword` is the argument that named the folder in Python, for the messages.
    """
    out, forced = option(keyword, flag="--out"), spelled("force=True", "--force")
    try:
        path = Path(folder).expanduser().resolve()
        if Path.cwd().is_relative_to(path):
            raise InputError(f"Cannot save in {folder}, which is or holds the current folder. Name a new one in {out}.")
        nearest = next(each for each in (path, *path.parents) if each.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot save in {folder}: {nearest} is a file. Name a new folder in {out}.")
        if nearest == path and any(path.iterdir()):
            if read_summary(path) is None:
                raise InputError(
                    f"{folder} holds files that are not an epigrad result, and not even {forced} replaces those. "
                    f"Name a new folder in {out}."
                )
            if not force:
                raise InputError(
                    f"{folder} holds an earlier result. Add {forced} to replace it, or name another folder."
                )
        trial = scratch_in(path.parent if nearest == path else nearest)
        trial.mkdir()
        trial.rmdir()
    except OSError as error:
        raise cannot_save(folder, error, keyword) from None
    return path


def check_not_read(folder: str | os.PathLike[str] | None, *sources: str | os.PathLike[str] | None) -> None:
    """Refuse to replace a saved result from which the new one is made."""
    for source in sources:
        if folder is not None and source is not None and _absolute(folder) == _absolute(source):
            raise InputError(
                f"{folder} holds the fit that this is made from, which saving there would replace. Name another "
                f"folder in {option('out')}."
            )


def paths_in(study: object) -> Iterator[Path]:
    """The files that a study names. They are absolute in a summary."""
    if isinstance(study, Mapping | list):
        for item in study.values() if isinstance(study, Mapping) else study:
            yield from paths_in(item)
    elif isinstance(study, str) and Path(study).is_absolute():
        yield _absolute(study)


def _absolute(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().resolve()


def cannot_save(folder: str | os.PathLike[str], error: OSError, keyword: str = "folder") -> InputError:
    """The error for a folder that the system would not write in."""
    out = option(keyword, flag="--out")
    return InputError(f"Cannot save in {folder}: {error.strerror or error}. Name another folder in {out}.")


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files by name, through to the disk."""
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        write_synced(folder / name, content)
    sync_folder(folder)


@contextmanager
def appearing_whole(
    folder: str | os.PathLike[str], force: bool, replacing: Collection[str] = (), needed: Collection[Path] = ()
) -> Iterator[Path]:
    """A hidden folder to write in, which takes the place of `folder` once the block has ended well.

    `replacing` names epigrad's files in a folder that is known to be its own, even if the summary there is lost.
    Files that are `needed` are kept, even if they belong to the earlier result.
    """
    path = Path(folder) if replacing else check_destination(folder, force)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        new = scratch_in(path.parent)
        try:
            new.mkdir()
            yield new
            if not replacing:
                check_destination(folder, force)
            _swap(new, path, replacing, needed)
            sync_folder(path.parent)
        finally:
            shutil.rmtree(new, ignore_errors=True)
    except OSError as error:
        raise cannot_save(folder, error) from None


def _swap(new: Path, path: Path, replacing: Collection[str], needed: Collection[Path]) -> None:
    """Put `new` at `path`. Whatever the user has added to an earlier result moves into the new one."""
    if not path.exists():
        new.rename(path)
        return
    added = list(_added(path, needed, replacing))
    # Not a scratch name: if the process is killed now, nothing may clear the user's files away.
    old = _unused(path.with_name(f"earlier-{path.name}"))
    try:
        path.rename(old)
        new.rename(path)
        for entry in added:
            _move(old, path, entry.relative_to(path))
    except BaseException as error:
        if not path.exists():
            old.rename(path)
        elif old.exists() and isinstance(error, OSError):
            raise InputError(
                f"The result is saved in {path}, but what you had added there could not be moved into it "
                f"({error.strerror or error}). It is in {old}."
            ) from None
        raise
    shutil.rmtree(old)


def _added(folder: Path, needed: Collection[Path], replacing: Collection[str] = ()) -> Iterator[Path]:
    """What epigrad did not write in a result's folder, or in those of the results beside it; and what is `needed`."""
    summary = read_summary(folder) or {}
    files = summary.get("files", {})
    ours = {SUMMARY, PAGE, *replacing, *files.get("inputs", ()), *data_files(files)}
    ours |= {STUDY} if summary.get("study") or "inputs" in files else set()
    for entry in sorted(folder.iterdir()):
        if entry.name in files.get("beside", ()) and entry.is_dir() and not entry.is_symlink():
            yield from _added(entry, needed)
        elif entry.name not in ours or entry.is_dir() or entry in needed:
            yield entry


def data_files(files: Json) -> list[str]:
    """The names of the files that hold a result's numbers, from its summary's `files`."""
    others = [POSTERIOR] * bool(files.get("groups")) + [SPECIFICATION] * (SPECIFICATION in files.get("sha256", ()))
    return [*(f"{name}.csv" for name in files.get("tables", ())), *others]


def _move(old: Path, new: Path, name: Path) -> None:
    (new / name).parent.mkdir(parents=True, exist_ok=True)
    (old / name).rename(_unused(new / name))


def _unused(path: Path) -> Path:
    return _unused(path.with_name(f"earlier-{path.name}")) if os.path.lexists(path) else path
