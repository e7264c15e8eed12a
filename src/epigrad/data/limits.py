"""The largest inputs that are read."""

from epigrad.errors import InputError

MOST_BYTES = 500_000_000
MOST_ROWS = 20_000_000
MOST_CELLS = 500_000_000
MOST_DAYS = 20_000
MOST_GROUPS = 500


def check_size(*, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a table that is too large, before the work of reading it."""
    limits = [
        (size, MOST_BYTES, f"{MOST_BYTES // 10**6} MB, unpacked"),
        (rows, MOST_ROWS, f"{MOST_ROWS:,} rows"),
        (cells, MOST_CELLS, f"{MOST_CELLS:,} cells"),
    ]
    for amount, most, limit in limits:
        if amount > most:
            raise InputError(f"It is past the limit of {limit}. Keep only the region and the columns that you need.")
