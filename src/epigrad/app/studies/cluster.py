"""A batch's jobs on Dask."""

from collections.abc import Iterator, Sequence

from distributed import Client, as_completed

from epigrad.app.studies.jobs import Work
from epigrad.app.studies.worker import Answer, perform
from epigrad.cluster import outcome
from epigrad.progress import Progress


def answers(client: Client, works: Sequence[Work], lang: str, progress: Progress) -> Iterator[tuple[Work, Answer]]:
    """Each job's answer as it ends. Dask gives the job of a worker that dies to another."""
    if not client.nthreads():
        progress("Waiting for a worker to join the scheduler", 0, 0)
    by_key = {f"fit-{work.key}-{lang}": work for work in works}
    # In order, so that a worker meets one variant's compiled programs after another's.
    futures = as_completed(
        (
            client.submit(perform, work, lang, key=key, priority=-place)
            for place, (key, work) in enumerate(by_key.items())
        ),
        loop=client.loop,
    )
    for future in futures:
        yield by_key[future.key], outcome(future)
