"""The trade-off between output and deaths."""

from itertools import cycle
from typing import TYPE_CHECKING

from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, percent
from epigrad.report.figures.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, number_axis
from epigrad.report.plan_units import cost_of, money_axis, plain_units
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tradeoff(plan: Result, say: Say, ax: "Axes", parameter: str) -> None:
    """Deaths against the cost as a parameter varies; without those, the best objective against the parameter."""
    table, problem = plan.tables["varied"], plan.summary["problem"]
    table = table[table["parameter"] == parameter].sort_values("value")
    if not {"deaths", "lost_income"} <= set(table):
        ax.plot(table["value"], table["objective"], color=BLUE, marker="o")
        ax.set(xlabel=parameter, title=say("The best objective as {parameter} varies").format(parameter=parameter))
        return
    cost, rate, count = "lost_income", 1.0, 1e5
    ax.set(xlabel=say("lost income, days of GDP"), ylabel=say("deaths per 100,000"))
    if cost_of(units := plain_units(plan.summary, say)) and problem.get("money"):
        size, label = money_axis(units["cost"].factor * table["cost"].max(), problem["money"]["currency"], say)
        cost, rate, count = "cost", units["cost"].factor / size, units["deaths"].factor
        ax.set(xlabel=label, ylabel=term("deaths", say))
    x, y = (factor * table.get(f"{name}_mean", table[name]) for name, factor in ((cost, rate), ("deaths", count)))
    ax.plot(x, y, color=BLUE, marker="o", label=f"{term('optimal', say)} ({parameter})")
    if "deaths_q05" in table:
        low, high = (count * table[f"deaths_{end}"] for end in ("q05", "q95"))
        ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0, label=say("90% of the draws"))
        ax.hlines(y, rate * table[f"{cost}_q05"], rate * table[f"{cost}_q95"], color=BLUE, alpha=0.5)
    given = problem["parameters"]
    if given.get("other_price") is not None and given["price"] and not given["cost_quadratic"]:
        label = say("the same, at a price of {price}").format(price=percent(given["other_price"]))
        ax.plot(x * given["other_price"] / given["price"], y, "--o", color=ORANGE, markersize=3, label=label)
    for value, *place in zip(table["value"], x, y, strict=True):
        ax.annotate(f"{value:g}", tuple(place), xytext=(5, 4), textcoords="offset points", fontsize=8.5, color=BLUE)
    others = plan.tables["policies"].iloc[1:].query("policy != 'best at the median'")
    for (_, row), color in zip(others.iterrows(), cycle((GREY, GREEN, PURPLE, RED))):
        means = plan.summary.get("outcomes", {}).get(row["policy"], {}) if "deaths_q05" in table else {}
        spent, deaths = (means.get(name, {}).get("mean", row[name]) for name in (cost, "deaths"))
        ax.plot(rate * spent, count * deaths, "s", color=color, label=term(row["policy"], say))
    ax.margins(0.08)
    ax.set_title(say("Deaths against lost income, as {parameter} varies").format(parameter=parameter))
    number_axis(ax.yaxis, log=0 < 30 * y.min() < ax.dataLim.y1)
