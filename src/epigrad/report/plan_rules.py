"""A rule, as it could be announced."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.plan import is_trigger
from epigrad.results import Json


def rule_in_words(summary: Json, say: Say) -> str:
    """The rule, for how long it is in force, and what else the plan sets."""
    others = say.listed(summary["policy"]["scheduled"])
    scheduled = say(f"The plan also has a schedule for {others}.", f"{others}は計画表に従います。") * bool(others)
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
    return say(f"It applies at once, from {day}.", f"{day} から直ちに発動します。") * bool(first > 0.95 * level > 0)


def setting(summary: Json, control: str, level: float | list[float], say: Say) -> str:
    """What to do, as a verb phrase."""
    doc = summary["problem"]["controls"][control]
    if doc == "share of activity given up":
        return say(f"cut activity by {_share(level)}", f"活動を{_share(level)}削減")
    what = term(doc, say) or control
    shown = _share(level) if doc.startswith(("share", "care")) else ", ".join(map(number, np.ravel(level)))
    return say(f"set the {what} to {shown}", f"{what}を{shown}に設定")


def thresholds(rule: Json, signal: str, say: Say) -> tuple[str, str, str]:
    """What a trigger watches, and its two thresholds."""
    if signal == "prevalence":
        return say("the share infectious", "感染中の割合"), percent(rule["on"], 3), percent(rule["off"], 3)
    if signal in ("cases", "deaths"):
        signal = say(f"the latest daily average of {signal}", f"直近の1日平均の{term(signal, say)}")
    return signal, number(rule["on"]), number(rule["off"])


def _share(level: float | list[float]) -> str:
    return ", ".join(f"{100 * round(float(each), 5):.4g}%" for each in np.ravel(level))


def _trigger(summary: Json, rule: Json, say: Say) -> str:
    action = setting(summary, summary["policy"]["control"], rule["level"], say)
    signal, on, off = thresholds(rule, summary["policy"]["signal"], say)
    return say(
        f"The rule: when {signal} is above {on}, {action}; stop when it is below {off}.",
        f"規則：{signal}が{on}を超えたら{action}し、{off}を下回ったら解除します。",
    )


def _in_force(summary: Json, say: Say) -> str:
    steps = summary.get("outcomes", {}).get("optimal", {}).get("steps_in_force")
    if steps is None or not is_trigger(summary):
        return ""
    low, middle, high = (round(steps[end]) for end in ("q05", "q50", "q95"))
    total, step = summary["horizon"]["steps"], _step(summary, say)
    return say(
        f"It is in force for {middle} of {total} {step}s (90%: {low} to {high}).",
        f"発動期間は{total}{step}のうち{middle}{step}（90%区間 {low}〜{high}）です。",
    )


def _window(summary: Json, rule: Json, say: Say) -> str:
    if not rule["length"]:
        return say("The best window is none at all.", "最適なのは、対策期間を設けないことです。")
    start, length = _when(summary, rule["start"], say), number(rule["length"] / summary["horizon"]["every"])
    step, control = _step(summary, say), summary["policy"]["control"]
    if summary["policy"]["shaped"]:
        return say(
            f"The rule: begin on {start}, and follow the table of {control} for {length} {step}s.",
            f"規則：{start}から{length}{step}のあいだ、表のとおりに{control}を設定します。",
        )
    action = setting(summary, control, rule["level"], say)
    return say(
        f"The rule: from {start}, {action} for {length} {step}s.",
        f"規則：{start}から{length}{step}のあいだ、{action}します。",
    )


def _levels(summary: Json, rule: Json, say: Say, most: int) -> str:
    phases = [
        say("from {}, {}", "{}から{}").format(
            _when(summary, phase["start"], say), setting(summary, summary["policy"]["control"], phase["level"], say)
        )
        for phase in rule["phases"]
    ]
    left = len(phases) - most
    more = say(f"; and {left} more change{'s' * (left > 1)}", f"、ほか{left}回の変更") * (left > 0)
    return say(f"The rule: {'; '.join(phases[:most])}{more}.", f"規則：{'、'.join(phases[:most])}{more}。")


def _own(summary: Json, rule: Json, say: Say) -> str:
    numbers = say.listed(
        [
            f"{name} = {number(value)}"
            if np.ndim(value) == 0
            else say(f"{np.size(value)} numbers in {name}", f"{name}（{np.size(value)}個）")
            for name, value in rule.items()
        ]
    )
    return say(f"The best rule of this form has {numbers}.", f"この形の最適な規則は {numbers} です。") * bool(rule)


def _step(summary: Json, say: Say) -> str:
    horizon = summary["horizon"]
    if (horizon["unit"], horizon["every"]) == ("day", 7):
        return say("week", "週")
    return term(horizon["unit"], say) if horizon["every"] == 1 else say("step", "期")


def _when(summary: Json, t: float, say: Say) -> str:
    horizon = summary["horizon"]
    if horizon["first"] is not None:
        return f"{pd.Timestamp(horizon['first']) + pd.Timedelta(days=t):%Y-%m-%d}"
    unit = term(horizon["unit"], say)
    return say(f"{unit} {number(t, 4)}", f"第{number(t, 4)}{unit}")
