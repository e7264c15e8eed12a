"""Panels of scenarios, and of a study of replanning."""

from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd

from epigrad.report.figures.glossary import named, term
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, CYCLE, GREY, INK, band, date_axis, intervals, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    unit, harm = result.summary["problem"]["unit"], result.summary["harm"] or "harm"
    if unit == "days of GDP a head" and harm == "deaths":
        return 365.0, say("years of GDP a head for each death averted")
    cost = unit if unit and say.lang == "en" else say("cost")
    return 1.0, say("{cost} for each of the {harm} averted").format(cost=cost, harm=named(harm, say))


def plane(result: Result, say: Say, ax: "Axes") -> None:
    """Each policy's mean cost against what it averts, with a line through those that are not dominated."""
    table, colors = result.tables["icers"], _colors(result)
    base = table[table["scenario"] == "fitted"].iloc[0]
    averted, cost = (base["harm"] - table["harm"]) * result.summary["data"]["population"], table["cost"] - base["cost"]
    kept = table["dominated"].isna()
    ax.plot(averted[kept], cost[kept], color=BLUE, linewidth=1, label=say("not dominated"))
    for name, x, y in zip(table["scenario"], averted, cost, strict=True):
        ax.plot(x, y, "o", color=colors[name], label=term(name, say))
    harm = term(result.summary["harm"] or "harm", say)
    ax.set_title(say("Cost against benefit, on average"))
    ax.set(
        xlabel=say("{harm} averted, discounted").format(harm=harm), ylabel=term(result.summary["problem"]["unit"], say)
    )
    ax.margins(0.08)
    ax.locator_params(axis="x", nbins=5)
    number_axis(ax.xaxis)


def acceptability(result: Result, say: Say, ax: "Axes") -> None:
    """How often each policy is the best, as the price of a harm rises."""
    table, colors, (per, unit) = result.tables["acceptability"], _colors(result), price_unit(result, say)
    for name, rows in table[table["price"] > 0].groupby("scenario", sort=False):
        ax.plot(rows["price"] / per, rows["probability"], color=colors[str(name)], label=term(str(name), say))
    if result.summary["price"]:
        ax.axvline(result.summary["price"] / per, color=INK, linestyle=":", label=say("the problem's price"))
    ax.set(title=say("The chance of being the best policy"), xlabel=unit, ylim=(-0.02, 1.02))
    number_axis(ax.xaxis, log=True)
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
