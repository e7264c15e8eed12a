"""A message with its Japanese inline, until the remaining modules move to `epigrad.messages`."""

from collections.abc import Iterable
from typing import Self

from epigrad.messages import Message


class Wording(Message):
    """English text that carries its Japanese as `ja`. An f-string keeps only the English, so write one for each."""

    def __new__(cls, english: str, japanese: str) -> Self:
        return super().__new__(cls, None, {"en": str(english), "ja": str(japanese)})

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return str(self), self.ja


def joined(parts: Iterable[Message], english: str = " ", japanese: str = "") -> Wording:
    """The parts that are not empty, with each language's separator. By default they are sentences."""
    kept = [part for part in parts if part]
    return Wording(english.join(kept), japanese.join(part.ja for part in kept))
