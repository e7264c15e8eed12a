"""What a worker does with one job. Its answer travels back as the bytes of the result's files."""

import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

from epigrad.errors import InputError, SolveError
from epigrad.report import render
from epigrad.results import Result
from epigrad.studies.folders import PAGE
from epigrad.studies.jobs import Work
from epigrad.studies.store import save

#: The files of a saved result by name, or the reason why there are none.
Answer = dict[str, bytes] | str

# The tables keep the bands that these give, at a tenth of the size.
_DROPPED = ("posterior_predictive", "prior_predictive")
_PRIOR_DRAWS = 500


def perform(work: Work, lang: str) -> Answer:
    """Fit, and save with a brief page."""
    if version("epigrad") != work.version:
        return f"A worker has epigrad {version('epigrad')}, not {work.version}. Install the same version everywhere."
    try:
        fit = _fit(work)
        with tempfile.TemporaryDirectory() as scratch:
            folder = save(fit, Path(scratch) / "job", page=False)
            files = {path.name: path.read_bytes() for path in folder.iterdir()}
        return files | {PAGE: render(fit, lang=lang, brief=True).encode()}
    except (InputError, SolveError) as error:
        return str(error)
    except Exception as error:  # A fault in one job, even in the user's model, must stop no other.
        return f"{type(error).__name__}: {error}"


def _fit(work: Work) -> Result:
    from epigrad.inference import fit
    from epigrad.models.lookup import find_model

    name = work.model if work.code is None else f"{_file_with(work.code)}:{work.model.rpartition(':')[2]}"
    result = fit(find_model(name), work.counts, **work.options)
    result.summary["study"] = work.study
    if work.code is not None:
        result.summary["model"]["name"] = work.model
    groups = {name: group for name, group in result.groups.items() if name not in _DROPPED}
    return Result(result.summary, result.tables, groups | {"prior": groups["prior"].head(draw=_PRIOR_DRAWS)})


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="epigrad-models-")


@cache
def _file_with(code: bytes) -> Path:
    """One path for one text, so that the model is one class and is compiled once."""
    path = Path(tempfile.mkdtemp(dir=_scratch().name)) / "model.py"
    path.write_bytes(code)
    return path
