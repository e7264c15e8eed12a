"""The verb `run`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from epigrad.app.studies.batch import run_batch
from epigrad.app.studies.folders import check_destination
from epigrad.app.studies.jobs import Subset
from epigrad.app.studies.schema import Study
from epigrad.app.studies.single import run_study
from epigrad.app.studies.store import save
from epigrad.app.studies.study_file import StudySource, read_study
from epigrad.errors import InputError, option
from epigrad.progress import Progress, quiet
from epigrad.report.figures.language import Say
from epigrad.results import Result

T = TypeVar("T", bound=str | int)

# A flag is repeated for each value, and a keyword takes them all.
_KEYWORDS = {"region": "regions", "wave": "waves", "variant": "variants"}


def run(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    *,
    regions: Sequence[str | int] = (),
    waves: Sequence[int] = (),
    variants: Sequence[str] = (),
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    lang: str = "en",
    progress: Progress | None = None,
) -> Result:
    """Run a study: one piece of work, or a batch over regions, waves and model variants.

    A fit that is carried through to a policy is returned as the fit, with the plan's summary in `summary["plan"]`.
    The whole plan is saved in `out/plan`.

    Args:
        study: The path of a TOML file, or a dict of the same form.
        out: The folder to save in. A batch is always saved, by default in a folder named as its file, and resumes
            there.
        regions: Run only these regions of a batch.
        waves: Run only these waves of a batch, by number.
        variants: Run only these variants of a batch, by name.
        scheduler: The address of a Dask scheduler to run a batch or a backtest on, in place of local processes.
        workers: How many local processes run a batch; by default one a core, as memory allows. A script needs the guard
            `if __name__ == "__main__":` for them. A backtest takes them too, and by default runs in this process.
        force: Replace an earlier result in `out`, and fit a batch's finished jobs again.
        lang: The language of the saved page: "en" or "ja".
        progress: Called with `(stage, done, total)` as the work goes on.
    """
    checked, lang = read_study(study), Say(lang).lang
    if checked.data is None or not checked.is_batch:
        refuse_batch_options(region=regions, wave=waves, variant=variants)
        cluster = cluster_options(checked, workers, scheduler)
        if cluster and workers is None:
            cluster["workers"] = 1
        if out is not None:
            check_destination(out, force, keyword="out")
        result, beside = run_study(checked, progress, **cluster)
        if out is not None:
            save(result, out, force=force, lang=lang, beside=beside)
        return result
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError(
            f"{option('workers')} is the size of a local cluster: at least 1, and not with {option('scheduler')}."
        )
    if out is None:
        if not isinstance(study, str | os.PathLike):
            raise InputError("A batch saves each job as it ends. Name a folder for it with out=.")
        out = Path(study).stem
    part = Subset(_listed(regions), _listed(waves), _listed(variants))
    return run_batch(
        checked,
        checked.data,
        part,
        Path(out),
        scheduler=scheduler,
        workers=workers,
        force=force,
        lang=lang,
        progress=progress or quiet,
    )


def _listed(chosen: T | Sequence[T]) -> list[T]:
    return [chosen] if isinstance(chosen, str | int) else list(chosen)


def cluster_options(study: Study, workers: int | None, scheduler: str | None) -> dict[str, Any]:
    """Where a study that is not a batch runs. Only a backtest has a choice."""
    if study.command == "backtest":
        return {"workers": workers, "scheduler": scheduler}
    refuse_batch_options(scheduler=scheduler, workers=workers)
    return {}


def refuse_batch_options(**options: object) -> None:
    """For a study that is not a batch. Each option is named as its flag is."""
    for name, value in options.items():
        if value or value == 0:
            given = option(_KEYWORDS.get(name, name), flag=f"--{name}")
            raise InputError(f"{given} applies to a batch, and this study has no [batch] or [variants]. Leave it out.")
