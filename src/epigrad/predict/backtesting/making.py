"""Making every forecast of a backtest: in this process or on Dask, and saving each as it ends."""

import functools
import json
import pickle
import sys
from collections.abc import Generator
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from epigrad._process import cores
from epigrad._xla.fingerprint import fingerprint, own_files, own_modules, versions
from epigrad._xla.store import Store
from epigrad.errors import InputError, option
from epigrad.models import lookup
from epigrad.predict.backtesting.forecaster import Forecaster, Made
from epigrad.predict.backtesting.origins import ForecastOrigin
from epigrad.predict.given import Cases
from epigrad.progress import Progress

#: With fewer forecasts than this, one process finishes before new ones would have started and compiled.
_WORTH_A_CLUSTER = 60
#: The most forecasts that are queued on the cluster at once, since each carries its own copy of the counts.
_IN_HAND = 256
_STAGE = "Forecasting from past dates"
#: The path and the text of each of the user's files.
_Code = tuple[tuple[Path, bytes], ...]


def make_all(
    forecaster: Forecaster,
    origins: list[ForecastOrigin],
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> dict[ForecastOrigin, Made]:
    """Each origin's forecast, taking those that an unfinished run has saved."""
    if workers is not None and not (isinstance(workers, int | np.integer) and workers >= 1):
        raise InputError(f"{option('workers')} must be a whole number, at least 1, not {workers!r}.")
    if scheduler is not None and workers not in (None, 1):
        raise InputError(
            f"{option('workers')} is the size of a local cluster. Leave it out with {option('scheduler')}."
        )
    store, names = Store.for_resuming(), _names(forecaster, origins)
    saved = {origin: json.loads(content) for origin in origins if (content := store.get(names[origin]))}
    done = {origin: replace(Made(**fields), reused=True) for origin, fields in saved.items()}
    if done and own_modules(forecaster) and not _still_holds(forecaster, done):
        store.discard(*names.values())
        done = {}
    if done:
        progress(f"Resuming, with {len(done):,} forecasts made", 0, 0)
    pending = [origin for origin in origins if origin not in done]
    small = workers is None and (len(pending) < _WORTH_A_CLUSTER or cores() < 2)
    if not pending or (scheduler is None and (small or workers == 1)):
        making = ((origin, _here(forecaster, origin)) for origin in pending)
    else:
        making = _on_dask(forecaster, pending, workers, scheduler, progress)
    progress(_STAGE, len(done), len(origins))
    try:
        for origin, made in making:
            done[origin] = made
            if made.status != "failed":
                store.put(names[origin], json.dumps(asdict(made)).encode())
            progress(_STAGE, len(done), len(origins))
    finally:
        making.close()
    if all(made.status != "failed" for made in done.values()):
        store.discard(*names.values())
    return {origin: done[origin] for origin in origins}


def _names(forecaster: Forecaster, origins: list[ForecastOrigin]) -> dict[ForecastOrigin, str]:
    """Name each forecast by all that it depends on: the code, the settings, the region's counts and its dates."""
    settings = replace(forecaster, settings=replace(forecaster.settings, cores=None))
    common = fingerprint(settings, own_files(forecaster), versions())
    places = {place: fingerprint(common, place.cases) for place in {origin.place for origin in origins}}
    return {each: f"backtest-{places[each.place]}-{each.day:%Y%m%d}-{each.reference:%Y%m%d}" for each in origins}


def _still_holds(forecaster: Forecaster, done: dict[ForecastOrigin, Made]) -> bool:
    """Whether the user's code, with all that it reads and imports, still gives a forecast that was saved."""
    for origin, saved in done.items():
        if saved.quantiles:
            again = _here(forecaster, origin).quantiles
            return bool(again) and np.allclose(again["model"], saved.quantiles["model"], rtol=1e-9)
    return False


def _known(origin: ForecastOrigin) -> Cases | Made:
    try:
        return origin.known()
    except InputError as error:
        return Made("refused", reason=str(error))


def _here(forecaster: Forecaster, origin: ForecastOrigin) -> Made:
    known = _known(origin)
    return known if isinstance(known, Made) else forecaster(known, origin.reference)


def _on_dask(
    forecaster: Forecaster,
    origins: list[ForecastOrigin],
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Generator[tuple[ForecastOrigin, Made], None, None]:
    import cloudpickle
    from distributed import as_completed

    from epigrad.cluster import LOST, connected, outcome, submitted

    # A worker shares no disk, so it is sent the text of any file that was named as path/to/file.py:Name.
    named = [name for name in own_modules(forecaster) if name.startswith("_epigrad_user_")]
    files = [Path(sys.modules[name].__file__ or "") for name in named]
    code = tuple((file, file.read_bytes()) for file in files)
    alone = replace(forecaster, settings=replace(forecaster.settings, cores=1))
    try:
        packed = pickle.dumps(alone)
    except (pickle.PicklingError, AttributeError):
        packed = cloudpickle.dumps(alone)
    waiting, sent = iter(origins), {}
    unsent: list[ForecastOrigin] = []
    with connected(scheduler, workers, len(origins)) as client:
        if not client.nthreads():
            progress("Waiting for a worker to join the scheduler", 0, 0)
        futures = as_completed(loop=client.loop)

        def send(count: int) -> None:
            for origin in islice(waiting, count):
                job = (packed, code, fingerprint(versions()), pickle.dumps(_known(origin)), origin.reference)
                if (future := submitted(client, _perform, *job)) is None:
                    unsent.extend([origin, *waiting])
                    return
                sent[future.key] = origin
                futures.add(future)

        send(_IN_HAND)
        for future in futures:
            send(1)
            answer = outcome(future)
            yield sent.pop(future.key), Made("failed", reason=answer) if isinstance(answer, str) else answer
    yield from ((origin, Made("failed", reason=LOST)) for origin in unsent)


def _perform(packed: bytes, code: _Code, source: str, cases: bytes, reference: pd.Timestamp) -> Made | str:
    if source != fingerprint(versions()):
        return "A worker has another version of epigrad or of its libraries. Install the same versions everywhere."
    try:
        forecaster = _unpacked(packed, code)
    except (ImportError, AttributeError) as error:
        return f"A worker cannot find your own code ({error}). Put it in a module that every worker can import."
    known = pickle.loads(cases)
    return known if isinstance(known, Made) else forecaster(known, reference)


# One object for one backtest, so that a worker's compiled programs serve all of its forecasts.
@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes, code: _Code) -> Forecaster:
    for path, text in code:
        lookup._run(path, text)
    return pickle.loads(packed)
