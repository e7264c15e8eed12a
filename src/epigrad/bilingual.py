"""A message in English and Japanese, for code that cannot know which of them its reader will want."""

from collections.abc import Iterable
from typing import Self


class Wording(str):
    """English text that carries its Japanese as `ja`. An f-string keeps only the English, so write one for each."""

    ja: str

    def __new__(cls, english: str, japanese: str) -> Self:
        wording = super().__new__(cls, english)
        wording.ja = japanese
        return wording

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return str(self), self.ja


def joined(parts: Iterable[Wording], english: str = " ", japanese: str = "") -> Wording:
    """The parts that are not empty, with each language's separator. By default they are sentences."""
    kept = [part for part in parts if part]
    return Wording(english.join(kept), japanese.join(part.ja for part in kept))
