"""Reaching Dask: a cluster of our own on loopback, or the user's."""

import logging
import signal
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, Worker, WorkerPlugin
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from epigrad.errors import InputError, option

LOST = "The Dask scheduler was lost. Start it, and run the same command again."
_BYTES_A_WORKER = 1.5e9
_CONNECT_SECONDS = 10
_LOCAL: dict[str, object] = {
    "distributed.worker.profile.enabled": False,
    # Compiled programs are memory that Dask cannot spill, so pausing a worker for it would pause it for ever.
    "distributed.worker.memory.pause": False,
    # Dask's setting returns memory to the system at every free, which slows compilation and NumPy.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Dask has no setting that keeps its HTTP ports shut. They serve nothing until they are closed.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


class _WithoutHttp(WorkerPlugin):
    """This is a plugin so that it also applies to a worker that replaces a dead one."""

    def setup(self, worker: Worker) -> None:
        worker.http_server.stop()


def _start_local(stack: ExitStack, workers: int) -> Client:
    """Start a cluster that `stack` closes. Call it in a thread of its own, since it blocks Ctrl-C there."""
    if hasattr(signal, "pthread_sigmask"):
        # A terminal sends Ctrl-C to the workers too. They inherit this mask, and leave it to us to close them.
        resource_tracker.ensure_running()  # Starting it later would lift the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    stack.enter_context(dask.config.set(_LOCAL))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)),
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(cluster)
    cluster.scheduler.loop.add_callback(cluster.scheduler.http_server.stop)
    client = Client(cluster, set_as_default=False)
    stack.callback(client.close)
    client.register_plugin(_WithoutHttp())
    return client


@contextmanager
def connected(scheduler: str | None, workers: int | None, jobs: int) -> Iterator[Client]:
    """A client of the scheduler at an address, or of a local cluster with one single-threaded worker a core."""
    with ExitStack() as stack:
        if scheduler is None:
            size = min(jobs, workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / _BYTES_A_WORKER))))
            # Ctrl-C waits here for the start to end, since a half-started cluster cannot be closed.
            with ThreadPoolExecutor(1) as thread:
                client = thread.submit(_start_local, stack, size).result()
        else:
            try:
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler} ({error}). Start one with `dask scheduler`, or "
                    f"leave out {option('scheduler')} to work on this machine."
                ) from None
            stack.callback(_close, client)
        yield client


def _close(client: Client) -> None:
    """Dask logs a traceback if a client is closed while it looks for a lost scheduler."""
    with silence_logging_cmgr(logging.CRITICAL):
        client.close()


def submitted(client: Client, function: Callable[..., object], *arguments: object) -> Future | None:
    """A new job, or None if the scheduler is lost."""
    try:
        return client.submit(function, *arguments, pure=False) if client.status == "running" else None
    except Exception:  # Its class depends on Dask's version.
        if client.status == "running":
            raise
        return None


def outcome(future: Future) -> Any:
    """A finished job's answer, or else the reason, as text, why the cluster has none."""
    try:
        return future.result()
    except KilledWorker:
        return f"Every worker that took this job died, perhaps for want of memory. Lower {option('workers')}."
    except Exception as error:  # The cluster lost the job; those that are done are still worth a page.
        if getattr(error, "reason", None) == "scheduler-connection-lost":
            return LOST
        return f"The cluster could not run this job ({type(error).__name__}: {error}). Run it again."
    finally:
        future.release()
