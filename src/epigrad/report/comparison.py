"""The page of a comparison of models."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import prediction
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("What turned the wave? ") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    trust = say("This only ranks four models. The best of them may still misfit.")
    return Verdict(findings(result, say)[:2], trust)


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [say("Some fits did not converge, so this ranking has no finding.")]
    causes = result.summary["verdict"]
    return [
        _answer(causes["heterogeneity"], say("uneven activity"), say),
        _answer(causes["drift"], say("changing behaviour"), say),
        lead(result, say),
    ]


def lead(result: Result, say: Say) -> str:
    """Which model is best, and whether by enough."""
    best = prediction.candidate(result.summary["best"], say)
    left = [prediction.candidate(row["model"], say) for row in result.summary["models"][1:] if not row["rejected"]]
    ranking = say("The best predictions of unseen counts came from “{best}”.").format(best=best)
    if left:
        others = say.listed([say("“{name}”").format(name=name) for name in left])
        ranking = say.sentences(ranking, say("Its lead over {others} is too small to count.").format(others=others))
    return ranking


def limits(result: Result, say: Say) -> list[str]:
    sentences = [
        say("This ranks four models against each other. The best of them may still misfit, which “epigrad fit” checks.")
    ]
    if not result.summary["settings"]["surveys"]:
        sentences.append(
            say(
                "With no antibody survey, a homogeneous model can mimic uneven activity by supposing more unreported "
                "infections, and only the prior on reporting holds it back."
            )
        )
    return sentences


def sections(result: Result, say: Say) -> list[Section]:
    days = len(result.tables["pointwise"])
    method = say(
        "Each of the last {days} counts was predicted from those before it, and the log probabilities were summed. A "
        "homogeneous model has equally active people; drift lets behaviour change."
    ).format(days=days)
    return [Section(say("The ranking"), [method, *scores(result, say)]), fit_checks.settings(result, say)]


def scores(result: Result, say: Say) -> list[Block]:
    """The gaps between the models, as figures and as a table."""
    gaps = say(
        "Bars reach two standard errors. A model is rejected only if its bar is clear of 0 and its gap is not slight."
    )
    running = say("A steep rise marks the days that a model failed to foresee.")
    rows = [
        (
            prediction.candidate(row["model"], say),
            round(row["score"], 1),
            row["difference"],
            row["difference_se"],
            row["rejected"],
        )
        for row in result.summary["models"]
    ]
    columns = [say("model"), say("score"), say("behind"), say("standard error"), say("rejected")]
    return [
        Chart(partial(prediction.shortfalls, result, say), gaps, main=True),
        Chart(partial(prediction.running_shortfalls, result, say), running, main=True),
        Table(pd.DataFrame(rows, columns=columns)),
    ]


def _answer(finding: str, cause: str, say: Say) -> str:
    return {
        "needed": say("These data need {cause}: every model without it predicts clearly worse.").format(cause=cause),
        "rejected": say("These data speak against {cause}: every model with it predicts clearly worse.").format(
            cause=cause
        ),
        "undecided": say("These data cannot tell whether {cause} is needed.").format(cause=cause),
    }[finding]
