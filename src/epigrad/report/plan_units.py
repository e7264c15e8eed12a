"""A plan's outcomes in units that a reader knows."""

from collections.abc import Callable

from epigrad.report.figures.language import Say, number, percent
from epigrad.results import Json, Result

Show = Callable[[float], str]


def people(count: float | None) -> str:
    """A number of people, to the three digits that a model could at best give."""
    return number(count and round(float(f"{count:.3g}")))


def plain_units(summary: Json, say: Say) -> dict[str, tuple[str, Show]]:
    """Deaths as people, and lost income as a share of a year's GDP. Nothing, unless the population is known."""
    population = summary.get("population")
    if not population or summary["problem"]["unit"] != "days of GDP a head":
        return {}
    return {
        "deaths": (say("Deaths"), lambda share: people(share and share * population)),
        "lost_income": (say("Cost, as a share of a year's GDP"), lambda days: percent(days and days / 365)),
    }


def with_interval(plan: Result, policy: str, outcome: str, show: Show, say: Say) -> tuple[str, str]:
    """An outcome, and its 90% interval if it has one that is wider than a point."""
    ends = plan.summary.get("outcomes", {}).get(policy, {}).get(outcome)
    if ends is None:
        return show(plan.summary["policies"][policy][outcome]), ""
    low, middle, high = (show(ends[end]) for end in ("q05", "q50", "q95"))
    # The objective is what was minimised, such as a mean. Any other outcome is given by its median.
    middle = show(plan.summary["policies"][policy][outcome]) if outcome == "objective" else middle
    return middle, say("90%: {low} to {high}").format(low=low, high=high) * (low != high)
