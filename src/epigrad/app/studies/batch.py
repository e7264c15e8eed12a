"""Running a batch: reuse what is done, fit the rest, and gather the whole."""

import time
from pathlib import Path

from epigrad.app.studies import batch_folder
from epigrad.app.studies.folders import read_summary
from epigrad.app.studies.gathering import entry, gathered, is_current
from epigrad.app.studies.jobs import Job, Subset, Work, plan_jobs, planned_again
from epigrad.app.studies.schema import DataTable, Study
from epigrad.app.studies.single import recorded
from epigrad.errors import InputError
from epigrad.progress import Progress
from epigrad.results import Json, Result


def run_batch(
    study: Study,
    table: DataTable,
    part: Subset,
    out: Path,
    *,
    scheduler: str | None,
    workers: int | None,
    force: bool,
    lang: str,
    progress: Progress,
) -> Result:
    """Run the chosen jobs. The folder's table and page also keep the jobs of earlier runs, unless they are stale."""
    began = time.perf_counter()
    path = batch_folder.check_batch_destination(out, force)
    progress("Reading the counts", 0, 0)
    jobs, identity = plan_jobs(study, table, part)
    works = {job.work.key: job.work for job in jobs if job.work}
    for variant in dict.fromkeys(job.variant for job in jobs if job.work):
        own = [job.work for job in jobs if job.work and job.variant == variant]
        if not any(batch_folder.finished(path, work.key) for work in own):
            _check(variant, own)
    with batch_folder.held(path, lambda: progress(f"Waiting for another run in {out}", 0, 0)):
        pending = {key: work for key, work in works.items() if force or not batch_folder.finished(path, key)}
        failures = _perform(list(pending.values()), path, scheduler, workers, lang, progress) if pending else {}
        progress("Drawing the page", 0, 0)
        entries = []
        for job in jobs:
            key = job.work.key if job.work else ""
            summary = batch_folder.finished(path, key) if key and key not in failures else None
            entries.append(entry(job, summary, reused=key not in pending, failure=failures.get(key, "")))
        about = {
            "title": study.title,
            "identity": identity,
            "simulated": table.simulated,
            "seed": study.sampler.seed,
            "seconds": {"total": time.perf_counter() - began},
        }
        earlier = read_summary(path) or {}
        every = _merged(study, table, earlier["jobs"] if earlier.get("identity") == identity else [], entries)
        batch_folder.publish(path, gathered(every, about | {"study": _narrowed(study, part, every)}), lang)
    return gathered(entries, about | {"study": _narrowed(study, part, entries), "folder": str(path)})


def _check(variant: str, works: list[Work]) -> None:
    """Refuse a variant that none of its jobs could start with, before any is sent to the cluster."""
    from epigrad._xla.compile import Compiler
    from epigrad.app.studies.parts import built
    from epigrad.app.studies.strata import model_of
    from epigrad.generative.keywords import joint_of
    from epigrad.posterior.call import Call

    faults = []
    for work in works:
        try:
            call = Call.of(
                "fit", {"model": model_of(work.model, work.structure), "cases": work.counts, **built(work.options)}
            )
            joint_of(call.model, call.one_region(), call.keywords.settled(call.model, call.one_region()), Compiler())
            return
        except InputError as error:
            faults.append(error)
    raise InputError(f"In the variant {variant}: {faults[0]}")


def _perform(
    works: list[Work], path: Path, scheduler: str | None, workers: int | None, lang: str, progress: Progress
) -> dict[str, str]:
    """Save each job as it ends, and give the reasons of those that failed."""
    from epigrad.app.studies.cluster import answers
    from epigrad.cluster import connected

    failures = {}
    with connected(scheduler, workers, len(works)) as client:
        progress("Fitting", 0, len(works))
        for done, (work, answer) in enumerate(answers(client, works, lang, progress), start=1):
            if isinstance(answer, str):
                failures[work.key] = answer
            else:
                batch_folder.keep(path, work.key, answer)
            progress("Fitting", done, len(works))
    return failures


def _merged(study: Study, table: DataTable, earlier: list[Json], entries: list[Json]) -> list[Json]:
    """This run's entries, among those of earlier runs whose inputs are still the same."""
    new = {_cell(job): job for job in entries}
    old = {_cell(job): job for job in earlier}
    others = [Job(*cell) for cell in old if cell not in new]
    current = {}
    for job in planned_again(study, table, others) if others else ():
        cell = job.region, job.wave, job.variant
        if is_current(old[cell], job):
            current[cell] = old[cell] | {"reused": old[cell]["status"] == "done"}
    shown = current | new
    return [shown[cell] for cell in old | new if cell in shown] if current else entries


def _cell(job: Json) -> tuple[str | None, int | None, str]:
    return job["region"], job["wave"], job["variant"]


def _narrowed(study: Study, part: Subset, entries: list[Json]) -> Json:
    """The study that repeats these jobs: without the regions, waves and variants that none of them has."""
    whole = recorded(study)
    batch = whole.setdefault("batch", {})
    used = {name: list(dict.fromkeys(job[name] for job in entries)) for name in ("region", "wave", "variant")}
    if part.regions and "regions" in batch:
        batch["regions"] = used["region"]
    if part.waves and "waves" in batch:
        batch["waves"] = sorted(used["wave"])
    if part.variants and "variants" in whole:
        whole["variants"] = {name: whole["variants"][name] for name in used["variant"]}
    return whole
