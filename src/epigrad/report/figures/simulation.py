"""A run of a model, from the table `run`."""

from typing import TYPE_CHECKING

from epigrad.report.figures.glossary import column_in_words
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def states(result: Result, say: Say, ax: "Axes") -> None:
    """The states that are people, each summed over its classes."""
    run = result.tables["run"]
    for name in result.summary["people"]:
        ax.plot(run["t"], run[name], label=name)
    _finish(result, say, ax, say("People in each state"), share=in_shares(result))


def prevalence(result: Result, say: Say, ax: "Axes") -> None:
    """The infectious, and new infections."""
    run = result.tables["run"]
    if "prevalence" in run:
        ax.plot(run["t"], run["prevalence"], color=RED, label=say("simulation|infectious"))
    # Over a longer unit of time, new infections would dwarf the infectious.
    if result.summary["model"]["in_days"] or "prevalence" not in run:
        ax.plot(run["t"], run["incidence"], color=BLUE, label=say("new infections"))
    _finish(result, say, ax, say("The wave"), share=in_shares(result))


def reproduction(result: Result, say: Say, ax: "Axes") -> None:
    """R_t against 1."""
    run = result.tables["run"]
    ax.axhline(1, color=GREY, linewidth=1)
    ax.plot(run["t"], run["r_t"], color=BLUE, label="R_t")
    if "r_t_paper" in run:
        ax.plot(run["t"], run["r_t_paper"], color=ORANGE, linestyle="--", label=say("as in the paper"))
    _finish(result, say, ax, say("Reproduction number"))


def factor_x(result: Result, say: Say, ax: "Axes") -> None:
    """Factor X and the causes whose product it is."""
    run = result.tables["run"]
    ax.plot(run["t"], run["factor_x"], color=INK, label=say("Factor X"))
    causes = {
        "susceptible": (say("activity of the susceptible"), BLUE),
        "infected": (say("activity of the infected"), GREEN),
        "restriction": (say("restriction"), PURPLE),
    }
    for name, (label, color) in causes.items():
        ax.plot(run["t"], run[f"factor_x_{name}"], color=color, linestyle="--", label=label)
    _finish(result, say, ax, say("Factor X and its causes"))


def series(name: str, result: Result, say: Say, ax: "Axes") -> None:
    """Any one column of the run."""
    ax.plot(result.tables["run"]["t"], result.tables["run"][name], color=BLUE)
    _finish(result, say, ax, column_in_words(name, say))


def in_shares(result: Result) -> bool:
    """Whether the states are shares of the population and not head counts."""
    return bool(result.tables["run"][result.summary["people"]].iloc[0].sum() < 1.01)


def _finish(result: Result, say: Say, ax: "Axes", title: str, share: bool = False) -> None:
    ax.set_title(title)
    ax.set_xlabel(say("days") if result.summary["model"]["in_days"] else say("time"))
    ax.margins(x=0)
    if ax.dataLim.y0 > -1e-9:
        ax.set_ylim(bottom=0)
    number_axis(ax.yaxis, share=share)
