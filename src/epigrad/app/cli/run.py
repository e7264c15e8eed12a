"""`epigrad run`."""

import datetime
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from typer.models import OptionInfo

from epigrad.app.cli.common import finish, where_saved
from epigrad.app.cli.options import Json, Lang, Output
from epigrad.app.cli.progress import SECONDS_A_LINE, progress_bar


def _batch(text: str, metavar: str) -> OptionInfo:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="A batch", show_default=False)


@dataclass(frozen=True)
class BatchFlags:
    region: Annotated[list[str] | None, _batch("Run only this region. Repeat it for more.", "NAME")] = None
    wave: Annotated[list[int] | None, _batch("Run only this wave.", "N")] = None
    variant: Annotated[list[str] | None, _batch("Run only this variant.", "NAME")] = None
    workers: Annotated[int | None, _batch("Local processes; by default one a core.", "N")] = None
    scheduler: Annotated[str | None, _batch("Use the Dask scheduler at this address.", "ADDRESS")] = None


def run(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file, such as a saved result's.")],
    flags: BatchFlags,
    json: Json = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Save here. A batch resumes here, and by default in STUDY/.", rich_help_panel="Output"
        ),
    ] = None,
    force: Annotated[
        bool,
        typer.Option("--force", help="Replace an earlier result; fit finished jobs again.", rich_help_panel="Output"),
    ] = False,
    lang: Lang = "en",
) -> None:
    """Run a study file: one piece of work, or a batch over regions, waves and model variants."""
    from epigrad.app.studies import running
    from epigrad.app.studies.single import run_study
    from epigrad.app.studies.study_file import read_study
    from epigrad.report import findings

    study = read_study(file)
    if not study.is_batch:
        running.refuse_batch_options(region=flags.region, wave=flags.wave, variant=flags.variant)
        cluster = running.cluster_options(study, flags.workers, flags.scheduler)
        output = Output(json, out, force, lang)
        with progress_bar() as progress:
            result, beside = run_study(study, progress, **cluster)
        verdict = [sentence for each in (result, *beside) for sentence in findings(each, lang)]
        finish(result, output, "\n".join(verdict), beside=beside)
        return

    from epigrad.report.batch import overview
    from epigrad.report.figures.language import Say

    with _counting_jobs() as progress:
        result = running.run(
            study,
            out or file.stem,
            regions=flags.region or (),
            waves=flags.wave or (),
            variants=flags.variant or (),
            scheduler=flags.scheduler,
            workers=flags.workers,
            force=force,
            lang=lang,
            progress=progress,
        )
    verdict = [*findings(result, lang), where_saved(Path(out or file.stem), lang)]
    finish(result, Output(json, lang=lang), "\n".join(verdict), overview(result, Say(lang)))


@contextmanager
def _counting_jobs() -> Iterator[Callable[[str, int, int], None]]:
    """Jobs done and time left: as a bar in a terminal, and otherwise as a line every half minute, for a log."""
    console = Console(stderr=True)
    bar = Progress(TextColumn("{task.description}", markup=False), BarColumn(), console=console, transient=True)
    task, began, told = bar.add_task("", total=None), 0.0, 0.0

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal began, told
        now, text = time.monotonic(), f"{stage}: {done} of {total} jobs done" if total else stage
        if done <= 1:  # The first job includes compiling, and would say little of the rest.
            began = now
        elif done < total:
            text += f", {datetime.timedelta(seconds=round((now - began) * (total - done) / (done - 1)))} left"
        bar.update(task, description=text, completed=done, total=total or None)
        if not console.is_terminal and (done in (0, 1, total) or now - told > SECONDS_A_LINE):
            typer.echo(text, err=True)
            told = now

    with bar if console.is_terminal else nullcontext():
        yield progress
