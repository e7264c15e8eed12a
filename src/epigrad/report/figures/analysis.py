"""Bifurcation diagrams, regions of bistability, sweeps and elasticities."""

from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from epigrad.report.figures.glossary import column_in_words
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.style import BLUE, INK, ORANGE, RED, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _MOST_BARS = 6, 10


def bifurcation(result: Result, say: Say, ax: "Axes") -> None:
    """Prevalence at each equilibrium against the parameter: solid where stable, dashed where not."""
    name, points = result.summary["continuation"]["parameter"], result.tables["branches"]
    labels = {True: say("stable"), False: say("unstable")}
    for low, high in result.summary["continuation"]["bistable"]:
        ax.axvspan(low, high, color=ORANGE, alpha=0.18, linewidth=0, label=say("two stable states"))
    for _, branch in points.groupby("branch"):
        x, y, stable = (branch[column].to_numpy() for column in ("value", "prevalence", "stable"))
        for solid, run in groupby(range(len(x) - 1), key=(stable[:-1] & stable[1:]).item):
            steps = list(run)
            part, style = slice(steps[0], steps[-1] + 2), {"color": BLUE} if solid else {"color": RED, "ls": "--"}
            ax.plot(x[part], y[part], label=labels.pop(solid, None), **style)  # type: ignore[arg-type]
    marks = {
        "fold": ("o", INK, say("fold")),
        "threshold": ("s", ORANGE, say("analysis|threshold")),
        "hopf": ("D", RED, say("Hopf point")),
    }
    for kind, events in result.tables["bifurcations"].groupby("kind"):
        marker, color, label = marks[str(kind)]
        ax.plot(events["value"], events["prevalence"], marker, color=color, label=label)
    ax.set(title=say("Equilibria"), xlabel=name, ylabel=say("infectious"))
    ax.margins(x=0)
    number_axis(ax.yaxis, share=bool(points["prevalence"].max() <= 1))


def bistability(result: Result, say: Say, ax: "Axes") -> None:
    """The region over two parameters, and where the model stands."""
    table, (first, second) = result.tables["bistability"], result.summary["bistability"]["parameters"]
    label: str | None = say("two stable states")
    for _, strip in table.groupby(table.groupby(second).cumcount()):
        strip = strip.set_index(second).reindex(table[second].unique())
        ax.fill_betweenx(strip.index, strip["low"], strip["high"], color=ORANGE, alpha=0.4, linewidth=0, label=label)
        ax.hlines(strip.index, strip["low"], strip["high"], color=ORANGE, linewidth=0.6)
        label = None
    here = [result.summary["model"]["parameters"].get(name) for name in (first, second)]
    if None not in here:
        ax.plot(*here, "o", color=INK, label=say("this model"))
    ranges = result.summary["bistability"]["ranges"]
    ax.set(title=say("Region of bistability"), xlabel=first, ylabel=second)
    ax.set(xlim=ranges[first], ylim=ranges[second])


def swept(result: Result) -> list[str]:
    """The outcomes that vary over a sweep of one or two numbers."""
    if "sweep" not in result.tables:
        return []
    table, axes = result.tables["sweep"], result.summary["sweep"]["parameters"]
    if len(axes) > 2 or any(table[name].dtype.kind not in "fi" for name in axes):
        return []
    return [name for name in table if name not in axes and table[name].round(9).nunique() > 1]


def sweep(outcome: str, result: Result, say: Say, ax: "Axes") -> None:
    """One outcome against the first parameter: a line for each value of the second, or contours if there are many."""
    table, (first, *others) = result.tables["sweep"], result.summary["sweep"]["parameters"]
    table = table.drop_duplicates([first, *others]).sort_values(first)
    ax.set(title=column_in_words(outcome, say), xlabel=first)
    if others and table[others[0]].nunique() > _MOST_LINES and table[first].nunique() > 1:
        grid = table.pivot(index=others[0], columns=first, values=outcome)
        ax.contourf(grid.columns, grid.index, grid, cmap="Blues", alpha=0.6)
        ax.clabel(ax.contour(grid.columns, grid.index, grid, colors=INK, linewidths=0.6), fmt="%g")
        ax.set_ylabel(others[0])
        return
    for level, line in table.groupby(others[0]) if others else [(None, table)]:
        label = f"{others[0]} = {number(level)}" if others else None
        ax.plot(line[first], line[outcome], marker="." if len(line) < 12 else None, label=label)
    number_axis(ax.yaxis)


def elastic(result: Result) -> list[str]:
    """The quantities that respond to more than one parameter."""
    if "sensitivities" not in result.tables:
        return []
    table = result.tables["sensitivities"]
    counts = (table["elasticity"].abs() > 1e-4).groupby(table["quantity"], sort=False).sum()
    return counts.index[counts > 1].tolist()


def elasticities(quantity: str, result: Result, say: Say, ax: "Axes") -> None:
    """The percent change of one quantity for one percent of each parameter, the largest on top."""
    table = result.tables["sensitivities"]
    rows = table[(table["quantity"] == quantity) & (table["elasticity"].abs() > 1e-4)]
    rows = rows.sort_values("elasticity", key=np.abs).tail(_MOST_BARS)
    ax.barh(rows["parameter"], rows["elasticity"], color=np.where(rows["elasticity"] > 0, RED, BLUE), height=0.6)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set(title=column_in_words(quantity, say), xlabel=say("% change for 1% more"))
    ax.grid(axis="y", visible=False)
    number_axis(ax.xaxis)
