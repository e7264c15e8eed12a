"""The labels of classes, such as age groups: which are classes at all, their order, and when two are the same."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from epigrad.data import japan, numbers, words
from epigrad.data.regions import is_total

_UNKNOWN = words.Words(
    "unknown unk unspecified undisclosed missing not_(?:known|stated|reported|specified|available) unbekannt inconnu* "
    "desconocid* 不明 不詳 非公表 非公開 未公表 調査中 確認中"
)
_EVERYONE = words.Words("everyone 男女計 男女合計 全年代 全世代")
_BELOW = re.compile(r"^\s*[<≤≦~〜–-]|\b(?:under|below|less|younger|up to|unter)|未満|以下", re.IGNORECASE)
_ABOVE = re.compile(r"[+>≥≧]|[-~〜–]$|plus|over|above|older|more|以上")
_AGE_WORDS = words.Words(
    r"\d+ a y s age aged ages group years? yrs? old to and or of than under below less younger up unter plus over "
    "above older more jahre ans anos 歳 才 代 未満 以下 以上 から"
)
_SEXES = (
    words.Words("m males? men man mannlich hommes? hombres? masculino 男性 男"),
    words.Words("f w females? women woman weiblich femmes? mujer(?:es)? femenino feminino 女性 女"),
)


@dataclass(frozen=True)
class Meaning:
    """What a label says of whom it counts: their first and last age, or else one sex or one prefecture."""

    ages: tuple[float, float] | None = None
    kind: str = ""
    which: int = 0

    @property
    def known(self) -> bool:
        return bool(self.ages or self.kind)

    @property
    def width(self) -> float:
        return self.ages[1] - self.ages[0] if self.ages else 0

    def holds(self, other: "Meaning") -> bool:
        if not (self.ages and other.ages) or self == other:
            return False
        return self.ages[0] <= other.ages[0] < self.ages[1] and other.ages[1] <= self.ages[1]

    def crosses(self, other: "Meaning") -> bool:
        """Whether two ranges share ages. Those that only meet, as 0-5 and 5-10 do, share none."""
        if not (self.ages and other.ages) or self == other:
            return False
        return self.holds(other) or max(self.ages[0], other.ages[0]) < min(self.ages[1], other.ages[1])

    def apart_from(self, other: "Meaning") -> bool:
        if self.ages and other.ages:
            return self != other and not self.crosses(other) and not other.holds(self)
        return bool(self.kind) and self.kind == other.kind and self.which != other.which


@lru_cache(maxsize=1 << 14)
def meaning(label: str) -> Meaning:
    """A bare number means nothing here, since it may be a code."""
    label = re.sub(r"\b[AY](?=\d+[-+])|(?<=-)A(?=\d)", "", label)  # As in A00-A04, A80+ and Y15-24.
    if _AGE_WORDS.make_up(label) and (ends := [int(digits) for digits in re.findall(r"\d+", label)]):
        decade = 9 * bool(re.search(r"0(代|s\b)", label))
        open_end = bool(re.search("<|under|below|less|unter|未満", label.casefold()))
        if len(ends) == 2 and ends[0] <= ends[1] < 1000:
            return Meaning((ends[0], ends[1] + decade - open_end))
        if len(ends) == 1 and _BELOW.search(label):
            return Meaning((0, ends[0] + decade - open_end))
        if len(ends) == 1 and _ABOVE.search(label.casefold()):
            return Meaning((ends[0], math.inf))
        if len(ends) == 1 and (decade or re.search("歳|才|year", label)):
            return Meaning((ends[0], ends[0] + decade))
    for which, names in enumerate(_SEXES):
        if names.make_up(label):
            return Meaning(kind="sex", which=which)
    region = None if label.isdecimal() else japan.find_region(label)
    return Meaning(kind="prefecture", which=region.code) if region and region.code else Meaning()


def names_a_total(label: str) -> bool:
    return is_total(label) or _EVERYONE.make_up(label)


def is_everyone(label: str) -> bool:
    """Whether a label names the total of the classes."""
    nation = not label.isdecimal() and japan.find_region(label) == japan.regions()[0]
    return names_a_total(label) or nation


def is_unknown(label: str) -> bool:
    return numbers.means_missing(label) or label in _UNKNOWN


def in_order(labels: Sequence[str]) -> list[str]:
    """By their first numbers if all have one, with "under 10" before "10-19". Otherwise as they are."""
    firsts = {label: float(found[0]) for label in labels if (found := re.search(r"\d+(?:\.\d+)?", label))}
    if len(firsts) < len(labels):
        return list(labels)
    return sorted(labels, key=lambda label: (firsts[label], not _BELOW.search(label)))


def comparable(label: str) -> str:
    """A label without case, spaces or kinds of dash. Other signs stay, since "<10" is not "10+"."""
    return re.sub("[‐‑‒–—―−ー~〜-]+", "-", "".join(unicodedata.normalize("NFKC", label).casefold().split()))
