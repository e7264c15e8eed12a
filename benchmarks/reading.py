"""How long reading takes, and how time and memory grow with a file. Run as: python benchmarks/reading.py DATA_FOLDER"""

import gzip
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from epigrad import InputError, read_counts
from epigrad.data.limits import MOST_BYTES, MOST_ROWS


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few runs, which other work on the machine disturbs less than it does wall time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def megabytes(work: Callable[[], object]) -> float:
    """The peak of what Python and NumPy allocate."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def tenfold(source: Path, target: Path) -> Path:
    """A long file with ten times the rows: its days again, four years later each time, so that leap days stay."""
    header, *rows = source.read_text(encoding="utf-8-sig").splitlines()
    later = (f"{int(row[:4]) + 4 * copy}{row[4:]}" for copy in range(10) for row in rows)
    target.write_text("\n".join([header, *later]), encoding="utf-8")
    return target


def refuse(path: Path) -> None:
    with suppress(InputError):
        read_counts(path)
        raise SystemExit(f"{path.name} was not refused.")


def main(data: Path, scratch: Path) -> None:
    ministry = partial(read_counts, data / "mhlw/newly_confirmed_cases_daily.csv", "Tokyo")
    print(f"MHLW's wide file: {seconds(ministry, repeats=1):.2f} s at first, then {seconds(ministry):.2f} s")
    nhk = data / "japan/nhk_news_covid19_prefectures_daily_data.csv"
    small, large = (partial(read_counts, path, "Tokyo") for path in (nhk, tenfold(nhk, scratch / "long.csv")))
    for measure, unit in ((seconds, "s"), (megabytes, "MB")):
        one, ten = measure(small), measure(large)
        print(f"NHK's long file: {one:.2f} {unit}; ten times its rows: {ten:.2f} {unit}; ratio {ten / one:.1f}")
    with (scratch / "too many bytes").open("wb") as file:
        file.truncate(MOST_BYTES + 1)
    (scratch / "too many rows").write_bytes(b"1,2\n" * (MOST_ROWS + 2))
    (scratch / "too many bytes once unpacked").write_bytes(gzip.compress(bytes(10**7)) * 100)
    for path in sorted(scratch.glob("too many*")):
        print(f"Refusing {path.name}: {seconds(partial(refuse, path), repeats=1):.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
