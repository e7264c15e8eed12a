"""The page of a batch: how many of its fits can be trusted, and the atlas of their estimates."""

import pandas as pd

from epigrad.report.atlas import Job, atlas, flaws
from epigrad.report.blocks import Fragment, Section, Table
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.report.subject import place
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return result.summary["title"] or say("A batch of fits")


def verdict(result: Result, say: Say) -> Verdict:
    trust = say("Rely only on unmarked cells. Each is a posterior median, and links to its fit.")
    sound = {(job["region"], job["wave"]) for job in result.summary["jobs"] if not flaws(job)}
    described = say("{n_sound} have one that also describes the counts.").format(n_sound=len(sound))
    return Verdict([say.sentences(findings(result, say)[0], described)], trust)


def findings(result: Result, say: Say) -> list[str]:
    jobs = result.summary["jobs"]
    tried = {(job["region"], job["wave"]) for job in jobs if job["status"] != "skipped"}
    settled = {(job["region"], job["wave"]) for job in _converged(jobs)}
    sentences = [
        say("Of {n_tried} windows with enough cases, {n_settled} have a fit that converged.").format(
            n_tried=len(tried), n_settled=len(settled)
        )
    ]
    for variant in dict.fromkeys(job["variant"] for job in jobs):
        own = [job for job in jobs if job["variant"] == variant and job["status"] != "skipped"]
        converged = _converged(own)
        fitting = [job for job in converged if "misfit" not in flaws(job)]
        sentence = say(
            "Under the variant {variant}, {n_converged} of {n_own} fits converged, and {n_fitting} of those also "
            "describe their counts plausibly."
        ).format(variant=variant, n_converged=len(converged), n_own=len(own), n_fitting=len(fitting))
        if with_cv2 := [job for job in fitting if "cv2" in job["parameters"]]:
            decided = sum(not flaws(job, "cv2") for job in with_cv2)
            more = say("The data decide CV² in {decided} of them.").format(decided=decided)
            sentence = say.sentences(sentence, more)
        sentences.append(sentence)
    return sentences


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "Only an unmarked cell is an estimate to rely on. A hatched one comes from a model that misses its counts, "
            "and one with a dotted border would change with the prior."
        ),
        say(
            "Each window is fitted by itself, so r0 and any threshold refer to the behaviour and immunity at that "
            "window's start, and not to the virus alone."
        ),
    ]


def sections(result: Result, say: Say) -> list[Section]:
    jobs = result.summary["jobs"]
    on_disk = say("Every estimate, with its interval and warnings, is in `estimates.csv`.")
    shown = [
        Section(say("The atlas"), [Fragment("atlas.html", atlas(jobs, say), main=True)]),
        Section(say("The jobs"), [Table(overview(result, say), on_disk)]),
    ]
    if left := [job for job in jobs if job["status"] != "done"]:
        states = {"skipped": say("skipped"), "failed": say("failed")}
        rows = [
            (
                place(job["region"] or "", say),
                job["wave"],
                job["variant"],
                states[job["status"]],
                say.saved(job, "reason"),
            )
            for job in sorted(left, key=lambda job: job["status"])
        ]
        columns = [say("region"), say("wave"), say("variant"), say("status"), say("reason")]
        caption = say("The {n_left} jobs without a fit").format(n_left=len(left))
        shown.append(Section(say("Skipped and failed"), [Table(pd.DataFrame(rows, columns=columns), caption, True)]))
    return shown


def overview(result: Result, say: Say) -> pd.DataFrame:
    """How the jobs of each variant and wave ended."""
    outcomes = pd.DataFrame(
        {
            say("variant"): job["variant"],
            say("wave"): job["wave"] or 1,
            say("done"): job["status"] == "done",
            say("unconverged"): "unconverged" in flaws(job),
            say("misfit"): "misfit" in flaws(job),
            say("skipped"): job["status"] == "skipped",
            say("failed"): job["status"] == "failed",
            say("reused"): job["reused"],
        }
        for job in result.summary["jobs"]
    )
    return outcomes.groupby(list(outcomes.columns[:2]), as_index=False).sum()


def _converged(jobs: list[Job]) -> list[Job]:
    return [job for job in jobs if job["status"] == "done" and "unconverged" not in flaws(job)]
