"""A backtest's finished forecasts, kept in the cache folder until it ends, so that it can resume."""

import contextlib
import hashlib
import json
import sys
import types
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from epigrad._xla.compile import fingerprint
from epigrad._xla.config import cache_folder
from epigrad.data import Counts
from epigrad.predict.backtesting.forecaster import Forecaster, Made
from epigrad.predict.backtesting.origins import Origin, Place
from epigrad.writing import write_whole

_LIBRARIES = ("epigrad", "numpyro", "jax", "equinox", "numpy", "pandas", "builtins", "datetime")
#: These say where counts came from, and no forecast depends on them.
_PROVENANCE = ("source", "sha256", "reading")


class Journal:
    """One file for each forecast, named by all that it depends on: the counts, the settings and epigrad's source.

    `own_code` holds the modules of any class or function of the user's. Their behaviour can change while the name
    stays the same, so a saved forecast that used them is checked before it is reused.
    """

    def __init__(self, forecaster: Forecaster) -> None:
        self.own_code: set[str] = set()
        readers = sorted((Path(__file__).parents[2] / "data").glob("*.py"))
        source = [fingerprint(), *(file.read_bytes() for file in readers)]
        settings = replace(forecaster, settings=replace(forecaster.settings, cores=None))
        self._folder = cache_folder() / "checkpoints" / f"backtest-{self._digest([source, settings])}"
        self._places: dict[Place, str] = {}

    def get(self, origin: Origin) -> Made | None:
        """The saved forecast, unless there is none or its file is damaged."""
        try:
            checksum, _, content = self._path(origin).read_bytes().partition(b"\n")
        except OSError:
            return None
        whole = hashlib.sha256(content).hexdigest().encode() == checksum
        return replace(Made(**json.loads(content)), reused=True) if whole else None

    def put(self, origin: Origin, made: Made) -> None:
        """A cache that cannot be written costs only the chance to resume."""
        content = json.dumps(asdict(made)).encode()
        with contextlib.suppress(OSError):
            write_whole(self._path(origin), hashlib.sha256(content).hexdigest().encode() + b"\n" + content)

    def clear(self, origins: list[Origin]) -> None:
        """Forget these forecasts, and leave those of any other backtest."""
        with contextlib.suppress(OSError):
            for origin in origins:
                self._path(origin).unlink(missing_ok=True)
            self._folder.rmdir()

    def _path(self, origin: Origin) -> Path:
        if origin.place not in self._places:
            self._places[origin.place] = self._digest(origin.place.cases)
        return self._folder / f"{self._places[origin.place]}-{origin.day:%Y%m%d}-{origin.reference:%Y%m%d}"

    def _digest(self, value: object) -> str:
        digest = hashlib.sha256()
        for part in self._parts(value):
            digest.update(len(part).to_bytes(8) + part)
        return digest.hexdigest()[:24]

    def _parts(self, value: object) -> Iterator[bytes]:
        """The content of any argument. Unlike a pickle, it is the same in every process."""
        named = value if isinstance(value, type | types.FunctionType) else type(value)
        yield f"{named.__module__}.{named.__qualname__}".encode()
        if named.__module__.partition(".")[0] not in (*_LIBRARIES, "jaxlib"):
            self.own_code.add(named.__module__)
            with contextlib.suppress(OSError, KeyError, AttributeError):
                yield Path(sys.modules[named.__module__].__file__ or "").read_bytes()
        inside: list[object] = []
        if isinstance(value, bytes):
            yield value
        elif named is value:
            return
        elif isinstance(value, pd.Series | pd.DataFrame):
            inside = [value.index, getattr(value, "columns", None), value.to_numpy()]
        elif hasattr(value, "__array__"):
            array = np.asarray(value)
            plain = array.tolist() if array.dtype.kind == "O" else array.tobytes()
            inside = [str((array.dtype, array.shape)), plain]
        elif isinstance(value, Mapping):
            inside = list(value.items())
        elif isinstance(value, list | tuple):
            inside = list(value)
        elif is_dataclass(value):
            skipped = _PROVENANCE if isinstance(value, Counts) else ("progress",)
            inside = [getattr(value, each.name) for each in fields(value) if each.name not in skipped]
        elif named.__module__.startswith("numpyro"):
            inside = [sorted(vars(value).items())]
        else:
            yield repr(value).encode()
        yield str(len(inside)).encode()
        for item in inside:
            yield from self._parts(item)
