"""A plan's outcomes in units that a reader knows, rounded to what is known of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from babel.numbers import format_compact_decimal

from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number
from epigrad.results import Json, Result

Show = Callable[[float], str]
GDP_DAYS = "days of GDP a head"


def people(count: float | None) -> str:
    """A number of people, to the three digits that a model could at best give."""
    return number(count and round(float(f"{count:.3g}")))


def compact(amount: float, say: Say, form: Literal["short", "long"] = "long") -> str:
    """To three digits, as in 1.25 trillion."""
    amount = float(f"{amount:.3g}")
    if not abs(amount) >= 1e6:
        return number(amount)
    return "−" * (amount < 0) + format_compact_decimal(
        abs(amount), format_type=form, locale=say.lang, fraction_digits=3
    )


def money(amount: float, currency: str, say: Say) -> str:
    return say("{size} {currency}").format(size=compact(amount, say), currency=term(currency, say))


def money_axis(largest: float, currency: str, say: Say) -> tuple[float, str]:
    """A unit that has a name in the language, such as a billion yen, and the axis's label."""
    base = 10_000.0 if say.lang == "ja" else 1000.0
    size = base ** math.floor(math.log(max(largest, 1), base))
    return size, say("cost, in units of {unit}").format(unit=money(size, currency, say))


def resolution(low: float, mean: float, high: float) -> float:
    """The power of ten to which an estimate is known: a part of its interval, and at best its third digit."""
    size = max((high - low) / 4, abs(mean) / 100)
    return 10.0 ** math.floor(math.log10(min(size, abs(mean) or size))) if size > 0 else 0.0


def rounded(value: float, unit: float) -> float:
    return float(f"{unit * round(value / unit):.12g}") + 0.0 if unit else value


def as_known(draws: np.ndarray) -> list[float]:
    """The 5% quantile, the mean and the 95% quantile."""
    ends = np.quantile(draws, 0.05), np.mean(draws), np.quantile(draws, 0.95)
    return [rounded(each, resolution(*ends)) for each in ends]


@dataclass(frozen=True)
class Unit:
    """`factor` turns an outcome for a head into the amount that `show` writes. None is shown finer than `least`."""

    label: str
    factor: float
    show: Show
    least: float = 0.0


def plain_units(summary: Json, say: Say) -> dict[str, Unit]:
    """Effects among all people, and the cost in money or as a share of GDP. Nothing, unless the population is known."""
    population, problem = summary.get("population"), summary["problem"]
    if not population:
        return {}
    in_days, found = problem["unit"] == GDP_DAYS, {}
    for name, each in problem.get("effects", {"deaths": {"unit": "people"}} if in_days else {}).items():
        label = say.capitalized(term(name, say))
        label = label if each["unit"] == "people" else f"{term(name, say)} ({term(each['unit'], say)})"
        found[name] = Unit(label, population, number, 1)
    if "deaths" in found:
        found["later_deaths"] = Unit(say("Deaths after the plan, of those infected by its end"), population, number, 1)
    cost = "cost" if "effects" in problem else "lost_income"
    if cash := problem.get("money"):
        found[cost] = Unit(say("Cost"), population * cash["rate"], lambda each: money(each, cash["currency"], say))
    elif in_days:
        found[cost] = Unit(say("Cost, as a share of a year's GDP"), 1 / 365, lambda each: f"{100 * each:.3g}%")
    return found


def cost_of(units: dict[str, Unit]) -> str | None:
    """The name of the outcome that is the cost."""
    return next((name for name in ("cost", "lost_income") if name in units), None)


def cost_in_words(summary: Json, text: str, say: Say) -> str:
    return text if summary["problem"].get("money") else say("{cost} of a year's GDP").format(cost=text)


@dataclass(frozen=True)
class Line:
    """An outcome's mean with no policy and with the plan, and the change with its interval. They add up."""

    unit: Unit
    without: float
    under: float
    change: float
    low: float
    high: float

    @classmethod
    def of(cls, plan: Result, outcome: str, unit: Unit) -> "Line | None":
        summary = plan.summary
        means = [_ends(summary, each, outcome) for each in ("no policy", "optimal")]
        if means[0] is None or means[1] is None:
            return None
        without, change = unit.factor * means[0][1], unit.factor * (means[1][1] - means[0][1])
        ends = summary.get("differences", {}).get("optimal", {}).get(outcome)
        low, high = (unit.factor * ends[end] for end in ("q05", "q95")) if ends else (change, change)
        coarse = max(resolution(low, change, high) or resolution(without, without, without), unit.least)
        # A total far below the change keeps its first digit.
        totals = [abs(each) for each in (without, without + change) if abs(each) > coarse / 100]
        step = max(min([coarse, *(resolution(0, each, 4 * each) for each in totals)]), unit.least)
        # The larger total takes up the rounding.
        least, change = rounded(min(without, without + change), step), rounded(change, step)
        without, under = (rounded(least + max(each, 0), step) for each in (-change, change))
        return cls(unit, without, under, change, rounded(low, coarse), rounded(high, coarse))

    def size(self) -> tuple[str, str, str]:
        """The change in its own direction, and its interval."""
        ends = (self.change, self.low, self.high) if self.change > 0 else (-self.change, -self.high, -self.low)
        return tuple(self.unit.show(each + 0.0) for each in ends)  # type: ignore[return-value]


def ledger(plan: Result, say: Say) -> dict[str, Line]:
    lines = {name: Line.of(plan, name, unit) for name, unit in plain_units(plan.summary, say).items()}
    return {name: line for name, line in lines.items() if line is not None}


def with_interval(plan: Result, policy: str, outcome: str, show: Show, say: Say) -> tuple[str, str]:
    """An outcome's mean, and its 90% interval if it has one that is wider than a point."""
    low, middle, high = _ends(plan.summary, policy, outcome) or (math.nan,) * 3
    # The objective is what was minimised, which need not be a mean.
    middle = plan.summary["policies"][policy][outcome] if outcome == "objective" else middle
    return show(middle), _interval(show(low), show(high), say)


def spread(plan: Result, policy: str, outcome: str, unit: Unit, say: Say) -> str:
    """The 90% interval of a line of the ledger under one policy."""
    ends = [unit.factor * each for each in _ends(plan.summary, policy, outcome) or ()]
    # An end far below the other keeps its first digit.
    steps = (min(resolution(*ends), resolution(0, each, 4 * abs(each))) for each in ends)
    low, _, high = (unit.show(rounded(each, max(step, unit.least))) for each, step in zip(ends, steps, strict=True))
    return _interval(low, high, say)


def _interval(low: str, high: str, say: Say) -> str:
    return say("90%: {low} to {high}").format(low=low, high=high) * (low != high)


def _ends(summary: Json, policy: str, outcome: str) -> tuple[float, float, float] | None:
    if ends := summary.get("outcomes", {}).get(policy, {}).get(outcome):
        return ends["q05"], ends.get("mean", ends["q50"]), ends["q95"]
    value = summary["policies"][policy].get(outcome)
    return None if value is None else (value, value, value)
