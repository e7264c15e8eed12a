"""The command line: thin commands over the public API, each in the module of its own name."""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from epigrad import _interrupts
from epigrad._process import collect_rarely
from epigrad.app.cli.options import with_bundles_spread
from epigrad.errors import InputError, SolveError, command_line

COMMANDS = (
    "demo",
    "data",
    "simulate",
    "analyze",
    "fit",
    "compare",
    "nowcast",
    "forecast",
    "backtest",
    "optimize",
    "scenarios",
    "run",
    "report",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"epigrad {version('epigrad')}")
        raise typer.Exit


def _epigrad(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Differentiable epidemic models: simulate, analyse, fit and steer them. Start with `epigrad demo`.

    Exit status: 0 done; 2 bad input; 3 finished and saved, but not to be trusted.
    """


def _refusing_bad_input(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with command_line():
                command(**arguments)
        except (InputError, SolveError) as error:
            from epigrad.app.cli.common import printable

            typer.echo(f"Error: {printable(str(error))}", err=True)
            raise typer.Exit(2) from None

    return run


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if arguments is not None:
        return _run(list(arguments))
    try:
        _interrupts.take_over()
        collect_rarely()
        _run(sys.argv[1:])
    except (KeyboardInterrupt, SystemExit) as ending:
        if isinstance(ending, SystemExit) and ending.code != _interrupts.STATUS:
            raise
        _interrupts.say_so()
        sys.exit(_interrupts.STATUS)
    finally:
        _interrupts.stand_down()


def _run(arguments: list[str]) -> None:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_epigrad)
    for name in [name for name in COMMANDS if name in arguments[:1]] or COMMANDS:
        command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        app.command(name)(_refusing_bad_input(with_bundles_spread(command)))
    if hasattr(sys.stdout, "reconfigure"):
        # A terminal in a legacy code page cannot show every place name or sparkline.
        sys.stdout.reconfigure(errors="replace")
    app(arguments, prog_name="epigrad")
