"""The two errors that epigrad raises on purpose, and the wording that their messages share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class InputError(ValueError):
    """Bad input. The message names the cause and what to do."""


class SolveError(RuntimeError):
    """A numerical solve failed. The message names the remedy."""


def spelled(python: str, command_line: str) -> str:
    """Choose the wording for Python or for the command line, whichever is in use."""
    return command_line if _ON_COMMAND_LINE.get() else python


def option(keyword: str, value: str | bool | None = None, *, flag: str | None = None) -> str:
    """An option as the user would type it: `drift_days=` in Python and `--drift-days` on the command line.

    A `value` is text, or True for a switch. `flag` is for an option whose flag is not named as its keyword is.
    """
    flag = flag or "--" + keyword.replace("_", "-")
    typed = flag if value in (None, True) else f"{flag} {value}"
    return spelled(f"{keyword}={'' if value is None else repr(value)}", typed)


@contextmanager
def command_line() -> Iterator[None]:
    """Within this block, messages name flags in place of keywords."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest right ones."""
    by_folded = {choice.casefold(): choice for choice in known}
    near = [by_folded[match] for match in get_close_matches(str(name).casefold(), by_folded, n=3)]
    if near:
        return InputError(f"Unknown {what} {name!r}. Did you mean {' or '.join(map(repr, near))}?")
    choices = list(by_folded.values())
    listed = ", ".join(choices[:20]) + (", …" if len(choices) > 20 else "")
    return InputError(f"Unknown {what} {name!r}. " + (f"Choose from: {listed}." if choices else "There are none."))
