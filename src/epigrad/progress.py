"""How long work says where it has got to."""

from collections.abc import Callable

#: Called with (stage, done, total). A total of 0 is a stage of unknown length.
Progress = Callable[[str, int, int], None]


def quiet(stage: str, done: int, total: int) -> None:
    """Show no progress."""
