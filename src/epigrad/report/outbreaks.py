"""The page of runs by chance."""

from functools import partial

from epigrad.report import simulation
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import outbreaks as figures
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.opening import Verdict
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("Simulated outbreaks of {name}").format(name=simulation.name(result))


def verdict(result: Result, say: Say) -> Verdict:
    return Verdict(findings(result, say), simulation.unfitted(say))


def findings(result: Result, say: Say) -> list[str]:
    summary, sizes = result.summary, result.tables["runs"]["infections"]
    large = summary["large_outbreak"]
    found = [
        say(
            "In {runs} simulated runs among {people} people, the chance of a large outbreak ({least} or more further "
            "infections) is {chance} (90% interval {low} to {high})."
        ).format(
            runs=f"{len(sizes):,}",
            people=f"{summary['population']:,.0f}",
            least=f"{large['at_least']:,.0f}",
            chance=percent(large["chance"]),
            low=percent(large["low"]),
            high=percent(large["high"]),
        ),
        say("In {share} nobody else is infected. On average there are {mean} further infections.").format(
            share=percent(summary["no_spread"]), mean=number(sizes.mean())
        ),
    ]
    if large["chance"]:
        low, middle, high = map(number, sizes[sizes >= large["at_least"]].quantile([0.05, 0.5, 0.95], "nearest"))
        sentence = say("A large outbreak infects about {middle} (nine in ten, from {low} to {high}).").format(
            middle=middle, low=low, high=high
        )
        found.append(sentence)
    return found


def sections(result: Result, say: Say) -> list[Section]:
    blocks: list[Block] = [
        Chart(partial(figures.sizes, result, say), say("How far the simulated outbreaks spread."), main=True),
        Chart(partial(figures.courses, result, say), say("Each line is one simulated run."), main=True),
        Table(result.tables["bands"], say("Quantiles over the runs"), folded=True),
    ]
    return [Section(say("The runs"), blocks), simulation.model_section(result, say)]
