"""The page of a ranking of finished fits."""

from epigrad.report import comparison
from epigrad.report.blocks import Section
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("Which fit predicts best? ") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    trust = say("This shows how well each fit fills a gap in the counts, not how well it forecasts.")
    unreliable = any(entry["code"] == "unreliable_score" for entry in result.warnings)
    doubt = say("Some scores are unreliable.") * unreliable
    return Verdict(findings(result, say), say.sentences(trust, doubt))


def findings(result: Result, say: Say) -> list[str]:
    return [comparison.lead(result, say)] if result.converged else comparison.findings(result, say)


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "Each count was predicted from all the others, later ones too. That flatters a flexible model, so this "
            "ranks how well the fits fill a gap, and not how well they forecast."
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    return [Section(say("The ranking"), comparison.scores(result, say))]
