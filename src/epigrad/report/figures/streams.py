"""What each of a fit's streams is, in words."""

from epigrad.report.figures.language import Say
from epigrad.results import Json, Result


def streams(result: Result) -> dict[str, Json]:
    """A fit's streams by name."""
    return result.summary["streams"]


def first_stream(result: Result) -> str:
    """The name of the stream that set the window."""
    return next(iter(streams(result)))


def has_cases(result: Result) -> bool:
    """Whether the first stream counts new infections that were reported as cases."""
    name, about = next(iter(streams(result).items()))
    return (name, about["kind"], about.get("signal")) == ("cases", "flow", "infections")


def has_surveys(result: Result) -> bool:
    return any(about["kind"] == "survey" for about in streams(result).values())


def unit(result: Result, name: str, say: Say) -> str:
    """What one point of a stream counts."""
    about = streams(result)[name]
    own = {"cases": say("Cases"), "deaths": say("Deaths")}.get(name, name)
    what = about["signal"] if name == "cases" and about["signal"] != "infections" else own
    if "level" in about:
        return what
    if about["kind"] == "stock":
        return say("{what}: how many on each day").format(what=what)
    data: Json = about.get("data") or (result.summary["data"] if name == "cases" else {})
    days = data.get("interval_days")
    return {
        None: what,
        1: say("{what} a day").format(what=what),
        7: say("{what} a week").format(what=what),
    }.get(days, say("{what} in each period").format(what=what))
