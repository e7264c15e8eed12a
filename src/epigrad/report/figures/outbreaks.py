"""Runs by chance, from the tables `runs` and `courses`."""

from typing import TYPE_CHECKING

import numpy as np

from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, GREY, RED, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sizes(result: Result, say: Say, ax: "Axes") -> None:
    """The distribution of further infections. Each bar holds as many whole numbers as the next."""
    found = result.tables["runs"]["infections"].to_numpy()
    width = np.ceil((found.max() + 1) / 50)
    edges = np.arange(-0.5, found.max() + width, width).tolist()
    ax.hist(found, edges, weights=np.full(len(found), 1 / len(found)), color=BLUE)
    if (least := result.summary["large_outbreak"]["at_least"]) <= found.max():
        ax.axvline(least - 0.5, color=GREY, linestyle="--", label=say("large from here"))
    ax.set_title(say("Share of runs, by size"))
    ax.set_xlabel(say("further infections"))
    number_axis(ax.xaxis)
    number_axis(ax.yaxis, share=True)


def courses(result: Result, say: Say, ax: "Axes") -> None:
    """The people infectious in the first runs, for as long as there are any."""
    table = result.tables["courses"]
    column = "prevalence" if "prevalence" in table else "incidence"
    lines = table.pivot_table(column, "t", "run")
    last = np.flatnonzero(lines.any(axis=1).to_numpy()).max(initial=0)
    ax.plot(lines.iloc[: last + 2], color=RED, alpha=0.35, linewidth=0.9)
    ax.set_title(say("People infectious") if column == "prevalence" else say("new infections"))
    ax.set_xlabel(say("days") if result.summary["model"]["in_days"] else say("time"))
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    number_axis(ax.yaxis)
