"""Drawing the page of a saved result again."""

import os
from pathlib import Path

from epigrad.app.studies.folders import PAGE, read_summary
from epigrad.app.studies.store import load_plain
from epigrad.errors import InputError
from epigrad.report import render
from epigrad.results import Result
from epigrad.writing import write_whole


def redraw(folder: str | os.PathLike[str], lang: str) -> tuple[Path, list[Result]]:
    """Replace the page in a folder. Gives its path, and the results that it shows."""
    path = Path(folder).expanduser()
    results = [load_plain(path)]
    beside = (read_summary(path) or {})["files"].get("beside", [])
    inner = {each.name: each for each in path.iterdir()}
    results += [load_plain(inner[name]) for name in beside if name in inner]
    try:
        text = render(*results, lang=lang)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"The result in {folder} is damaged ({type(error).__name__}: {error}). Run it again, or restore the folder."
        ) from error
    try:
        write_whole(path / PAGE, text.encode())
    except OSError as error:
        raise InputError(f"Cannot write {path / PAGE}: {error.strerror}. Copy the folder elsewhere first.") from None
    return path / PAGE, results
