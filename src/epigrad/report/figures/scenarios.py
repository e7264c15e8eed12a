"""Panels of scenarios, and of a study of replanning."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epigrad.report.figures.glossary import named, term
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, CYCLE, GREY, INK, band, date_axis, intervals, number_axis
from epigrad.report.plan_units import compact, money_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 200


def daily(result: Result, say: Say, ax: "Axes", name: str) -> None:
    """Infections or a stream in each scenario. A stream is a weekly mean, which hides the days of the week."""
    colors = _colors(result)
    for scenario, rows in result.tables["daily"].groupby("scenario", sort=False):
        ends = rows[[f"{name}_{end}" for end in ("q05", "q50", "q95")]]
        ends = ends if name == "infections" else ends.rolling(7, center=True).mean()
        band(ax, rows["date"], ends, name, term(str(scenario), say), colors[str(scenario)])
    if result.summary["to"] > result.summary["last_fitted"]:
        end = pd.Timestamp(result.summary["last_fitted"])
        ax.axvline(end, color=INK, linestyle=":", linewidth=1, label=say("end of the data"))  # type: ignore[arg-type]
    # A wandering drift can take the upper end so high that the medians could not be seen.
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * result.tables["daily"][f"{name}_q50"].max() or 1))
    ax.set_title(say.capitalized(say("{name}, day by day").format(name=named(name, say))))
    date_axis(ax, say)
    number_axis(ax.yaxis)


def differences(result: Result, say: Say, ax: "Axes", name: str) -> None:
    """Each scenario less the fitted one, draw by draw."""
    intervals(ax, {term(scenario, say): own[name] for scenario, own in result.summary["differences"].items()})
    ax.set_title(say("Change in {name}, against the fit").format(name=named(name, say)))
    ax.locator_params(axis="x", nbins=4)
    number_axis(ax.xaxis)


def price_unit(result: Result, say: Say) -> tuple[float, str]:
    """What to divide a cost for each harm by, and the unit that it then has."""
    problem, harm = result.summary["problem"], result.summary["harm"] or "harm"
    unit, counted = problem["unit"], problem.get("effects", {}).get(harm, {}).get("unit", "people")
    if cash := problem.get("money"):
        per, unit = 1 / cash["rate"], term(cash["currency"], say)
    elif unit == "days of GDP a head":
        per, unit = 365.0, say("years of GDP a head")
    else:
        per, unit = 1.0, unit if unit and say.lang == "en" else say("cost")
    if counted != "people":
        one = counted.removesuffix("s") if say.lang == "en" else term(counted, say)
        return per, say("{cost} per {unit} gained").format(cost=unit, unit=one)
    if harm == "deaths":
        return per, say("{cost} for each death averted").format(cost=unit)
    return per, say("{cost} for each of the {harm} averted").format(cost=unit, harm=named(harm, say))


def benefit(result: Result, say: Say) -> str:
    """What a fall in the ICER's effect is called."""
    harm = result.summary["harm"] or "harm"
    counted = result.summary["problem"].get("effects", {}).get(harm, {}).get("unit", "people")
    if counted == "people":
        return say("{harm} averted, discounted").format(harm=term(harm, say))
    return say("{unit} gained, discounted").format(unit=term(counted, say))


def _cost_axis(result: Result, say: Say, largest: float) -> tuple[float, str]:
    """What turns a cost for a head into the axis's unit, and that unit."""
    problem = result.summary["problem"]
    if not (cash := problem.get("money")):
        return 1.0, term(problem["unit"], say)
    rate = cash["rate"] * result.summary["data"]["population"]
    size, label = money_axis(rate * largest, cash["currency"], say)
    return rate / size, label


def plane(result: Result, say: Say, ax: "Axes") -> None:
    """Each policy's cost against what it averts, by draw and on average, with a line through the undominated."""
    summary, table, colors = result.summary, result.tables["icers"], _colors(result)
    base, people = table[table["scenario"] == "fitted"].iloc[0], summary["data"]["population"]
    rate, unit = _cost_axis(result, say, (table["cost"] - base["cost"]).abs().max())
    averted, cost = (base["harm"] - table["harm"]) * people, rate * (table["cost"] - base["cost"])
    kept, draws = table["dominated"].isna(), result.tables["draws"]
    ax.plot(averted[kept], cost[kept], color=BLUE, linewidth=1, label=say("not dominated"))
    for name, x, y in zip(table["scenario"], averted, cost, strict=True):
        ax.plot(x, y, "o", color=colors[name], markeredgecolor=INK, label=term(name, say), zorder=3)
        if (column := f"discounted_{summary['harm']}") in draws:
            own, fitted = (
                draws.loc[draws["scenario"] == each, [column, "cost"]].to_numpy() for each in (name, "fitted")
            )
            effect, spent = (own - fitted)[:_MOST_DOTS].T
            effect *= 1 if summary["problem"]["effects"][summary["harm"]]["gain"] else -1
            spent *= rate / people / (summary["problem"]["money"] or {"rate": 1})["rate"]
            ax.plot(effect, spent, ".", color=colors[name], alpha=0.25, markersize=3)
    ax.set(title=say("Cost against benefit"), xlabel=benefit(result, say), ylabel=unit)
    ax.margins(0.08)
    ax.locator_params(axis="x", nbins=5)
    number_axis(ax.xaxis)


def information(result: Result, say: Say, ax: "Axes") -> None:
    """What it would be worth to know everything before choosing, and each parameter alone."""
    table, whole = result.tables["evppi"].head(8), result.summary["evpi"]
    rate, unit = _cost_axis(result, say, whole)
    values = rate * np.append(whole, table["evppi"])
    errors = 2 * rate * np.append(0, table["se"])
    ax.barh([say("everything (EVPI)"), *table["parameter"]], values, xerr=errors, color=BLUE, ecolor=GREY)
    ax.invert_yaxis()
    ax.set(title=say("What it is worth to know more"), xlabel=unit, xlim=(0, None))


def acceptability(result: Result, say: Say, ax: "Axes") -> None:
    """How often each policy is the best, as the price of a harm rises."""
    table, colors, (per, unit) = result.tables["acceptability"], _colors(result), price_unit(result, say)
    for name, rows in table[table["price"] > 0].groupby("scenario", sort=False):
        ax.plot(rows["price"] / per, rows["probability"], color=colors[str(name)], label=term(str(name), say))
    if "best_on_average" in table:
        best = table[table["best_on_average"] & (table["price"] > 0)]
        style = {"color": INK, "markersize": 3, "label": say("best on average (the frontier)")}
        ax.plot(best["price"] / per, best["probability"], ".", **style)  # type: ignore[arg-type]
    if result.summary["price"]:
        ax.axvline(result.summary["price"] / per, color=INK, linestyle=":", label=say("the problem's price"))
    ax.set(title=say("The chance of being the best policy"), xlabel=unit, ylim=(-0.02, 1.02))
    number_axis(ax.xaxis, log=True)
    ax.xaxis.set_major_formatter(lambda value, _: compact(value, say, "short"))
    number_axis(ax.yaxis, share=True)


def regrets(result: Result, say: Say, ax: "Axes") -> None:
    """Of a study of replanning: each policy's mean loss over that of perfect knowledge, give or take two errors."""
    rows = {
        term(row["policy"], say): {
            end: row["regret"] + side * 2 * row["regret_se"] for end, side in (("q05", -1), ("q50", 0), ("q95", 1))
        }
        for row in result.summary["ranking"]
        if row["policy"] not in ("perfect knowledge", "no policy")
    }
    intervals(ax, rows)
    ax.set_title(say("Loss over that of perfect knowledge"))
    ax.set_xlabel(term(result.summary["problem"]["unit"], say))


def _colors(result: Result) -> dict[str, str]:
    return dict(zip(result.summary["differences"], cycle(CYCLE[:-1]))) | {"fitted": GREY}
