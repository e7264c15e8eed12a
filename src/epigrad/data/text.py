"""From bytes to rows of text: the encoding, and the separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from epigrad.bilingual import Wording
from epigrad.errors import InputError, option

_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF8: "UTF-8",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
# In the order that settles a tie: a comma is the likeliest of them to be part of a cell.
SEPARATORS = {
    "\t": Wording("tabs", "タブ"),
    ";": Wording("semicolons", "セミコロン"),
    "|": Wording("bars", "縦線"),
    ",": Wording("commas", "カンマ"),
    "，": Wording("commas", "全角カンマ"),
    "、": Wording("commas", "読点"),
    " ": Wording("spaces", "空白"),
}
# Accented letters in cp1252 can pass for one kanji, but hardly for two in a row or for one after a digit.
_JAPANESE = re.compile(r"[ぁ-ヶ一-龠]{2}|[\d\n,]\s*[年月日週人件]|^日|[０-９]")
_SAMPLE = 200_000


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"
    try:
        text = content.decode(encoding or "UTF-8")
    except UnicodeError as error:
        text, encoding = _legacy(content, encoding, getattr(error, "start", 0))
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 50:
        raise InputError("It is not a table of text. Give a CSV, TSV, xlsx or Parquet file.")
    return text.removeprefix("\ufeff"), encoding or "UTF-8"


def _legacy(content: bytes, declared: str | None, position: int) -> tuple[str, str]:
    lenient = content[: position + _SAMPLE].decode("UTF-8", errors="replace")
    mostly_utf8 = len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd")
    for encoding in () if declared or mostly_utf8 else ("EUC-JP", "cp932", "cp1252"):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "cp1252" or _JAPANESE.search(text):
            return text, encoding
    line = content.count(b"\n", 0, position) + 1
    raise InputError(
        f"Line {line} is not valid {declared or 'UTF-8'}, and the file is not a table in another known encoding. "
        f"Save it as CSV in UTF-8, or name its encoding with {option('encoding')}."
    )


def find_separator(text: str) -> str:
    """The separator that splits the most lines into the same number of cells."""
    if declared := re.match(r'"?sep=([^\r\n"])"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    lines = [line for line in text[:_SAMPLE].splitlines()[:300] if line.strip()]
    scores = {}
    for separator in SEPARATORS:
        bare = (re.sub('"[^"]*"', "x", line) for line in lines)
        widths = Counter(len(line.split() if separator == " " else line.split(separator)) for line in bare)
        split = [count for width, count in widths.items() if width > 1]
        scores[separator] = max(split, default=0) + sum(split)
    spaces = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    return " " if spaces >= len(lines) and scores[best] < 0.6 * spaces and scores[best] < 1.5 * len(lines) else best


def split_rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), encoding="utf-8", newline="")
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        raise InputError(
            f"A cell near line {reader.line_num} never ends. Look above it for an unclosed quote."
        ) from None
