"""Work that is kept on disk so that it need not be done again: traces, a fit's chains and a backtest's forecasts."""

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path

from epigrad._xla.config import cache_folder
from epigrad.writing import write_whole

_DIGEST = hashlib.sha256().digest_size


@dataclass(frozen=True)
class Store:
    """Bytes by name, each written whole and with a checksum. A damaged or unwritable file only costs time."""

    folder: Path

    @classmethod
    def for_resuming(cls) -> "Store":
        return cls(cache_folder() / "checkpoints")

    def __bool__(self) -> bool:
        """Whether it holds anything."""
        try:
            return any(self.folder.iterdir())
        except OSError:
            return False

    def get(self, name: str) -> bytes | None:
        try:
            stored = (self.folder / name).read_bytes()
        except OSError:
            return None
        return stored[_DIGEST:] if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST] else None

    def put(self, name: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            write_whole(self.folder / name, hashlib.sha256(content).digest() + content)

    def discard(self, *names: str) -> None:
        for name in names:
            with contextlib.suppress(OSError):
                (self.folder / name).unlink()
