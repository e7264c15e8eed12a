"""A rule, as it could be announced."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from epigrad.messages import SEMICOLONS, joined
from epigrad.report.figures.glossary import named, term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.plan import is_trigger
from epigrad.results import Json


def rule_in_words(summary: Json, say: Say) -> str:
    """The rule, for how long it is in force, and what else the plan sets."""
    others = say.listed(summary["policy"]["scheduled"])
    scheduled = say("The plan also has a schedule for {others}.").format(others=others) * bool(others)
    return say.sentences(announced(summary, say), _in_force(summary, say), scheduled)


def announced(summary: Json, say: Say, most_phases: int = 6) -> str:
    """The rule in one sentence."""
    forms: dict[str, Callable[[Json, Json, Say], str]] = {
        "trigger": _trigger,
        "window": _window,
        "levels": partial(_levels, most=most_phases),
    }
    return forms.get(summary["policy"]["name"], _own)(summary, summary["rule"], say)


def applies_at_once(summary: Json, say: Say) -> str:
    """That a trigger is on from its first step, in nearly every draw."""
    if not is_trigger(summary) or summary["horizon"]["first"] is None:
        return ""
    level, first = np.max(summary["rule"]["level"]), np.max(summary["controls"][summary["policy"]["control"]][0])
    day = summary["horizon"]["first"]
    return say("It applies at once, from {day}.").format(day=day) * bool(first > 0.95 * level > 0)


def setting(summary: Json, control: str, level: float | list[float], say: Say) -> str:
    """What to do, as a verb phrase."""
    doc = summary["problem"]["controls"][control]
    if doc == "share of activity given up":
        return say("cut activity by {level}").format(level=_share(level))
    what = term(doc, say) or control
    shown = _share(level) if doc.startswith(("share", "care")) else ", ".join(map(number, np.ravel(level)))
    return say("set the {what} to {shown}").format(what=what, shown=shown)


def thresholds(rule: Json, signal: str, say: Say) -> tuple[str, str, str]:
    """What a trigger watches, and its two thresholds."""
    if signal == "prevalence":
        return say("the share infectious"), percent(rule["on"], 3), percent(rule["off"], 3)
    if signal in ("cases", "deaths"):
        signal = say("the latest daily average of {signal}").format(signal=named(signal, say))
    return signal, number(rule["on"]), number(rule["off"])


def _share(level: float | list[float]) -> str:
    return ", ".join(f"{100 * round(float(each), 5):.4g}%" for each in np.ravel(level))


def _trigger(summary: Json, rule: Json, say: Say) -> str:
    action = setting(summary, summary["policy"]["control"], rule["level"], say)
    signal, on, off = thresholds(rule, summary["policy"]["signal"], say)
    return say("The rule: when {signal} is above {on}, {action}; stop when it is below {off}.").format(
        signal=signal, on=on, action=action, off=off
    )


def _in_force(summary: Json, say: Say) -> str:
    steps = summary.get("outcomes", {}).get("optimal", {}).get("steps_in_force")
    if steps is None or not is_trigger(summary):
        return ""
    low, middle, high = (round(steps[end]) for end in ("q05", "q50", "q95"))
    total, step = summary["horizon"]["steps"], _step(summary, say)
    return say("It is in force for {middle} of {total} {step}s (90%: {low} to {high}).").format(
        middle=middle, total=total, step=step, low=low, high=high
    )


def _window(summary: Json, rule: Json, say: Say) -> str:
    if not rule["length"]:
        return say("The best window is none at all.")
    start, length = _when(summary, rule["start"], say), number(rule["length"] / summary["horizon"]["every"])
    step, control = _step(summary, say), summary["policy"]["control"]
    if summary["policy"]["shaped"]:
        return say("The rule: begin on {start}, and follow the table of {control} for {length} {step}s.").format(
            start=start, control=control, length=length, step=step
        )
    action = setting(summary, control, rule["level"], say)
    return say("The rule: from {start}, {action} for {length} {step}s.").format(
        start=start, action=action, length=length, step=step
    )


def _levels(summary: Json, rule: Json, say: Say, most: int) -> str:
    phases = [
        say("from {start}, {level}").format(
            start=_when(summary, phase["start"], say),
            level=setting(summary, summary["policy"]["control"], phase["level"], say),
        )
        for phase in rule["phases"]
    ]
    left = len(phases) - most
    more = (
        say("; and {left} more changes").format(left=left)
        if left > 1
        else say("; and {left} more change").format(left=left)
    ) * (left > 0)
    return say("The rule: {phases}{more}.").format(phases=say.of(joined(phases[:most], SEMICOLONS)), more=more)


def _own(summary: Json, rule: Json, say: Say) -> str:
    numbers = say.listed(
        [
            f"{name} = {number(value)}"
            if np.ndim(value) == 0
            else say("{value} numbers in {name}").format(value=np.size(value), name=name)
            for name, value in rule.items()
        ]
    )
    return say("The best rule of this form has {numbers}.").format(numbers=numbers) * bool(rule)


def _step(summary: Json, say: Say) -> str:
    horizon = summary["horizon"]
    if (horizon["unit"], horizon["every"]) == ("day", 7):
        return say("week")
    return term(horizon["unit"], say) if horizon["every"] == 1 else say("step")


def _when(summary: Json, t: float, say: Say) -> str:
    horizon = summary["horizon"]
    if horizon["first"] is not None:
        return f"{pd.Timestamp(horizon['first']) + pd.Timedelta(days=t):%Y-%m-%d}"
    unit = term(horizon["unit"], say)
    return say("{unit} {t}").format(unit=unit, t=number(t, 4))
