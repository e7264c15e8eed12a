"""From a path, standard input or a pandas object to grids of cells."""

import gzip
import hashlib
import io
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from epigrad.data import download, formulas, text
from epigrad.data.grid import Grid, from_frame, from_rows
from epigrad.data.hints import Hints, Log, listed
from epigrad.data.limits import MOST_BYTES, check_size
from epigrad.data.workbook import read_sheets
from epigrad.errors import InputError, option
from epigrad.messages import Message

Readable: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Opened:
    """A file's name (None for pandas), the hash of its bytes, and a grid for each sheet that has cells."""

    name: str | None
    sha256: str
    grids: list[Grid]


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before whatever is refused in the block."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise InputError(f"{'Standard input' if source == '-' else source}: {error}") from None


def open_source(source: Readable, hints: Hints, log: Log) -> Opened:
    """Read a source's cells, of which any may be used."""
    opened = open_cells(source, hints, log, download.CASES)
    formulas.refuse_any(opened.grids)
    return opened


def open_cells(source: Readable, hints: Hints, log: Log, ministry: str) -> Opened:
    """Read the cells, leaving formulas to the caller. The format is told from the content, never from the name."""
    if isinstance(source, pd.Series | pd.DataFrame):
        frame = source.to_frame() if isinstance(source, pd.Series) else source
        grid = from_frame(frame if hints.counts == "rows" else _with_gaps_numbered(frame))
        log.say(Message("A pandas {kind}.").format(kind=type(source).__name__))
        name, grids = None, [grid]
        content = grid.codes.tobytes() + "\n".join(grid.words).encode(errors="replace")
    elif isinstance(source, str | os.PathLike):
        name, content = _read_bytes(download.ministry_file(ministry, hints, log) if source == "mhlw" else source)
        grids = _grids(content, hints, log)
    else:
        raise InputError(f"Give a file's path or a pandas Series or DataFrame, not a {type(source).__name__}.")
    grids = [grid for grid in grids if len(grid.codes)]
    if not grids:
        raise InputError("It is empty. Give a table with a row for each date.")
    return Opened(name, hashlib.sha256(content).hexdigest(), grids)


def _with_gaps_numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Number the days of a bare list that has NaN, whose empty rows would otherwise lose their places."""
    bare = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None and frame.shape[1] == 1
    if bare and pd.api.types.is_numeric_dtype(frame.iloc[:, 0]) and frame.iloc[:, 0].hasnans:
        return frame.set_axis(pd.RangeIndex(len(frame), name="day"))
    return frame


def _read_bytes(source: str | os.PathLike[str]) -> tuple[str, bytes]:
    if source == "-":
        return "standard input", _limited(sys.stdin.buffer)
    if re.match(r"\w+://", str(source)):
        raise InputError("It is an address. Download the file, and give its path.")
    try:
        path = Path(source).expanduser()
        check_size(size=path.stat().st_size)
        with path.open("rb") as file:
            return path.name, _limited(file)
    except FileNotFoundError:
        raise InputError("No such file was found. Check the path, or give mhlw for the ministry's file.") from None
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"It cannot be read ({getattr(error, 'strerror', error)}). Give the path of a file.") from None


def _limited(file: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while content.tell() <= MOST_BYTES and (chunk := file.read(1 << 20)):
        content.write(chunk)
    check_size(size=content.tell())
    return content.getvalue()


@contextmanager
def _damaged(kind: str) -> Iterator[None]:
    """The libraries for binary formats raise errors of every class on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"It is a damaged or cut-off {kind} file ({cause}). Fetch or save it again.") from None


def _grids(content: bytes, hints: Hints, log: Log) -> list[Grid]:
    if content.startswith(b"\x1f\x8b"):
        with _damaged("gzip"):
            content = _limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if content.startswith(b"PK\x03\x04"):
        with _damaged("xlsx or zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(size=sum(entry.file_size for entry in archive.infolist()))
            if "[Content_Types].xml" in archive.namelist():
                return read_sheets(content, hints)
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise InputError(f"It is an archive of {listed(names)}. Give one CSV, xlsx or Parquet file.")
            content = _limited(archive.open(names[0]))
    if hints.sheet is not None:
        raise InputError(f"It is not a workbook, so it has no sheets. Leave out {option('sheet')}.")
    if content.startswith(b"PAR1"):
        log.say(Message("Parquet."))
        return [_parquet(content)]
    if content.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise InputError("It is a PDF, an old .xls workbook or an encrypted one. Save the table as xlsx or CSV.")
    check_size(rows=max(content.count(b"\n"), content.count(b"\r")) - 1)
    decoded, encoding = text.decode(content, hints.encoding)
    if re.match(r'\s*(<[!?a-zA-Z]|\[?\s*\{\s*")', decoded):
        raise InputError("It is a web page, XML or JSON, not a table. Download the data as CSV or xlsx.")
    separator = text.find_separator(decoded)
    marks = text.SEPARATORS.get(separator) or listed([separator])
    log.say(Message("Text in {encoding}, separated by {marks}.").format(encoding=encoding, marks=marks))
    return [from_rows(_closed_quotes(text.split_rows(decoded, separator), separator), separator=separator)]


def _closed_quotes(rows: Iterator[tuple[int, list[str]]], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Refuse a quoted cell that has swallowed the rows below it."""
    swallowed = re.compile(rf"[\r\n][^\r\n]*\d{re.escape(separator)}\s*\d+(?:{re.escape(separator)}|\s*$|[\r\n])")
    before = 0
    for line, row in rows:
        if line > before + 1 and any(map(swallowed.search, row)):
            raise InputError(f"Line {before + 1} opens a quote that takes in the rows below it. Close or remove it.")
        before = line
        yield line, row


def _parquet(content: bytes) -> Grid:
    from pyarrow import parquet

    with _damaged("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_size(size=size, rows=about.num_rows, cells=about.num_rows * about.num_columns)
        return from_frame(file.read().to_pandas())
