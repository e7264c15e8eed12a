"""From the jobs of a batch to one result, with its tidy table."""

import pandas as pd

from epigrad.app.studies.batch_folder import JOBS
from epigrad.app.studies.jobs import Job
from epigrad.messages import Message
from epigrad.results import Json, Result, to_json, warning, with_messages

_ESTIMATE = ("q05", "q50", "q95", "ess_bulk", "r_hat", "identified")
_CHECKS = (
    "max_r_hat",
    "min_ess_bulk",
    "min_ess_tail",
    "divergent_share",
    "coverage_90",
    "residual_autocorrelation",
    "attempts",
)
# These come from the file or the method, so they are said once for the whole batch too.
_OF_THE_WHOLE = ("approximate", "not_new_cases", "sentinel")
_CELL = ("region", "wave", "variant", "status")


def entry(job: Job, summary: Json | None, reused: bool, failure: str) -> Json:
    """One item of the summary's `jobs`. `summary` is that of its fit, if it is done."""
    cell = {"region": job.region, "wave": job.wave, "variant": job.variant}
    if summary is None or job.work is None:
        status = "failed" if job.work else "skipped"
        reason = job.reason or Message("untranslated_gathering|{failure}").format(failure=failure)
        outcome = {"status": status, "reused": False, "parameters": {}, "warnings": [warning(status, reason)]}
        key = {"key": job.work.key} if job.work else {}
        why = with_messages(reason=reason)
        return cell | outcome | job.window | why | {"folder": None, "checks": {}, "turn": {}} | key
    parameters = {name: {key: row.get(key) for key in _ESTIMATE} for name, row in summary["parameters"].items()}
    return {
        **cell,
        "status": "done",
        "reused": reused,
        "parameters": parameters,
        "warnings": summary["warnings"],
        **job.window,
        **with_messages(reason=None),
        "folder": f"{JOBS}/{job.work.key}",
        "checks": {name: summary["checks"].get(name) for name in _CHECKS},
        "turn": summary["turn"],
        "seed": summary["seed"],
        "sha256": summary["data"]["sha256"],
        "seconds": summary["seconds"],
    }


def is_current(earlier: Json, job: Job) -> bool:
    """Whether an entry of an earlier run came from the inputs that its job has now."""
    if job.work is None:
        return earlier["status"] == "skipped" and earlier["reason"] == job.reason
    return earlier["folder"] == f"{JOBS}/{job.work.key}" or earlier.get("key") == job.work.key


def gathered(jobs: list[Json], about: Json) -> Result:
    """`estimates` has a row for each quantity of each job, and one for a job with none. `jobs` has one for each job."""
    rows = [_row(job) for job in jobs]
    estimates = [
        {name: row[name] for name in _CELL} | {"quantity": quantity} | estimate | row
        for job, row in zip(jobs, rows, strict=True)
        for quantity, estimate in (_quantities(job) or {None: dict.fromkeys(_ESTIMATE)}).items()
    ]
    whole = dict.fromkeys(("wave", "attempts"), "Int64") | {"converged": "boolean"}
    tables = {
        "estimates": pd.DataFrame(estimates).astype(whole | {"identified": "boolean"}),
        "jobs": pd.DataFrame(rows).astype(whole),
    }
    shared = {each["code"]: each for job in jobs for each in job["warnings"] if each["code"] in _OF_THE_WHOLE}
    return Result(
        to_json({"kind": "batch", **about, "jobs": jobs, "warnings": [*_warnings(rows), *shared.values()]}), tables
    )


def _quantities(job: Json) -> dict[str | None, Json]:
    turn = {f"turn_{cause}": dict.fromkeys(_ESTIMATE) | ends for cause, ends in job["turn"].items()}
    return job["parameters"] | turn


def _row(job: Json) -> Json:
    done = job["status"] == "done"
    codes = list(dict.fromkeys(each["code"] for each in job["warnings"])) if done else []
    return {
        **{name: job[name] for name in (*_CELL, "first", "last", "cases")},
        "converged": "not_converged" not in codes if done else None,
        "warnings": " ".join(codes) or None,
        **{name: job["checks"].get(name) for name in _CHECKS},
        "reason": job["reason"],
        "folder": job["folder"],
    }


def _warnings(rows: list[Json]) -> list[Json]:
    found = []
    if failed := [row for row in rows if row["status"] == "failed"]:
        message = Message(
            "{n_failed} of {n_rows} jobs failed; a second run tries only those again. The first reason: {reason}"
        ).format(n_failed=len(failed), n_rows=len(rows), reason=failed[0]["reason"])
        found.append(warning("jobs_failed", message, jobs=len(failed)))
    if unsettled := sum(row["converged"] is False for row in rows):
        fits = sum(row["status"] == "done" for row in rows)
        message = Message(
            "{unsettled} of {fits} fits did not converge. Do not use their estimates; the others stand. Raise "
            "sampler.draws or sampler.retries to try harder."
        ).format(unsettled=unsettled, fits=fits)
        found.append(warning("not_converged", message, jobs=unsettled))
    if skipped := sum(row["status"] == "skipped" for row in rows):
        message = Message("{skipped} of {n_rows} jobs were skipped. The table of jobs gives each one's reason.").format(
            skipped=skipped, n_rows=len(rows)
        )
        found.append(warning("jobs_skipped", message, jobs=skipped))
    return found
