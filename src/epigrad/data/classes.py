"""The labels of classes, such as age groups: which are classes at all, their order, and when two are the same."""

import re
import unicodedata
from collections.abc import Sequence

from epigrad.data import japan, numbers, words
from epigrad.data.regions import is_total

_UNKNOWN = words.Words(
    "unknown unk unspecified undisclosed missing not_(?:known|stated|reported|specified|available) unbekannt inconnu* "
    "desconocid* 不明 不詳 非公表 非公開 未公表 調査中 確認中"
)
_EVERYONE = words.Words("everyone 男女計 男女合計 全年代 全世代")
_BELOW = re.compile(r"^\s*[<≤≦~〜–-]|\b(?:under|below|less|younger|up to|unter)|未満|以下", re.IGNORECASE)


def is_everyone(label: str) -> bool:
    """Whether a label names the total of the classes."""
    nation = not label.isdecimal() and japan.find_region(label) == japan.regions()[0]
    return is_total(label) or _EVERYONE.make_up(label) or nation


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
