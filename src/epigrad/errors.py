"""The two errors that epigrad raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause and what to do."""


class SolveError(RuntimeError):
    """A numerical solve failed. The message names the remedy."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest right ones."""
    by_folded = {choice.casefold(): choice for choice in known}
    near = [by_folded[match] for match in get_close_matches(str(name).casefold(), by_folded, n=3)]
    if near:
        return InputError(f"Unknown {what} {name!r}. Did you mean {' or '.join(map(repr, near))}?")
    choices = list(by_folded.values())
    listed = ", ".join(choices[:20]) + (", …" if len(choices) > 20 else "")
    return InputError(f"Unknown {what} {name!r}. " + (f"Choose from: {listed}." if choices else "There are none."))
