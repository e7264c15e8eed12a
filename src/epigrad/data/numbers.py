"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234, with a unit or a footnote mark."""

import re
from collections.abc import Sequence

import numpy as np

from epigrad.data.hints import listed
from epigrad.errors import InputError, option

#: Nothing that epigrad reads is as large.
LARGEST = 1e15

_NUMBER = re.compile(
    r"([-+−▲△]?) ?(\d{1,3}(?:[ '’_]\d{3})+(?:[.,]\d+)?|\d+(?:,\d+)*(?:\.\d*)?|\d+(?:\.\d{3})+(?:,\d+)?|\.\d+)"
    r"([eE][-+]?\d{1,3})? ?(?:[人件名例回%]|cases?)? ?(?:[*†]+|※\d?|\(※\d?\))?",
    re.ASCII,
)
_DASHES = frozenset(["-", "--", "ー", "―", "—", "–", "‐", "−"])
_MISSING = _DASHES | {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "nd", ".", "..", "...", "?", ":", "x"}
_MISSING |= {"missing", "unknown", "不明", "欠測", "未集計", "未発表", "非公表", "・", "*"}


def _match(text: str) -> re.Match[str] | None:
    """Accountants write -5 as (5) or 5-."""
    negative = text.endswith((")", "-")) and re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text)
    return _NUMBER.fullmatch(f"-{negative[1] or negative[2]}" if negative else text)


def looks_numeric(text: str) -> bool:
    return _match(text) is not None


def means_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_dash(text: str) -> bool:
    return text in _DASHES


def _could_group(digits: str, mark: str) -> bool:
    """Whether the mark could separate thousands here. India writes 1,23,456."""
    return re.fullmatch(r"[1-9]\d{0,2}(?:\|\d\d)*(?:\|\d{3})+", digits.replace(mark, "|")) is not None


def _decimal_mark(cells: list[str], separator: str | None, whole: bool) -> str:
    """The decimal mark of one column, from all of its cells."""
    other = {".": ",", ",": "."}
    marked = [cell for cell in cells if "." in cell or "," in cell]
    votes = set()
    for cell in marked:
        last = "." if cell.rfind(".") > cell.rfind(",") else ","
        if cell.count(last) > 1:
            votes.add(other[last])
        elif other[last] in cell or not _could_group(cell, last):
            votes.add(last)
    if len(votes) == 1 or not marked:
        return votes.pop() if votes else "."
    marks = {mark for mark in other for cell in marked if mark in cell}
    if not votes and len(marks) == 1:
        # Every marked cell is like 1,234 or 1.234.
        mark, bare = marks.pop(), [cell for cell in cells if cell.isdigit()]
        if separator is None or (mark == "," and (whole or separator == ",")):
            return "."
        if whole and bare and all(len(cell) <= 3 for cell in bare):
            return ","
        if mark == "." and (all(cell.endswith(".000") for cell in marked) or (separator == "," and not whole)):
            return "."
        if whole and separator == ";" and not bare:
            return ","
    raise InputError(
        f"It is not clear whether the marks in numbers like {listed(marked[:3])} separate thousands or decimals. "
        f"Name the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}"
    )


def parse(texts: Sequence[str], separator: str | None, decimal: str | None, whole: bool) -> np.ndarray:
    """The numbers in one column's texts, NaN where there is none. `whole` says that they are counts."""
    matches = [_match(text) for text in texts]
    digits = [re.sub("[ '’_]", "", match[2]) if match else "" for match in matches]
    # Before an exponent, a mark never separates thousands.
    scientific = (mark for match in matches if match and match[3] for mark in re.findall("[.,]", match[2])[-1:])
    decimal = decimal or next(scientific, None) or _decimal_mark(digits, separator, whole)
    grouping = "," if decimal == "." else "."
    values = np.full(len(texts), np.nan)
    for index, (match, cell) in enumerate(zip(matches, digits, strict=True)):
        integer, _, fraction = cell.partition(decimal)
        if match and not re.search("[.,]", fraction) and (grouping not in integer or _could_group(integer, grouping)):
            value = float(f"{integer.replace(grouping, '')}.{fraction}{match[3] or ''}")
            values[index] = value if match[1] in ("", "+") else -value
    return np.where(np.abs(values) < LARGEST, values, np.nan)
