"""Warnings as a page shows them: one line each, which opens to the reason and the remedy."""

from dataclasses import dataclass

from epigrad.report.figures.language import Say
from epigrad.report.headlines import HEADLINES
from epigrad.results import UNTRUSTED, Json, Result, message_of

#: Where a warning stands: STOP in red at the very top, CAUTION just above the answer, NOTE after the first figure.
STOP, CAUTION, NOTE = "stop", "caution", "note"
# These put the meaning of every number in doubt.
_CAUTIONS = {"not_new_cases", "not_new_deaths", "sentinel", "too_smooth"}
_CAUTIONS |= {"prior_only", "absurd_effect", "negative_state"}


@dataclass(frozen=True)
class Notice:
    """All of a result's warnings with one code. Each message comes with its language."""

    code: str
    level: str
    headline: str
    messages: list[tuple[str, str]]


def notices(result: Result, say: Say) -> list[Notice]:
    by_code: dict[str, list[Json]] = {}
    for entry in result.warnings:
        by_code.setdefault(entry["code"], []).append(entry)
    return [
        Notice(code, _level(code), _headline(entries[0], say), [_message(entry, say) for entry in entries])
        for code, entries in by_code.items()
    ]


def _level(code: str) -> str:
    return STOP if code in UNTRUSTED else CAUTION if code in _CAUTIONS else NOTE


def _headline(entry: Json, say: Say) -> str:
    code = "some_not_converged" if entry["code"] == "not_converged" and "jobs" in entry else entry["code"]
    return say.of(HEADLINES[code]) if code in HEADLINES else say("The model gives a warning")


def _message(entry: Json, say: Say) -> tuple[str, str]:
    """A warning's text and its language, which is English if it has no translation."""
    message = message_of(entry)
    said = say.of(message)
    return said, "en" if said == message else say.lang
