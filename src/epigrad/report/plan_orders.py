"""A plan as one who must order it would read it: what and when, at what cost, and for whom."""

import pandas as pd

from epigrad.messages import SEMICOLONS, joined
from epigrad.report.blocks import Block, Section, Table
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.plan_rules import setting
from epigrad.report.plan_units import cost_in_words, cost_of, ledger, people, plain_units, with_interval
from epigrad.report.subject import place
from epigrad.results import Json, Result

#: Orders stand for the plan if they keep this share of its gain.
_FAITHFUL = 0.9
_MOST_SAID = 2


def kept(summary: Json) -> float:
    """The share of the plan's gain that is left when it is rounded to orders."""
    if "orders" not in summary:
        return 0.0
    idle = summary["objective_no_policy"]
    best, ordered = summary["objective"] - idle, summary["orders"]["objective"] - idle
    return ordered / best if abs(best) > 1e-6 * abs(idle) else 1.0


def order(summary: Json, phase: Json, say: Say) -> str:
    """What to do, as a verb phrase."""
    lever, level = summary["problem"].get("lever"), phase["level"]
    if lever is None:
        is_open = not level and summary["problem"]["controls"][phase["control"]] == "share of activity given up"
        return say("restrict nothing") if is_open else setting(summary, phase["control"], level, say)
    name = term(lever["name"], say)
    if not lever["is_measure"]:
        value = round(lever["normal"] + level * (lever["strictest"] - lever["normal"]), 6)
        text = say("hold {name} at {value}") if level else say("let {name} return to {value}")
        return text.format(name=name, value=number(value))
    if level in (0, 1):
        return (say("keep {name} in force") if level else say("lift {name}")).format(name=name)
    return say("keep {name} in force at {share}").format(name=name, share=percent(level))


def announced(summary: Json, say: Say) -> str:
    """The first orders of a dated plan with one control."""
    phases = summary.get("orders", {}).get("phases", ())
    if kept(summary) < _FAITHFUL or phases[0]["from"] is None or len({each["control"] for each in phases}) > 1:
        return ""
    said = [say("from {start}, {level}").format(start=each["from"], level=order(summary, each, say)) for each in phases]
    left = len(said) - _MOST_SAID
    more = say("; and {left} more changes") if left > 1 else say("; and {left} more change")
    return say("What to order: {phases}{more}.").format(
        phases=say.of(joined(said[:_MOST_SAID], SEMICOLONS)), more=more.format(left=left) * (left > 0)
    )


def two_prices(plan: Result, say: Say) -> str:
    """What the plan costs at the other estimate of its lever's price."""
    summary, lines = plan.summary, ledger(plan, say)
    given = summary["problem"]["parameters"]
    if given.get("other_price") is None or not given.get("price"):
        return ""
    text = say(
        "The price is an association that depends on what is held fixed. Output falls by {price} for each unit of "
        "{name} in this plan, and by {other} in the other estimate."
    ).format(
        price=percent(given["price"]),
        other=percent(given["other_price"]),
        name=term((summary["problem"]["lever"] or {}).get("name", "x"), say),
    )
    if given["cost_quadratic"] or "cost" not in lines:
        return text
    unit = lines["cost"].unit
    factor = unit.factor * given["other_price"] / given["price"]
    cost, _ = with_interval(plan, "optimal", "cost", lambda each: unit.show(float(f"{factor * each:.1g}")), say)
    other = say("At that price the same orders cost {cost}, and other orders would be best.")
    return say.sentences(text, other.format(cost=cost_in_words(summary, cost, say)))


def section(plan: Result, say: Say) -> Section | None:
    blocks = [block for build in (_orders, _ledger, _saved) if (block := build(plan, say)) is not None]
    return Section(say("What to order, and what it buys"), blocks) if blocks else None


def _orders(plan: Result, say: Say) -> Block | None:
    summary = plan.summary
    if kept(summary) < _FAITHFUL or (summary["horizon"]["unit"], summary["horizon"]["every"]) != ("day", 7):
        return None
    rows = [
        {
            say("weeks"): "–".join(str(step + 1) for step in sorted({each["first_step"], each["last_step"]})),
            **({say("first day"): each["from"], say("last day"): each["to"]} if each["from"] else {}),
            say("order"): order(summary, each, say),
        }
        for each in summary["orders"]["phases"]
    ]
    caption = say("The best policy in a few phases at round levels, which keep {kept} of its gain.")
    return Table(pd.DataFrame(rows), caption.format(kept=f"{min(kept(summary), 1):.0%}"), name="orders")


def _ledger(plan: Result, say: Say) -> Block | None:
    rows = []
    for line in ledger(plan, say).values():
        show = line.unit.show
        ends = say("{low} to {high}").format(low=show(line.low), high=show(line.high)) * (line.low != line.high)
        rows.append([line.unit.label, show(line.without), show(line.under), show(line.change), ends])
    columns = [say("outcome"), term("no policy", say), say("this plan"), say("change"), say("its 90% interval")]
    caption = say("Means over the draws. The cost is a present value.")
    return Table(pd.DataFrame(rows, columns=columns), caption, name="outcomes") if rows else None


def _saved(plan: Result, say: Say) -> Block | None:
    saved, units = plan.summary.get("averted_by_class"), plain_units(plan.summary, say)
    if not saved or not cost_of(units) or not (total := sum(saved.values())) > 0:
        return None
    ranked = sorted(saved, key=saved.__getitem__, reverse=True)
    columns = {
        say("whom it saves"): [place(label, say) for label in ranked],
        say("deaths averted"): [people(saved[label] * plan.summary["population"]) for label in ranked],
        say("share"): [percent(saved[label] / total) for label in ranked],
    }
    caption = say("Whom it saves: mean deaths averted, later ones too, discounted.")
    return Table(pd.DataFrame(columns), caption, folded=len(ranked) > 20, name="saved")
