"""The files of the project's top-level `data/` folder."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_file(name: str) -> Path:
    """The path of a file that comes with epigrad: inside the package in a wheel, beside `src/` in a checkout."""
    in_wheel = _PACKAGE / "_shipped"
    return (in_wheel if in_wheel.is_dir() else _PACKAGE.parents[1] / "data") / name
