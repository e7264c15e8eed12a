"""The values of `--set NAME=VALUE`."""

from collections.abc import Iterable

from epigrad.errors import InputError

Setting = bool | float | str | list[float] | list[list[float]]

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_settings(settings: Iterable[str] | None) -> dict[str, Setting]:
    """Each NAME=VALUE as plain Python: a number (1/6, 30%), true or false, a list, a matrix (`1,2;3,4`) or text."""
    parsed: dict[str, Setting] = {}
    for setting in settings or ():
        name, _, text = (part.strip() for part in setting.partition("="))
        if not name or not text:
            raise InputError(f"--set takes NAME=VALUE, as in --set r0=2.5, not {setting!r}.")
        stem, bracket, label = name.partition("[")
        name = stem.replace("-", "_") + bracket + label
        if name in parsed:
            raise InputError(f"{name} is set twice. Give it one value.")
        parsed[name] = parse_value(text)
    return parsed


def parse_value(text: str) -> Setting:
    """One value. What is not a number, a truth value, a list or a matrix stays text, for its parameter to judge."""
    if text.casefold() in _TRUTH:
        return _TRUTH[text.casefold()]
    try:
        if ";" in text:
            return [_numbers(row) for row in text.split(";")]
        return _numbers(text) if "," in text else _number(text)
    except (ValueError, ZeroDivisionError):
        return text


def _numbers(text: str) -> list[float]:
    return [_number(item) for item in text.strip("[] ").removesuffix(",").split(",")]


def _number(text: str) -> float:
    if text.strip().endswith("%"):
        return float(text.strip()[:-1]) / 100
    numerator, slash, denominator = text.partition("/")
    return float(numerator) / float(denominator) if slash else float(text)
