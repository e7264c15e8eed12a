"""English and Japanese side by side in the source, so that neither can be changed without seeing the other."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epigrad.errors import unknown_name

LANGUAGES = ("en", "ja")
MISSING = "–"


@dataclass(frozen=True)
class Say:
    """Chooses a wording: `say("cases a day", "1日あたり報告数")`."""

    lang: str = "en"

    def __post_init__(self) -> None:
        if self.lang not in LANGUAGES:
            raise unknown_name("language", self.lang, LANGUAGES)

    def __call__(self, english: str, japanese: str) -> str:
        return japanese if self.lang == "ja" else english

    def saved(self, record: Mapping[str, Any], key: str) -> Any:
        """An entry of a summary, whose Japanese is under `<key>_ja` unless the first release saved it."""
        return (self.lang == "ja" and record.get(f"{key}_ja")) or record.get(key)

    def listed(self, items: list[str]) -> str:
        """a, b and c."""
        if len(items) < 2:
            return "".join(items)
        return self(f"{', '.join(items[:-1])} and {items[-1]}", "、".join(items))

    def sentences(self, *parts: str) -> str:
        """One paragraph of the parts that are not empty. Japanese has no space between sentences."""
        return self(" ", "").join(part for part in parts if part)


def number(value: float | None, digits: int = 3) -> str:
    """Significant digits, with thousands separated and an exponent only for the very small or very large."""
    if value is None or not math.isfinite(value):
        return MISSING
    size = abs(value)
    if size and not 1e-4 <= size < 1e12:
        text = f"{value:.{digits}g}"
    else:
        decimals = max(0, digits - 1 - math.floor(math.log10(size))) if size != int(size) else 0
        text = f"{value:,.{decimals}f}"
    return "−" + text[1:] if text.startswith("-") else text


def percent(share: float | None, digits: int = 2) -> str:
    """A share as a percentage."""
    return MISSING if share is None or not math.isfinite(share) else number(100 * share, digits) + "%"
