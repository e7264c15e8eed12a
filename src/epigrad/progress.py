"""The callback by which long work reports its progress."""

from collections.abc import Callable

#: Called with (stage, done, total). A total of 0 is a stage of unknown length.
Progress = Callable[[str, int, int], None]


def quiet(stage: str, done: int, total: int) -> None:
    """Show no progress."""
