"""What a long fit's chains have done so far, kept on disk so that the same fit can go on after a kill.

A fit that resumes starts again from its seed, and takes each stretch that it finds here instead of running it. So its
random numbers, its tuning and its retries come out as they did. A damaged or unwritable file only costs time.
"""

import contextlib
import hashlib
import io
import time
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from epigrad._xla.compile import fingerprint
from epigrad._xla.config import cache_folder
from epigrad.infer.settings import Settled
from epigrad.writing import write_whole

#: The seconds of sampling before the first save, and between saves.
SAVE_SECONDS = 20.0
_DIGEST = hashlib.sha256().digest_size


def name_of(arrays: PyTree, *words: object) -> str:
    """A name that changes with any of the arrays' numbers, or of the words."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(arrays)]
    digest = hashlib.sha256(repr((words, [(leaf.shape, str(leaf.dtype)) for leaf in leaves])).encode())
    for leaf in leaves:
        digest.update(leaf.tobytes())
    return digest.hexdigest()[:32]


class Checkpoint:
    """Lists of arrays by name, in one file for each fit. Identical fits share it, and either's version serves both.

    `densities` are the target's where the chains start. They stand for a user's code, which may have changed.
    """

    def __init__(self, target: PyTree, densities: PyTree, settings: Settled) -> None:
        key = name_of((target, densities), fingerprint(), replace(settings, cores=None))
        self._path = cache_folder() / "checkpoints" / key
        self._entries = self._read()
        self.resumed = bool(self._entries)
        self._changed = False
        self._since: float | None = None

    def get(self, name: str) -> Sequence[np.ndarray] | None:
        return self._entries.get(name)

    def put(self, name: str, arrays: Sequence[np.ndarray]) -> None:
        """Keep these for the next save. Any thread may call it."""
        self._entries[name], self._changed = arrays, True
        # The clock starts with the first draws, so that a short fit writes nothing however long it took to compile.
        self._since = self._since or time.monotonic()

    def save_if_due(self) -> None:
        if self._changed and self._since is not None and time.monotonic() - self._since >= SAVE_SECONDS:
            self._save()

    def save_if_begun(self) -> None:
        """For a fit that is being stopped: bring its file up to date, if it has run long enough to have one."""
        self.save_if_due()
        with contextlib.suppress(OSError):
            if self._changed and self._path.exists():
                self._save()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _save(self) -> None:
        self._changed, self._since, file = False, time.monotonic(), io.BytesIO()
        entries = self._entries.copy()
        arrays = {f"{name}/{place}": array for name, entry in entries.items() for place, array in enumerate(entry)}
        np.savez(file, **arrays)  # type: ignore[arg-type]
        content = file.getvalue()
        with contextlib.suppress(OSError):
            write_whole(self._path, hashlib.sha256(content).digest() + content)

    def _read(self) -> dict[str, Sequence[np.ndarray]]:
        entries: dict[str, list[np.ndarray]] = {}
        with contextlib.suppress(OSError):
            stored = self._path.read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                for name, array in np.load(io.BytesIO(stored[_DIGEST:]), allow_pickle=False).items():
                    entries.setdefault(name.partition("/")[0], []).append(array)
        return dict(entries)
