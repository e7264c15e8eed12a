"""How a command shows its progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

#: How often progress is told outside a terminal.
SECONDS_A_LINE = 30


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A callback `progress(stage, done, total)` that draws on standard error, and may be called from any thread.

    A total of 0 is a stage of unknown length. Outside a terminal, each stage is named on a line of its own, and a long
    one says how far it has got every half minute.
    """
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    tasks: dict[str, TaskID] = {}
    told = 0.0

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal told
        if stage not in tasks:
            told = time.monotonic()
            for task in bars.tasks:
                if task.total is None:
                    bars.update(task.id, total=1, completed=1)
            tasks[stage] = bars.add_task(stage, total=total or None)
            if console.is_terminal:
                bars.start()
            else:
                typer.echo(f"{stage}...", err=True)
        elif total and not console.is_terminal and time.monotonic() - told >= SECONDS_A_LINE:
            told = time.monotonic()
            typer.echo(f"{stage}: {done:,} of {total:,}", err=True)
        bars.update(tasks[stage], completed=done, total=total or None)

    try:
        yield progress
    finally:
        if bars.live.is_started:
            bars.stop()
