"""The page of a study of replanning."""

from functools import partial

from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.scenarios import regrets
from epigrad.report.opening import Verdict
from epigrad.report.plan_rules import thresholds
from epigrad.results import Json, Result


def title(result: Result, say: Say) -> str:
    return say("What it is worth to plan again, in simulated worlds")


def verdict(result: Result, say: Say) -> Verdict:
    attainable = [row["policy"] for row in result.summary["ranking"] if row["policy"] != "perfect knowledge"]
    best, worlds = term(attainable[0], say), result.summary["worlds"]
    answer = say(
        "Over {worlds} simulated futures, “{best}” did best of the policies that could really be followed."
    ).format(worlds=worlds, best=best)
    lead = [_lead(each, say) for each in result.summary["differences"] if each["better"] == attainable[0]]
    trust = say("These futures follow the fitted model, which flatters replanning. Effects and costs are assumed.")
    return Verdict([answer, *lead[:1]], trust)


def findings(result: Result, say: Say) -> list[str]:
    summary = result.summary
    order = say(", then ").join(term(row["policy"], say) for row in summary["ranking"])
    sentences = [
        say("In {worlds} simulated worlds, the best on average is {order}.").format(
            worlds=summary["worlds"], order=order
        )
    ]
    return [*sentences, *(_lead(each, say) for each in summary["differences"])]


def _lead(pair: Json, say: Say) -> str:
    better, worse = term(pair["better"], say), term(pair["worse"], say)
    gap, error = number(pair["gap"], 2), number(pair["se"], 2)
    unsure = say(", which could be chance") * (pair["gap"] < 2 * pair["se"])
    return say("“{better}” leads “{worse}” by {gap} (standard error {error}){unsure}.").format(
        better=better, worse=worse, gap=gap, error=error, unsure=unsure
    )


def limits(result: Result, say: Say) -> list[str]:
    return [say("The worlds follow the fitted model, so replanning has the right model. In the real world it may not.")]


def sections(result: Result, say: Say) -> list[Section]:
    summary, table = result.summary, result.tables["ranking"]
    signal, on, off = thresholds(summary["rule"], summary["signal"], say)
    level, every = number(summary["rule"]["level"]), summary["every"]
    blocks: list[Block] = [
        Chart(partial(regrets, result, say), say("The mean over the worlds, give or take two standard errors.")),
        Table(
            table.assign(policy=[term(name, say) for name in table["policy"]]),
            say("Regret is the loss over that of perfect knowledge."),
        ),
        say(
            "Replanning fits again every {every} steps. The trigger sets the level {level} when {signal} is above "
            "{on}, until it is below {off}. Perfect knowledge foresees the drift too, which nobody can."
        ).format(every=every, level=level, signal=signal, on=on, off=off),
        Table(result.tables["worlds"], say("Each world"), folded=True),
    ]
    return [Section(say("The ranking"), blocks)]
