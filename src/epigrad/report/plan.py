"""The page of a plan."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from epigrad.report import plan_orders
from epigrad.report.blocks import Block, Card, Chart, Section, Table
from epigrad.report.figures import plan as panels
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.plan import Panel
from epigrad.report.figures.tradeoff import tradeoff
from epigrad.report.plan_units import Unit, ledger, people, plain_units, spread, with_interval
from epigrad.report.plan_verdict import findings, limits, risk_in_words, title, verdict
from epigrad.results import Result

__all__ = ["findings", "limits", "sections", "title", "verdict"]


def sections(plan: Result, say: Say) -> list[Section]:
    found = [plan_orders.section, _policy, _compared, _equilibrium, _frontier, _uncertainty, _sensitivity, _evidence]
    return [section for build in found if (section := build(plan, say)) is not None]


def _chart(panel: Panel, plan: Result, say: Say, text: str) -> Chart:
    return Chart(partial(panel, plan, say), text)


def _policy(plan: Result, say: Say) -> Section:
    summary = plan.summary
    best = summary["policies"]["optimal"]
    doubt = "" if plan.converged else say("not converged")
    shown: dict[str, tuple[str, Callable[[float], str]]] = {
        "objective": (say("Welfare") if summary["problem"]["welfare"] else say("Loss"), number),
        "deaths": (say("Deaths per 100,000"), lambda share: number(share and 1e5 * share)),
        "peak_prevalence": (say("Peak share infectious"), percent),
        "lost_income": (say("Days of income lost"), number),
    }
    blocks: list[Block] = []
    for name, line in ledger(plan, say).items():
        shown = {name: shown[name] for name in ("peak_prevalence", "objective")}
        without = say("{without} with no policy").format(without=line.unit.show(line.without))
        detail = say("; ").join(filter(None, [spread(plan, "optimal", name, line.unit, say), without]))
        blocks += [Card(line.unit.label, line.unit.show(line.under), detail, doubt)] * (name != "later_deaths")
    for name, (label, show) in shown.items():
        if name in best:
            (value, interval), (without, _) = (
                with_interval(plan, each, name, show, say) for each in ("optimal", "no policy")
            )
            detail = say("{without} with no policy").format(without=without)
            blocks.append(Card(label, value, say("; ").join(filter(None, [interval, detail])), doubt))
    banded = "prevalence_q05" in plan.tables["trajectory"]
    texts = {
        panels.control: say("Each value is held for one step.")
        + say(" A trigger acts at other times in each draw, and this is the mean.")
        * (banded and panels.is_trigger(summary)),
        panels.prevalence: say("The median and 90% of the draws.")
        if banded
        else say("The epidemic under the policy, and left to itself."),
        panels.deaths: say("The fit's own deaths, by the day of their report.")
        if "later_deaths" in best
        else say("From the plan's fatality, undiscounted."),
        panels.on_the_map: say("The mean over all steps."),
        panels.series: say("Under the policy, and with none."),
        panels.infection_price: say(
            "The shadow price: the harm to that person, and to all whom the case goes on to infect or to spare."
        ),
    }
    texts[panels.deaths] = say.sentences(texts[panels.deaths], say("The median draw, not the mean.") * banded)
    for panel in panels.overview(plan):
        text = texts[getattr(panel, "func", panel)]  # type: ignore[index]
        many = len(plan.summary["controls"]) > 20 and getattr(panel, "func", None) in (
            panels.on_the_map,
            panels.control,
        )
        blocks.append(Chart(partial(panel, plan, say), text, height=4.4 if many else 3.0, main=True))
    steps = plan.tables["controls"].assign(step=lambda table: table["step"] + 1)
    blocks.append(Table(steps, say("The policy, step by step"), folded=True, name="controls"))
    return Section(say("The policy and what it buys"), blocks)


def _compared(plan: Result, say: Say) -> Section:
    table = plan.tables["policies"].assign(policy=lambda frame: [term(name, say) for name in frame["policy"]])
    caption = say(
        "The objective and its parts are discounted. Totals are not, and count people as shares of the population."
    )
    if plain_units(plan.summary, say):
        table = _among_all(table, plan, say)
        caption = say("The objective and its parts are discounted, and for a head. People and costs are totals.")
    if drawn := plan.summary.get("uncertainty"):
        means = say(
            "These are means over the {draws} draws that the optimiser saw; the figures above are of other draws."
        ).format(draws=drawn["draws"])
        caption = say.sentences(means, caption)
    blocks: list[Block] = [Table(_in_words(table, say), caption, name="policies")]
    if "varied" in plan.tables:
        varied = plan.tables["varied"]
        text = say("Each point is the best policy at the value beside it.")
        for name in varied["parameter"].unique():
            blocks.append(_chart(partial(tradeoff, parameter=name), plan, say, text))
        varied = _in_words(_among_all(varied, plan, say), say)
        blocks.append(Table(varied, say("The optimum at each value"), folded=True, name="varied"))
    return Section(say("Beside other policies"), blocks)


def _among_all(table: pd.DataFrame, plan: Result, say: Say) -> pd.DataFrame:
    """With people and money in place of shares, and with means in place of their quantiles."""
    units = plain_units(plan.summary, say)
    if not units:
        return table
    units |= {name: Unit("", plan.summary["population"], number, 1) for name in ("infections", "doses")}
    shown = {}
    for name in (name for name in table if not name.endswith(("_q05", "_q50", "_q95", "_mean"))):
        values = table.get(f"{name}_mean", table[name])
        if unit := units.get(name):
            values = values.map(lambda each, unit=unit: (people if unit.least else unit.show)(unit.factor * each))
        shown[name] = values
    return pd.DataFrame(shown)


def _equilibrium(plan: Result, say: Say) -> Section | None:
    if "equilibrium" not in plan.summary:
        return None
    text = say(
        "In the equilibrium each person weighs their own risk and cost, and none can gain more than {gain} by acting "
        "otherwise. There may be other equilibria."
    ).format(gain=number(plan.summary["equilibrium"]["gain_from_deviation"], 2))
    paid = say("Paid for each unit of the control and of time, it makes the plan each person's own choice.")
    return Section(say("What people would do by themselves"), [text, _chart(panels.subsidy, plan, say, paid)])


def _frontier(plan: Result, say: Say) -> Section | None:
    if "frontier" not in plan.tables:
        return None
    blocks: list[Block] = [
        say(
            "At one moment, the cheapest way to cut new infections makes every class pay the same for the last "
            "infection that it averts: the ICERs are equal. The “equal ICER” policy keeps to that rule each week. The "
            "full optimum does better, since it also counts that an active person who is infected infects more."
        ),
        _chart(panels.frontier, plan, say, say("In the state at which new infections peak.")),
        _chart(panels.icers, plan, say, say("Equal, until a class reaches its bound.")),
        Table(plan.tables["frontier"], say("Points on the frontier"), folded=True),
    ]
    return Section(say("Who should give up activity"), blocks)


def _uncertainty(plan: Result, say: Say) -> Section | None:
    found = plan.summary.get("uncertainty")
    if not found or "unseen" not in found:
        return None
    risk, unit = risk_in_words(found["risk"], say), term(plan.summary["problem"]["unit"], say)
    blocks: list[Block] = [
        say("One policy was chosen, for {risk}. It is judged here on other draws of the same posterior.").format(
            risk=risk
        ),
        Card(say("Mean on unseen draws"), number(found["unseen"]["plan"]["mean"]), unit),
    ]
    if (held := found["unseen"]["plan"]["limits_hold"]) is not None:
        asked = say("{chance} was asked").format(chance=percent(found["chance"]))
        blocks.append(Card(say("Limits hold on"), percent(held), asked * (found["risk"] != "median")))
    if found.get("regret_of_median") is not None:
        detail = say("what planning at the median loses")
        if held is not None:
            detail = say("negative if it saves by breaking the limits")
        blocks.append(Card(say("Regret of the median's policy"), number(found["regret_of_median"]), detail))
    if found.get("value_of_perfect_information") is not None:
        error, count = (number(found[f"value_of_perfect_information_{key}"], 2) for key in ("se", "draws"))
        detail = say("standard error {error}, from {count} draws").format(error=error, count=count)
        value = number(found["value_of_perfect_information"])
        blocks.append(Card(say("Value of perfect information"), value, detail))
    for name, worth in found.get("value_of_learning", {}).items():
        error = number(worth["se"], 2)
        detail = say("standard error {error}").format(error=error)
        blocks.append(Card(say("Value of learning {name}").format(name=name), number(worth["value"]), detail))
    blocks.append(_chart(panels.unseen, plan, say, say("Each policy's results, in rising order.")))
    return Section(say("Under uncertainty"), blocks)


def _sensitivity(plan: Result, say: Say) -> Section | None:
    if "derivatives" not in plan.tables:
        return None
    table = plan.tables["derivatives"]
    columns = {
        say("parameter"): table["parameter"],
        say("value"): table["value"],
        say("derivative"): table["derivative"].round(10),
        say("change for +1%"): (table["value"] * table["derivative"] / 100).round(10) + 0.0,
    }
    caption = say("How the best objective moves with each parameter, the policy adapting (the envelope theorem).")
    return Section(say("What the answer depends on"), [Table(pd.DataFrame(columns), caption)])


def _evidence(plan: Result, say: Say) -> Section:
    evidence = plan.summary["evidence"]
    if "rule" in plan.summary:
        tried, gain = number(evidence["rules_tried"]), percent(evidence["last_gain"])
        text = say(
            "{tried} rules were tried, and the last round gained {gain} of the costs. Every figure is of the rule as "
            "it stands, with hard switches. This does not prove that no better rule exists."
        ).format(tried=tried, gain=gain)
        best = Table(plan.tables["starts"], say("The best rules found"), folded=True)
        return Section(say("Evidence of optimality"), [text, best])
    rows = {
        say("Projected gradient"): number(evidence["projected_gradient"], 2),
        say("Largest excess over a limit"): percent(plan.summary["max_violation"]),
        say("Error of the fixed grid, against a tight solve"): number(evidence["grid_error"], 2),
        say("Starts that reached this optimum"): f"{evidence['starts_agreeing']} / {evidence['starts']}",
        say("Spread of the objective over starts"): number(evidence["spread"], 2),
    }
    blocks: list[Block] = [
        say("These show a local optimum that several starts agree on. They do not prove that no better policy exists."),
        Table(pd.DataFrame({say("plan|check"): list(rows), say("value"): list(rows.values())})),
        Table(plan.tables["starts"], say("Where each start ended"), folded=True),
    ]
    return Section(say("Evidence of optimality"), blocks)


def _in_words(table: pd.DataFrame, say: Say) -> pd.DataFrame:
    return table.rename(columns=lambda name: term(name, say))
