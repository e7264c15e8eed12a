"""Writing files that another process may be reading, and that must outlast a power cut."""

import contextlib
import errno
import os
import uuid
from pathlib import Path

#: The prefix of a file or folder that is still being written.
SCRATCH = ".epigrad-"


def scratch_in(folder: Path) -> Path:
    """An unused hidden name. What `tempfile` makes is private, and on Windows so is all that is made inside it."""
    return folder / f"{SCRATCH}{uuid.uuid4().hex[:12]}"


def write_synced(path: Path, content: bytes) -> None:
    """Write a file, and wait until it is on the disk."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot sync.
                raise


def sync_folder(folder: Path) -> None:
    """Flush a folder's entries to the disk. Windows cannot, so there this does nothing."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a reader sees the old content or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_in(path.parent)
    try:
        write_synced(scratch, content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
