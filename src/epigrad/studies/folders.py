"""Folders of results, which appear whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from epigrad.errors import InputError, option, spelled
from epigrad.results import Json

SUMMARY, STUDY, POSTERIOR, PAGE = "summary.json", "study.toml", "posterior.nc", "report.html"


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

    def write(self, folder: Path) -> None:
        for name, content in {STUDY: self.study, **self.inputs}.items():
            (folder / name).write_bytes(content)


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
        Path(tempfile.mkdtemp(dir=path.parent if nearest == path else nearest)).rmdir()
    except OSError as error:
        raise cannot_save(folder, error, keyword) from None
    return path


def cannot_save(folder: str | os.PathLike[str], error: OSError, keyword: str = "folder") -> InputError:
    """The error for a folder that the system would not write in."""
    out = option(keyword, flag="--out")
    return InputError(f"Cannot save in {folder}: {error.strerror or error}. Name another folder in {out}.")


@contextmanager
def appearing_whole(folder: str | os.PathLike[str], force: bool) -> Iterator[Path]:
    """A hidden folder to write in, which takes the place of `folder` once the block has ended well."""
    path = check_destination(folder, force)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".epigrad-", dir=path.parent))
        new = scratch / "new"
        try:
            new.mkdir()
            yield new
            check_destination(folder, force)
            _swap(new, path, scratch / "old")
        finally:
            shutil.rmtree(new, ignore_errors=True)
            if not any(scratch.iterdir()):
                scratch.rmdir()
    except OSError as error:
        raise cannot_save(folder, error) from None


def _swap(new: Path, path: Path, old: Path) -> None:
    """Put `new` at `path`. Whatever the user has added to an earlier result moves into the new one."""
    if not path.exists():
        new.rename(path)
        return
    files = (read_summary(path) or {}).get("files", {})
    ours = {SUMMARY, STUDY, POSTERIOR, PAGE, *files.get("beside", ()), *files.get("inputs", ())}
    ours |= {f"{name}.csv" for name in files.get("tables", ())}
    path.rename(old)
    try:
        new.rename(path)
    except BaseException:
        old.rename(path)
        raise
    for entry in list(old.iterdir()):
        if entry.name not in ours:
            target = path / entry.name
            entry.rename(target.with_name(f"earlier-{entry.name}") if target.exists() else target)
    shutil.rmtree(old)
