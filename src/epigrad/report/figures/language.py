"""Text and numbers as a page shows them, in its language."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epigrad.errors import unknown_name
from epigrad.messages import AND, COMMAS, LANGUAGES, from_saved, joined, looked_up, template, translated

MISSING = "–"


@dataclass(frozen=True)
class Say:
    """Translates into a page's language: `say("{count} cases a day").format(count=3)`."""

    lang: str = "en"

    def __post_init__(self) -> None:
        if self.lang not in LANGUAGES:
            raise unknown_name("language", self.lang, LANGUAGES)

    def __call__(self, msgid: str) -> str:
        return template(msgid, self.lang)

    def of(self, text: Any) -> Any:
        """Translate a message, or each in a list or a dict. Anything else stays as it is."""
        if isinstance(text, Mapping):
            return {key: self.of(item) for key, item in text.items()}
        if isinstance(text, list):
            return [self.of(item) for item in text]
        return translated(text, self.lang) if isinstance(text, str) else text

    def word(self, vocabulary: str, name: str) -> str | None:
        """Look up a name that is known only when the page is drawn, under the msgid `vocabulary|name`."""
        return looked_up(f"{vocabulary}|{name}", self.lang)

    def saved(self, record: Mapping[str, Any], key: str) -> Any:
        """Translate an entry of a summary, if `with_messages` made it."""
        return self.of(from_saved(record.get(f"{key}_i18n", record.get(key))))

    def capitalized(self, text: str) -> str:
        """Begin English with a capital. In other languages a Latin word is a name, and keeps its case."""
        return text.capitalize() if self.lang == "en" else text

    def listed(self, items: list[str]) -> str:
        """a, b and c."""
        return self.of(joined([joined(items[:-1], COMMAS), *items[-1:]], AND))

    def sentences(self, *parts: str) -> str:
        """One paragraph of the parts that are not empty."""
        return self.of(joined(parts))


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
