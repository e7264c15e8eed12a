"""The page of an analysis."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from epigrad.report import simulation
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import analysis as figures
from epigrad.report.figures.glossary import column_in_words
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.opening import Verdict
from epigrad.results import Result

_MOST_CHARTS = 6


def title(result: Result, say: Say) -> str:
    return say("Analysis of {simulation}").format(simulation=simulation.name(result))


def verdict(result: Result, say: Say) -> Verdict:
    # A question about equilibria is answered before the wave is described, as its figure comes first.
    found = [_solution(result, say), _lasting(result, say), _wave(result, say)]
    return Verdict(list(filter(None, found))[:2], simulation.unfitted(say))


def findings(result: Result, say: Say) -> list[str]:
    found = [_solution(result, say), _wave(result, say), _lasting(result, say), *_events(result, say)]
    return [text for text in found if text]


def sections(result: Result, say: Say) -> list[Section]:
    tables = result.tables

    def chart(panel: Callable[..., None], caption: str) -> Chart:
        return Chart(partial(panel, result, say), caption, main=True)

    reasons = [f"{column_in_words(name, say)}: {why}" for name, why in say.saved(result.summary, "reasons").items()]
    found = [Section(say("Values"), [Table(values_in_words(result, say)), *reasons])]
    lasting: list[Block] = []
    if "branches" in tables:
        lasting.append(chart(figures.bifurcation, say("Runs settle on the solid lines.")))
    if "bistability" in tables:
        lasting.append(chart(figures.bistability, say("Here the outcome depends on the start.")))
    captions = {"equilibria": say("Equilibria"), "bifurcations": say("Bifurcations")}
    lasting += [Table(tables[name], caption) for name, caption in captions.items() if len(tables.get(name, ()))]
    if lasting:
        found.append(Section(say("In the long run"), lasting))
    if "sweep" in tables:
        names = figures.swept(result)[:_MOST_CHARTS]
        charts = [chart(partial(figures.sweep, name), say("All else is held fixed.")) for name in names]
        numbers = Table(tables["sweep"], say("The grid"), folded=bool(charts))
        found.append(Section(say("Sweep"), [*charts, numbers]))
    if "sensitivities" in tables:
        names = figures.elastic(result)[:_MOST_CHARTS]
        charts = [chart(partial(figures.elasticities, name), say("Elasticities.")) for name in names]
        numbers = Table(tables["sensitivities"], say("Every derivative"), folded=True)
        found.append(Section(say("Sensitivity"), [*charts, numbers]))
    if "run" in tables:
        found.append(Section(say("The run"), simulation.charts(result, say)))
    return [*found, simulation.model_section(result, say)]


def values_in_words(result: Result, say: Say) -> pd.DataFrame:
    """The table of values, with their meanings in the reader's language."""
    table, meanings = result.tables["values"], say.saved(result.summary, "meanings")
    return table.assign(meaning=table["quantity"].map(meanings)) if meanings else table


def _solution(result: Result, say: Say) -> str:
    if (solution := result.summary.get("solution")) is None:
        return ""
    if solution["value"] is None:
        return say.saved(solution, "reason")
    ((outcome, level),) = solution["target"].items()
    setting = f"{solution['parameter']} = {solution['value']:.6g}"
    return say("{outcome} is {level:g} at {setting}.").format(
        outcome=column_in_words(outcome, say), level=level, setting=setting
    )


def _wave(result: Result, say: Say) -> str:
    values = result.summary["values"]
    size, peak, threshold = (
        percent(values[key], 3) for key in ("final_size", "peak_prevalence", "herd_immunity_threshold")
    )
    parts = []
    if values["peak_time"] == 0 or values["peak_prevalence"] == 0:
        parts.append(say("There is no wave: prevalence is never above its start."))
    elif values["peak_time"] is not None:
        time = simulation.when(result, values["peak_time"], say)
        parts.append(say("The wave peaks at {time}, with {peak} infectious.").format(time=time, peak=peak))
    if values["final_size"] is not None:
        parts.append(say("In the end {size} have been infected.").format(size=size))
    if values["herd_immunity_threshold"]:
        parts.append(say("The herd-immunity threshold is {threshold}.").format(threshold=threshold))
    return say.sentences(*parts)


def _lasting(result: Result, say: Say) -> str:
    if "equilibria" not in result.summary:
        return ""
    stable = [each["prevalence"] for each in result.summary["equilibria"] if each["stable"]]
    levels = say.listed([percent(level, 3) for level in stable])
    if not stable:
        text = say("No equilibrium is stable.")
    elif len(stable) > 1:
        text = say("Equilibria with {levels} infectious are each stable, so the outcome depends on the start.").format(
            levels=levels
        )
    else:
        text = say("The one stable equilibrium has {levels} infectious.").format(levels=levels)
    if not result.summary["backward"] or (fold := result.summary["values"]["fold_r"]) is None:
        return text
    return say.sentences(
        text,
        say(
            "The bifurcation is backward: to end an established epidemic, the disease-free reproduction number must go "
            "below {fold}, not only below 1."
        ).format(fold=number(fold)),
    )


def _events(result: Result, say: Say) -> list[str]:
    if (followed := result.summary.get("continuation")) is None:
        return []
    name = followed["parameter"]
    words = {
        "fold": say("a fold"),
        "hopf": say("a Hopf point, where cycles begin or end"),
        "forward": say("a forward bifurcation"),
        "backward": say("a backward bifurcation"),
    }
    events = [
        (words[each["direction"] or each["kind"]], f"{name} = {each['value']:.6g}") for each in followed["events"]
    ]
    if not events:
        return [say("There is no bifurcation in this range of {name}.").format(name=name)]
    listed = say.listed([say("{what} at {where}").format(what=what, where=where) for what, where in events])
    return [say("There is {listed}.").format(listed=listed)]
