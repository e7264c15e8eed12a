"""From bytes to rows of text: the encoding, and the separator."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

import charset_normalizer

from epigrad.errors import InputError, option
from epigrad.messages import Message

#: The encodings to choose among, as Python and as people name them.
_ENCODINGS = {
    "utf_8": "UTF-8",
    "utf_16": "UTF-16",
    "utf_16_le": "UTF-16-LE",
    "utf_16_be": "UTF-16-BE",
    "cp932": "cp932",
    "euc_jp": "EUC-JP",
    "cp1252": "cp1252",
}
# In the order that settles a tie: a comma is the likeliest of them to be part of a cell.
SEPARATORS = {
    "\t": Message("tabs"),
    ";": Message("semicolons"),
    "|": Message("bars"),
    ",": Message("commas"),
    "，": Message("wide|commas"),
    "、": Message("ideographic|commas"),
    " ": Message("spaces"),
}
_SAMPLE = 200_000


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Decode a file, by charset-normalizer unless its `encoding` is given. Gives the text and the encoding's name."""
    if encoding is None:
        # A table of numbers is not prose: it may look chaotic, and is in no language.
        matches = charset_normalizer.from_bytes(
            content, cp_isolation=list(_ENCODINGS), threshold=1.0, language_threshold=1.0
        )
        # Accented letters in UTF-8 also pass for katakana, while other encodings are hardly ever valid UTF-8.
        match = next((each for each in matches if each.encoding == "utf_8" and each.multi_byte_usage), matches.best())
        if match is None:
            raise InputError(
                "It is not text in a known encoding. Give a CSV, TSV, xlsx or Parquet file, or name its encoding with "
                f"{option('encoding')}."
            )
        return str(match), _ENCODINGS.get(match.encoding, match.encoding)
    try:
        return content.decode(encoding).removeprefix("\ufeff"), encoding
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"Line {line} is not valid {encoding}. Name another with {option('encoding')}.") from None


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
