"""The page of a run."""

from functools import partial
from pathlib import PurePath

import pandas as pd

from epigrad.report import descriptions
from epigrad.report.blocks import Block, Chart, Fragment, Section, Table
from epigrad.report.figures import simulation as figures
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.opening import Verdict
from epigrad.results import Result

_DRAWN = ("t", "infections", "incidence", "prevalence", "r_t", "r_t_paper")


def title(result: Result, say: Say) -> str:
    return say("Simulation of {name}").format(name=name(result))


def verdict(result: Result, say: Say) -> Verdict:
    return Verdict(findings(result, say), unfitted(say))


def unfitted(say: Say) -> str:
    """How far to trust what is only computed."""
    return say("This follows from the model and the values given to it. Nothing was fitted to data.")


def findings(result: Result, say: Say) -> list[str]:
    run, amount = result.tables["run"], partial(percent, digits=3) if figures.in_shares(result) else number
    end, infections = when(result, run["t"].iloc[-1], say), amount(run["infections"].iloc[-1])
    found = [say("By {end}, new infections add up to {infections}.").format(end=end, infections=infections)]
    if "prevalence" in run:
        top = run.loc[run["prevalence"].idxmax()]
        time, height = when(result, top["t"], say), amount(top["prevalence"])
        found.append(say("In this run prevalence peaks at {height}, at {time}.").format(height=height, time=time))
    return found


def sections(result: Result, say: Say) -> list[Section]:
    numbers = Table(result.tables["run"], say("simulation|The run"), folded=True)
    return [Section(say("The run"), [*charts(result, say), numbers]), model_section(result, say)]


def name(result: Result) -> str:
    """The model's name, without the folder of a user's file."""
    return PurePath(result.summary["model"]["name"]).name


def when(result: Result, time: float, say: Say) -> str:
    """A time, as a day if the model counts in days."""
    if result.summary["model"]["in_days"]:
        return say("day {time}").format(time=number(time))
    return say("time {time}").format(time=number(time))


def charts(result: Result, say: Say) -> list[Block]:
    """A chart for each thing that the run holds."""
    run = result.tables["run"]
    panels = [
        (figures.prevalence, say("Computed from the model, not observed.")),
        (figures.states, say("Each state, summed over its classes.")),
    ]
    if "r_t" in run:
        panels.append((figures.reproduction, say("Infection spreads while this is above 1.")))
    if "factor_x_susceptible" in run:
        text = say("Transmission against its first, unrestricted value.")
        panels.append((figures.factor_x, text))
    for column in run.columns.difference([*_DRAWN, *result.summary["people"]], sort=False):
        if not column.startswith(("factor_x", "activity_")):
            panels.append((partial(figures.series, column), say("A state or series of this model's own.")))  # type: ignore[arg-type]
    return [Chart(partial(panel, result, say), text, main=place < 2) for place, (panel, text) in enumerate(panels)]


def model_section(result: Result, say: Say) -> Section:
    """The equations, and the values that were used."""
    model = result.summary["model"]
    rows = [
        (key, _shown(value), descriptions.of_parameter(model["meanings"].get(key, ""), say))
        for key, value in (model["parameters"] | model["inputs"]).items()
    ]
    table = pd.DataFrame(rows, columns=[say("parameter"), say("value"), say("meaning")])
    about = descriptions.of_model(model["name"], model["about"], say)
    equations = [Fragment("equations.html", about)] if about else []
    return Section(say("The model"), [*equations, Table(table)])


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value)) if len(value) <= 6 else f"{_shown(value[0])}, … ({len(value)})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
