"""The folder of a batch: `jobs/<key>/` for each finished fit, and the files of the whole beside them."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from epigrad.app.studies.checksums import damage
from epigrad.app.studies.folders import (
    SUMMARY,
    appearing_whole,
    cannot_save,
    check_destination,
    read_summary,
    write_files,
)
from epigrad.app.studies.store import FORMAT_VERSION, save
from epigrad.errors import InputError, option
from epigrad.results import Json, Result
from epigrad.writing import SCRATCH, sync_folder

JOBS = "jobs"
_MARK, _LOCK = ".batch", ".batch.lock"


def check_batch_destination(folder: str | os.PathLike[str], force: bool) -> Path:
    """The absolute path of a folder that a batch may begin or resume in."""
    path = Path(folder).expanduser().resolve()
    try:
        if not _is_batch(path):
            check_destination(folder, force, keyword="out")
    except InputError:
        if not _is_batch(path):  # unless another run has just begun there
            raise
    if (read_summary(path) or {}).get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{folder} was saved by a newer epigrad. Upgrade epigrad, or name another folder in {option('out')}."
        )
    return path


def _is_batch(path: Path) -> bool:
    """Whether a batch has begun here, and no other result has since taken its place."""
    summary = read_summary(path)
    return (path / _MARK).exists() if summary is None else summary.get("kind") == "batch"


@contextmanager
def held(path: Path, waiting: Callable[[], None]) -> Iterator[None]:
    """Lock the folder for this run. A second run waits, and then finds the first one's jobs done.

    The system releases the lock of a run that is killed, and the next run clears away what it was writing.
    """
    try:
        if not _is_batch(path) and read_summary(path) is not None:
            with appearing_whole(path, force=True):
                pass  # An empty folder takes the place of the earlier result.
        path.mkdir(parents=True, exist_ok=True)
        (path / _MARK).touch()
        lock = FileLock(path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            waiting()
            lock.acquire()
    except OSError as error:
        raise cannot_save(path, error, "out") from None
    try:
        for scratch in [*path.glob(f"{SCRATCH}*"), *path.glob(f"{JOBS}/{SCRATCH}*")]:
            shutil.rmtree(scratch, ignore_errors=True)
        yield
    finally:
        lock.release()


def finished(path: Path, key: str) -> Json | None:
    """The summary of a job that is done, and whose files are whole."""
    summary = read_summary(path / JOBS / key)
    return summary if summary and "files" in summary and not damage(path / JOBS / key, summary) else None


def keep(path: Path, key: str, files: dict[str, bytes]) -> None:
    """Save one job, whole or not at all."""
    with appearing_whole(path / JOBS / key, force=True, replacing=files) as new:
        write_files(new, files)


def publish(path: Path, result: Result, lang: str) -> None:
    """Save the batch's own files. The summary is removed first and written last, so a partial save is no result."""
    scratch = path / f"{SCRATCH}whole"
    try:
        files = sorted(save(result, scratch, lang=lang).iterdir(), key=lambda file: file.name == SUMMARY)
        (path / SUMMARY).unlink(missing_ok=True)
        for file in files:
            file.replace(path / file.name)
        sync_folder(path)
    except OSError as error:
        raise InputError(f"Cannot save in {path}: {error.strerror or error}. Run again to resume.") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
