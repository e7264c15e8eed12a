"""The page of scenarios."""

from collections.abc import Callable, Mapping
from functools import partial

import pandas as pd

from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import scenarios as panels
from epigrad.report.figures.glossary import named, term
from epigrad.report.figures.language import MISSING, Say, number, percent
from epigrad.report.opening import Verdict, inherited_doubt
from epigrad.report.plan_units import Unit, compact, people, plain_units
from epigrad.report.subject import subject
from epigrad.results import Json, Result


def title(result: Result, say: Say) -> str:
    return say("Scenarios: ") + subject(result.summary["data"] | {"last": result.summary["to"]}, say)


def verdict(result: Result, say: Say) -> Verdict:
    differences = result.summary["differences"]
    by_size = sorted(differences, key=lambda name: -abs(differences[name][_main(result)]["q50"]))
    answer = [*_best(result, say), *(_effect(result, name, say) for name in by_size)][:2]
    assumed = say("It holds only if the model is right and people would not have reacted.")
    rising = say("Some infections may only be put off.")
    doubt = rising if any(entry["code"] == "still_rising" for entry in result.warnings) else ""
    return Verdict(answer or findings(result, say)[:1], say.sentences(assumed, inherited_doubt(result, say), doubt))


def _main(result: Result) -> str:
    """Name the first outcome: the infections, or the counts of a model that has none."""
    return next(iter(result.summary["scenarios"]["fitted"]))


def _effect(result: Result, name: str, say: Say) -> str:
    ends, last = result.summary["differences"][name][_main(result)], result.summary["to"]
    scenario, what = term(name, say), named(_main(result), say)
    if ends["q05"] * ends["q95"] <= 0:
        low, high = _signed(ends["q05"]), _signed(ends["q95"])
        return say("With “{scenario}”, there is no clear change in {what} by {last} (90%: {low} to {high}).").format(
            scenario=scenario, what=what, last=last, low=low, high=high
        )
    low, middle, high = map(people, sorted(abs(ends[end]) for end in ("q05", "q50", "q95")))
    way = say("fewer") if ends["q50"] < 0 else say("more")
    return say("With “{scenario}”, there are {middle} {way} {what} by {last} (90%: {low} to {high}).").format(
        scenario=scenario, what=what, middle=middle, way=way, last=last, low=low, high=high
    )


def findings(result: Result, say: Say) -> list[str]:
    summary = result.summary
    if not result.converged:
        return [say("The fit did not converge, so do not use these scenarios.")]
    shown = [name for name in dict.fromkeys((_main(result), "deaths")) if name in summary["scenarios"]["fitted"]]
    totals = say.listed([_of(summary["scenarios"]["fitted"][name], name, say) for name in shown])
    sentences = [
        say("As fitted, there are {totals} from {from_} to {to}.").format(
            totals=totals, from_=summary["from"], to=summary["to"]
        )
    ]
    for scenario, own in summary["differences"].items():
        changes = say.listed([_of(own[name], name, say, _signed) for name in shown])
        label = term(scenario, say)
        sentences.append(say("In “{label}”, the change is {changes}.").format(label=label, changes=changes))
    return [*sentences, *_best(result, say)]


def limits(result: Result, say: Say) -> list[str]:
    summary = result.summary
    sentences = [
        say("Only what is named changes. People's behaviour stays as fitted, though they might have reacted.")
    ] * bool(summary["differences"])
    if summary["to"] > summary["last_fitted"]:
        sentences.append(
            say("After {last_fitted} this is a projection, which foresees no new variant or measure.").format(
                last_fitted=summary["last_fitted"]
            )
        )
    if "costs" in summary:
        sentences.append(
            say("What a policy does to the epidemic, and what it costs, are assumptions: the fit did not measure them.")
        )
    return sentences


def sections(result: Result, say: Say) -> list[Section]:
    summary, daily = result.summary, result.tables["daily"]
    bands = say("The median and 90% of the draws.")
    paired = say("Taken draw by draw: the median and the 90% interval.")
    blocks: list[Block] = []
    for name in (column.removesuffix("_q50") for column in daily if column.endswith("_q50")):
        blocks.append(Chart(partial(panels.daily, result, say, name=name), bands, main=name == _main(result)))
        if summary["differences"] and name in summary["scenarios"]["fitted"]:
            blocks.append(
                Chart(partial(panels.differences, result, say, name=name), paired, main=name == _main(result))
            )
    caption = say("Medians with 90% intervals. The peak is that of {what} a day.").format(
        what=named(_main(result), say)
    )
    blocks.append(Table(_table(summary["scenarios"], people, say), caption, name="outcomes"))
    if summary["differences"]:
        blocks.append(
            Table(
                _table(summary["differences"], _signed, say),
                say("Each scenario minus the fit. Differences of dates are in days."),
                name="differences",
            )
        )
    return [Section(say("What changes"), blocks), *([_costs(result, say)] if "costs" in summary else [])]


def _costs(result: Result, say: Say) -> Section:
    summary, population = result.summary, result.summary["data"]["population"]
    units = plain_units({"population": population, "problem": summary["problem"]}, say)
    spent = units.get("cost", Unit(say("cost"), 1, number))
    blocks: list[Block] = []
    if "icers" in result.tables:
        table, (per, unit) = result.tables["icers"], panels.price_unit(result, say)
        base = table[table["scenario"] == "fitted"].iloc[0]
        columns = {
            term("policy", say): [term(name, say) for name in table["scenario"]],
            spent.label: [spent.show(spent.factor * each) for each in table["cost"] - base["cost"]],
            panels.benefit(result, say): list(map(people, (base["harm"] - table["harm"]) * population)),
            say("dominated"): table["dominated"]
            .map({"strongly": say("yes"), "extendedly": say("by a mixture")})
            .fillna(say("no")),
            "ICER": [compact(each / per, say) for each in table["icer"]],
        }
        caption = say("Discounted means, against the fit. An ICER is in {unit}.").format(unit=unit)
        blocks += [
            Chart(partial(panels.plane, result, say), say("A policy above the line is dominated."), main=True),
            Chart(partial(panels.acceptability, result, say), say("The acceptability curves."), main=True),
            Table(pd.DataFrame(columns), caption, name="icers"),
        ]
    if "evppi" in result.tables and summary["evpi"] > 0:
        text = say("At the problem's price: the EVPI, and each parameter's EVPPI, give or take two standard errors.")
        blocks.append(Chart(partial(panels.information, result, say), text))
    caption = say("From {at}. Medians with 90% intervals. The objective and its parts are discounted, and for a head.")
    units |= {name: Unit("", population, number, 1) for name in ("infections", "doses")}
    table = _table(summary["costs"], number, say, units)
    blocks.append(Table(table, caption.format(at=summary["at"]), folded="icers" in result.tables, name="costs"))
    return Section(say("What it costs"), blocks)


def _best(result: Result, say: Say) -> list[str]:
    """The policy to choose at the problem's price, and its ICER."""
    summary = result.summary
    if not summary.get("icers"):
        return []
    (per, unit), price, found = panels.price_unit(result, say), summary["price"], []
    rows = [row for row in summary["icers"] if row["icer"] is not None]
    if price:
        best = min(summary["icers"], key=lambda row: row["cost"] + price * row["harm"])
        name, rows = best["scenario"], [best] if best in rows else rows
        curve = result.tables["acceptability"].query("scenario == @name")
        chance = percent(curve["probability"].iloc[(curve["price"] - price).abs().argmin()])
        text = say("At {price} {unit}, “{name}” is best on average, and is the best in {chance} of the draws.")
        found.append(text.format(price=compact(price / per, say), unit=unit, name=named(name, say), chance=chance))
    for row in rows[:1]:
        name, other = (named(row[key], say) for key in ("scenario", "against"))
        text = say("Against “{other}”, “{name}” costs {icer} {unit}.")
        found.append(text.format(other=other, name=name, icer=compact(row["icer"] / per, say), unit=unit))
    return found


def _signed(count: float | None) -> str:
    return "+" * bool(count and round(count) > 0) + people(count)


def _of(ends: Json, name: str, say: Say, show: Callable[[float], str] = people) -> str:
    low, middle, high = (show(ends[end]) for end in ("q05", "q50", "q95"))
    return say("{middle} {name} (90%: {low} to {high})").format(
        middle=middle, name=named(name, say), low=low, high=high
    )


def _table(
    rows: Mapping[str, Json], show: Callable[[float], str], say: Say, units: Mapping[str, Unit] | None = None
) -> pd.DataFrame:
    def shown(value: float, outcome: str) -> str:
        unit = (units or {}).get(outcome)
        return show(value) if unit is None else (people if unit.least else unit.show)(unit.factor * value)

    def cell(ends: Json | None, outcome: str) -> str:
        if ends is None:
            return MISSING
        low, middle, high = (
            ends[end] if isinstance(ends[end], str) else shown(ends[end], outcome) for end in ("q05", "q50", "q95")
        )
        return middle if low == high else say("{middle} ({low} to {high})").format(middle=middle, low=low, high=high)

    names = {"peak": say("peak"), "peak_date": say("its date")}
    outcomes = list(dict.fromkeys(outcome for own in rows.values() for outcome in own))
    columns = {
        names.get(each) or term(each, say): [cell(own.get(each), each) for own in rows.values()] for each in outcomes
    }
    return pd.DataFrame({say("scenario"): [term(name, say) for name in rows], **columns})
