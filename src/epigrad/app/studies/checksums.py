"""Telling whether the files that hold a result's numbers are still those that were saved."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from epigrad.app.studies.folders import data_files
from epigrad.results import Json


def checksums(contents: Mapping[str, bytes]) -> dict[str, str]:
    """The SHA-256 of each file, by name."""
    return {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}


def damage(folder: Path, files: Json) -> str | None:
    """What is wrong with the first damaged file, given a summary's `files`."""
    for name in data_files(files):
        try:
            content = (folder / Path(name).name).read_bytes()
        except OSError as error:
            return f"{name} cannot be read: {error.strerror}"
        if not content:
            return f"{name} is empty"
        if name in files.get("sha256", ()) and hashlib.sha256(content).hexdigest() != files["sha256"][name]:
            return f"{name} has been cut short or changed since it was saved"
    return None
