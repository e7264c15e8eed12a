"""What a long fit's chains have done so far, kept on disk so that the same fit can go on after a kill.

A fit that resumes starts again from its seed, and takes each chunk that it finds here instead of running it. So its
random numbers, its tuning and its retries come out as they did. A damaged or unwritable file only costs time.
"""

import io
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import jax
import numpy as np
from jaxtyping import PyTree

from epigrad._xla.fingerprint import fingerprint, own_files, versions
from epigrad._xla.store import Store
from epigrad.infer.settings import Settled

#: The seconds of sampling before the first save, and between saves.
SAVE_SECONDS = 20.0


def name_of(arrays: PyTree, *words: object) -> str:
    """Make a name that changes with any of the arrays' numbers, or of the words."""
    return fingerprint([np.asarray(leaf) for leaf in jax.tree.leaves(arrays)], words)


class Checkpoint:
    """Lists of arrays by name, in one file for each fit. Identical fits share it, and either's version serves both.

    `densities` are the target's where the chains start. They stand for what a user's files do not show: code typed into
    a notebook, and data that the code reads.
    """

    def __init__(self, target: PyTree, densities: PyTree, settings: Settled) -> None:
        self._store = Store.for_resuming()
        # Hashing takes a tenth of a short fit, which has no file and never gets one.
        self._name = cache(
            lambda: name_of((target, densities), own_files(target), versions(), replace(settings, cores=None))
        )
        self._entries: dict[str, Sequence[np.ndarray]] = {}
        if self._store and (stored := self._store.get(self._name())):
            for key, array in np.load(io.BytesIO(stored), allow_pickle=False).items():
                name = key.partition("/")[0]
                self._entries[name] = [*self._entries.get(name, ()), array]
        self.resumed = self._begun = bool(self._entries)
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
        if self._changed and self._begun:
            self._save()

    def discard(self) -> None:
        if self._store:
            self._store.discard(self._name())

    def _save(self) -> None:
        self._changed, self._since, file = False, time.monotonic(), io.BytesIO()
        entries = self._entries.copy()
        arrays = {f"{name}/{place}": array for name, entry in entries.items() for place, array in enumerate(entry)}
        np.savez(file, **arrays)  # type: ignore[arg-type]
        self._store.put(self._name(), file.getvalue())
        self._begun = True
