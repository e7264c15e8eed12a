"""Panels of a plan."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.prefectures import fill_a_map, tiles
from epigrad.report.figures.style import BLUE, CYCLE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, date_axis, number_axis
from epigrad.report.subject import place
from epigrad.results import Json, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[[Result, Say, "Axes"], None]

_OTHERS = (ORANGE, GREEN, PURPLE, RED)


def is_trigger(summary: Json) -> bool:
    """Whether a plan's policy is a trigger."""
    return summary["policy"]["name"] == "trigger"


def kinds_of_control(plan: Result) -> dict[str, str]:
    """What each control means. Those of all strata count as one."""
    return {name.partition("[")[0]: doc for name, doc in plan.summary["problem"]["controls"].items()}


def stratum_means(plan: Result, name: str) -> dict[str, float]:
    """By label, the mean over time of each stratum's own control of that kind."""
    own = {
        key.partition("[")[2][:-1]: each for key, each in plan.summary["controls"].items() if key.startswith(f"{name}[")
    }
    return {label: float(np.mean(each)) for label, each in own.items()}


def on_the_map(plan: Result, say: Say, ax: "Axes", name: str) -> None:
    """Each prefecture's mean level of a control."""
    title = say("The policy: ") + (term(kinds_of_control(plan)[name], say) or name)
    tiles(stratum_means(plan, name), title, say, ax, name == "x" or kinds_of_control(plan)[name].startswith("share"))


def overview(plan: Result) -> list[Panel]:
    """The panels that say most about this plan."""
    kinds = [
        name
        for name in kinds_of_control(plan)
        if any(stratum_means(plan, name).values()) or not stratum_means(plan, name)
    ]
    panels: list[Panel] = [partial(on_the_map, name=name) for name in kinds if fill_a_map(stratum_means(plan, name))]
    panels += [partial(control, name=name) for name in kinds or kinds_of_control(plan)]
    trajectory = plan.tables["trajectory"]
    if "prevalence" in trajectory:
        # A trigger acts at other times in each draw, so its effect says more than its mean path does.
        panels.insert(0 if is_trigger(plan.summary) else len(panels), prevalence)
    panels += [partial(series, name=name) for name in ("consumption", "capital") if name in trajectory]
    if "deaths" in trajectory:
        panels.append(deaths)
    if "infection" in plan.tables.get("costates", ()):
        panels.append(infection_price)
    return panels


def control(plan: Result, say: Say, ax: "Axes", name: str) -> None:
    """One control over time, a line a class; one without classes is set beside the other policies."""
    table = plan.tables["controls"]
    columns = [column for column in table if column.partition("[")[0] == name]
    doc = term(kinds_of_control(plan)[name], say)
    ax.set_title(say("The policy: ") + (f"{doc} ({name})" if doc else name))
    share = name in ("x", "s", "n") or kinds_of_control(plan)[name].startswith("share")
    others, lever = plan.tables.get("other_controls"), plan.summary["problem"].get("lever")
    if lever and not lever["is_measure"] and columns == ["x"]:
        ax.set_title(say("The policy: ") + term(lever["name"], say))
        table, others = (_in_levels(each, lever) for each in (table, others))  # type: ignore[assignment]
        share = False
    if name not in plan.summary["controls"] and len(columns) > len(CYCLE):
        return _by_stratum(plan, say, ax, table[columns], share)
    for column, color in zip(
        columns, cycle(CYCLE) if len(columns) <= len(CYCLE) else _shades(len(columns)), strict=False
    ):
        label = term("optimal", say) if len(columns) == 1 else column
        label = label if len(columns) <= len(CYCLE) or column in columns[:: len(columns) // 3] + columns[-1:] else None
        _stairs(plan, ax, table["t"], table[column], color=color, label=label, zorder=3)
    if others is not None and name in others:
        colors = cycle(_OTHERS if len(columns) == 1 else (INK, GREY))
        for (policy, rows), color in zip(
            others.dropna(subset=name).groupby("policy", sort=False), colors, strict=False
        ):
            _stairs(plan, ax, rows["t"], rows[name], color=color, label=term(str(policy), say), linewidth=1.2)
    _time_axis(plan, say, ax)
    return number_axis(ax.yaxis, share=share)


def _in_levels(table: pd.DataFrame | None, lever: Json) -> pd.DataFrame | None:
    reach = lever["strictest"] - lever["normal"]
    return None if table is None else table.assign(x=lever["normal"] + reach * table["x"])


def _by_stratum(plan: Result, say: Say, ax: "Axes", levels: pd.DataFrame, share: bool) -> None:
    """A row of tiles for each stratum."""
    edges, rows = _edges(plan, plan.tables["controls"]["t"]), np.arange(levels.shape[1] + 1)
    tiles = ax.pcolormesh(edges, rows, levels.T, cmap="Blues", vmin=0)
    labels = [place(column.partition("[")[2][:-1], say) for column in levels]
    ax.set_yticks(
        rows[:-1] + 0.5, labels, fontsize=min(9, (260 if len(labels) > 20 else 170) / len(labels)), parse_math=False
    )
    ax.invert_yaxis()
    ax.grid(False)
    number_axis(ax.figure.colorbar(tiles).ax.yaxis, share=share)
    _time_axis(plan, say, ax)


def prevalence(plan: Result, say: Say, ax: "Axes") -> None:
    """The share infectious with the policy and with none, under the cap if there is one."""
    table = plan.tables["trajectory"]
    for column, color in (("prevalence_no_policy", GREY), ("prevalence", BLUE)):
        if f"{column}_q05" in table:
            low, high = table[f"{column}_q05"], table[f"{column}_q95"]
            ax.fill_between(_times(plan, table["t"]), low, high, color=color, alpha=0.2, linewidth=0)
    _with_and_without(plan, say, ax, table["prevalence"], table["prevalence_no_policy"])
    # A wave of months would be a spike on a horizon of years.
    visible = table["t"][(table[["prevalence", "prevalence_no_policy"]] > table["prevalence"].max() / 50).any(axis=1)]
    if 0 < 1.5 * visible.max() < table["t"].max():
        ax.set_xlim(*_times(plan, [0, 1.5 * visible.max()]))
    if is_trigger(plan.summary):
        _when_in_force(plan, say, ax)
    if "cap" in plan.summary["limits"]:
        ax.axhline(plan.summary["limits"]["cap"]["at_most"], color=RED, linestyle="--", label=say("cap"))
    ax.set_title(say("Share of people who are infectious"))
    number_axis(ax.yaxis, share=True)


def deaths(plan: Result, say: Say, ax: "Axes") -> None:
    """Deaths so far, with the policy and with none."""
    table = plan.tables["trajectory"]
    people = plan.summary.get("population")
    with_policy, without = ((people or 1e5) * table[f"deaths_so_far{suffix}"] for suffix in ("", "_no_policy"))
    _with_and_without(plan, say, ax, with_policy, without)
    ax.set_title(say("Deaths so far") if people else say("Deaths so far, per 100,000 people"))
    number_axis(ax.yaxis)


def series(plan: Result, say: Say, ax: "Axes", name: str) -> None:
    """Any column of the trajectory, with the policy and with none."""
    table = plan.tables["trajectory"]
    _with_and_without(plan, say, ax, table[name], table[f"{name}_no_policy"])
    ax.set_title(term(name, say).capitalize())
    number_axis(ax.yaxis)


def infection_price(plan: Result, say: Say, ax: "Axes") -> None:
    """The social cost of one more infection, in the money of its own time."""
    table, problem = plan.tables["costates"], plan.summary["problem"]
    ax.plot(_times(plan, table["t"]), (-1 if problem["welfare"] else 1) * table["infection"], color=BLUE)
    ax.update_datalim([(ax.dataLim.x0, 0)])
    ax.set_title(say("Social cost of one more infection"))
    ax.set_ylabel(term(problem["unit"], say))
    _time_axis(plan, say, ax)
    number_axis(ax.yaxis)


def subsidy(plan: Result, say: Say, ax: "Axes") -> None:
    """For each control, what makes people choose the plan."""
    table = plan.tables["subsidy"]
    for column, color in zip(columns := table.columns.drop(["step", "t", "date"], "ignore"), cycle(CYCLE)):
        _stairs(plan, ax, table["t"], table[column], color=color, label=column if len(columns) <= len(CYCLE) else None)
    ax.update_datalim([(ax.dataLim.x0, 0)])
    ax.set(title=say("The subsidy that closes the gap"), ylabel=term(plan.summary["problem"]["unit"], say))
    _time_axis(plan, say, ax)


def frontier(plan: Result, say: Say, ax: "Axes") -> None:
    """The least loss of income for each cut in new infections, beside a uniform restriction."""
    table = plan.tables["frontier"]
    unrestricted = table["new_infections"].iloc[0]
    ax.plot(1 - table["new_infections"] / unrestricted, table["lost_income"], color=BLUE, label=say("best"))
    cut = 1 - table["new_infections_uniform"] / unrestricted
    ax.plot(cut, table["lost_income"], color=ORANGE, label=term("uniform", say))
    ax.set_title(say("The efficiency frontier at the wave's height"))
    ax.set(xlabel=say("new infections averted"), ylabel=say("income lost"))
    number_axis(ax.xaxis, share=True)
    number_axis(ax.yaxis, share=True)


def icers(plan: Result, say: Say, ax: "Axes") -> None:
    """Each class's ICER along the frontier. They part only where a class has nothing more to give up."""
    table = plan.tables["frontier"].iloc[1:-1]
    columns = [column for column in table if column.startswith("icer[")][: len(CYCLE)]
    cut = 1 - table["new_infections"] / plan.tables["frontier"]["new_infections"].iloc[0]
    for rank, (column, color) in enumerate(zip(columns, CYCLE, strict=False)):
        width = 1.2 + 4 * (1 - (rank + 1) / len(columns))
        ax.plot(cut, table[column], color=color, linewidth=width, label=say("class {place}").format(place=rank))
    ax.set_title(say("Each class's cost per infection averted (ICER)"))
    ax.set(xlabel=say("new infections averted"), ylabel=term(plan.summary["problem"]["unit"], say))
    number_axis(ax.xaxis, share=True)
    number_axis(ax.yaxis, log=True)


def unseen(plan: Result, say: Say, ax: "Axes") -> None:
    """Over the draws that the optimiser never saw: the use of the tightest limit, or else the objective."""
    table = plan.tables["unseen"]
    limited = "excess_plan" in table
    names = {"plan": say("this plan"), "median": term("best at the median", say)}
    names |= {"schedule": term("best schedule", say), "no_policy": term("no policy", say)}
    colors = (BLUE, ORANGE, ORANGE, GREY, GREEN, PURPLE, SKY)
    names |= {name: name for name in plan.summary["uncertainty"]["unseen"] if name not in names}
    for (name, label), color in zip(names.items(), colors, strict=False):
        if f"objective_{name}" in table:
            values = np.sort(1 + table[f"excess_{name}"] if limited else table[f"objective_{name}"])
            ax.plot(values, np.arange(1, len(values) + 1) / len(values), color=color, label=label)
    if limited:
        ax.axvline(1, color=RED, linestyle="--", label=say("the limit"))
        ax.axhline(plan.summary["uncertainty"]["chance"], color=INK, linewidth=0.8, linestyle=":")
        ax.set_xlim(right=min(ax.get_xlim()[1], 4))
    ax.set_title(say("On {n_table} draws it never saw").format(n_table=number(len(table))))
    ax.set_xlabel(say("peak, as a share of the limit") if limited else term("objective", say))
    ax.set_ylabel(say("draws at or below"))
    number_axis(ax.xaxis, share=limited)
    number_axis(ax.yaxis, share=True)


def _when_in_force(plan: Result, say: Say, ax: "Axes") -> None:
    """Shade each step by the share of draws in which a trigger is on."""
    table, level = plan.tables["controls"], plan.summary["rule"]["level"]
    if (name := plan.summary["policy"]["control"]) not in table or not np.max(level):
        return
    edges = _edges(plan, table["t"])
    shares, limits = (table[name] / np.max(level)).clip(0, 1).to_numpy(), ax.get_xlim()
    for step in np.flatnonzero(shares > 0.01):
        label = say("the rule is in force") if step == shares.argmax() else None
        ax.axvspan(edges[step], edges[step + 1], color=ORANGE, alpha=0.25 * shares[step], lw=0, zorder=0, label=label)
    ax.set_xlim(limits)


def _shades(count: int) -> list[tuple[float, ...]]:
    """Colours in order, for many classes such as ages."""
    from matplotlib import colormaps

    return [colormaps["viridis_r"](share) for share in np.linspace(0.05, 1, count)]


def _with_and_without(plan: Result, say: Say, ax: "Axes", values: pd.Series, without: pd.Series) -> None:
    times = _times(plan, plan.tables["trajectory"]["t"])
    ax.plot(times, without, color=GREY, label=term("no policy", say))
    ax.plot(times, values, color=BLUE, label=term("optimal", say))
    _time_axis(plan, say, ax)


def _edges(plan: Result, t: pd.Series) -> pd.DatetimeIndex | np.ndarray:
    """The start of each step, and the end of the last."""
    return _times(plan, np.append(t, plan.summary["horizon"]["every"] * len(t)))


def _stairs(plan: Result, ax: "Axes", t: pd.Series, values: pd.Series, **style: Any) -> None:
    ax.step(_edges(plan, t), [*values, values.iloc[-1]], where="post", **style)


def _in_weeks(plan: Result) -> bool:
    return plan.summary["horizon"]["unit"] == "day" and plan.summary["horizon"]["every"] == 7


def _times(plan: Result, t: pd.Series | np.ndarray) -> pd.DatetimeIndex | np.ndarray:
    first = plan.summary["horizon"]["first"]
    if first is not None:
        return pd.Timestamp(first) + pd.to_timedelta(np.asarray(t), "D")
    return np.asarray(t) / 7 + 1 if _in_weeks(plan) else np.asarray(t)


def _time_axis(plan: Result, say: Say, ax: "Axes") -> None:
    if plan.summary["horizon"]["first"] is not None:
        date_axis(ax, say)
    else:
        ax.set_xlabel(say("week") if _in_weeks(plan) else term(plan.summary["horizon"]["unit"], say))
        ax.margins(x=0.01)
