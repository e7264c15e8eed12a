"""Telling whether the files that hold a result's numbers are still those that were saved."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from epigrad.app.studies.folders import SUMMARY, data_files
from epigrad.results import Json


def checksums(contents: Mapping[str, bytes]) -> dict[str, str]:
    """The SHA-256 of each file, by name."""
    return {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}


def checksum_of_summary(summary: Json) -> str:
    """The SHA-256 of a summary's content apart from its `files`, however the text is laid out."""
    content = {key: value for key, value in summary.items() if key != "files"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def damage(folder: Path, summary: Json) -> str | None:
    """What is wrong with the first damaged file of the result that has this saved summary."""
    files = summary["files"]
    if files.get("summary_sha256") not in (None, checksum_of_summary(summary)):
        return f"{SUMMARY} has been changed since it was saved"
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
