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
    return say(f"Analysis of {simulation.name(result)}", f"{simulation.name(result)} の解析")


def verdict(result: Result, say: Say) -> Verdict:
    # A question about equilibria is answered before the wave is described, as its figure comes first.
    found = [_solution(result, say), _lasting(result, say), _wave(result, say)]
    return Verdict(list(filter(None, found))[:2], simulation.unfitted(say))


def findings(result: Result, say: Say) -> list[str]:
    found = [_solution(result, say), _wave(result, say), _lasting(result, say), *_events(result, say)]
    return [text for text in found if text]


def sections(result: Result, say: Say) -> list[Section]:
    tables = result.tables

    def chart(panel: Callable[..., None], english: str, japanese: str) -> Chart:
        return Chart(partial(panel, result, say), say(english, japanese), main=True)

    reasons = [f"{column_in_words(name, say)}: {why}" for name, why in say.saved(result.summary, "reasons").items()]
    found = [Section(say("Values", "値"), [Table(values_in_words(result, say)), *reasons])]
    lasting: list[Block] = []
    if "branches" in tables:
        lasting.append(chart(figures.bifurcation, "Runs settle on the solid lines.", "実線の均衡に収束します。"))
    if "bistability" in tables:
        lasting.append(
            chart(
                figures.bistability, "Here the outcome depends on the start.", "この領域では結果が初期値に依存します。"
            )
        )
    captions = {"equilibria": say("Equilibria", "均衡"), "bifurcations": say("Bifurcations", "分岐点")}
    lasting += [Table(tables[name], caption) for name, caption in captions.items() if len(tables.get(name, ()))]
    if lasting:
        found.append(Section(say("In the long run", "長期の状態"), lasting))
    if "sweep" in tables:
        names = figures.swept(result)[:_MOST_CHARTS]
        charts = [
            chart(partial(figures.sweep, name), "All else is held fixed.", "他の値は固定しています。") for name in names
        ]
        numbers = Table(tables["sweep"], say("The grid", "格子点の値"), folded=bool(charts))
        found.append(Section(say("Sweep", "パラメータの走査"), [*charts, numbers]))
    if "sensitivities" in tables:
        names = figures.elastic(result)[:_MOST_CHARTS]
        charts = [chart(partial(figures.elasticities, name), "Elasticities.", "弾力性。") for name in names]
        numbers = Table(tables["sensitivities"], say("Every derivative", "すべての微分"), folded=True)
        found.append(Section(say("Sensitivity", "感度"), [*charts, numbers]))
    if "run" in tables:
        found.append(Section(say("The run", "経過"), simulation.charts(result, say)))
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
    return say(
        f"{outcome} is {level:g} at {setting}.",
        f"{setting} のとき {column_in_words(outcome, say)} は {level:g} になります。",
    )


def _wave(result: Result, say: Say) -> str:
    values = result.summary["values"]
    size, peak, threshold = (
        percent(values[key], 3) for key in ("final_size", "peak_prevalence", "herd_immunity_threshold")
    )
    parts = []
    if values["peak_time"] == 0 or values["peak_prevalence"] == 0:
        parts.append(say("There is no wave: prevalence is never above its start.", "流行の波は起こりません。"))
    elif values["peak_time"] is not None:
        time = simulation.when(result, values["peak_time"], say)
        parts.append(
            say(f"The wave peaks at {time}, with {peak} infectious.", f"ピークは{time}で、感染者は{peak}です。")
        )
    if values["final_size"] is not None:
        parts.append(say(f"In the end {size} have been infected.", f"最終的に{size}が感染します。"))
    if values["herd_immunity_threshold"]:
        parts.append(say(f"The herd-immunity threshold is {threshold}.", f"集団免疫閾値は{threshold}です。"))
    return say.sentences(*parts)


def _lasting(result: Result, say: Say) -> str:
    if "equilibria" not in result.summary:
        return ""
    stable = [each["prevalence"] for each in result.summary["equilibria"] if each["stable"]]
    levels = say.listed([percent(level, 3) for level in stable])
    if not stable:
        text = say("No equilibrium is stable.", "安定な均衡はありません。")
    elif len(stable) > 1:
        text = say(
            f"Equilibria with {levels} infectious are each stable, so the outcome depends on the start.",
            f"感染者が{levels}の均衡がいずれも安定で、結果は初期値に依存します。",
        )
    else:
        text = say(
            f"The one stable equilibrium has {levels} infectious.", f"安定な均衡は一つで、感染者は{levels}です。"
        )
    if not result.summary["backward"] or (fold := result.summary["values"]["fold_r"]) is None:
        return text
    return say.sentences(
        text,
        say(
            f"The bifurcation is backward: to end an established epidemic, the disease-free reproduction number must "
            f"go below {number(fold)}, not only below 1.",
            f"後退分岐です。定着した流行を終わらせるには、再生産数を1ではなく{number(fold)}未満にする必要があります。",
        ),
    )


def _events(result: Result, say: Say) -> list[str]:
    if (followed := result.summary.get("continuation")) is None:
        return []
    name = followed["parameter"]
    words = {
        "fold": say("a fold", "折り返し点"),
        "hopf": say("a Hopf point, where cycles begin or end", "ホップ分岐"),
        "forward": say("a forward bifurcation", "前進分岐"),
        "backward": say("a backward bifurcation", "後退分岐"),
    }
    events = [
        (words[each["direction"] or each["kind"]], f"{name} = {each['value']:.6g}") for each in followed["events"]
    ]
    if not events:
        return [say(f"There is no bifurcation in this range of {name}.", f"この{name}の範囲に分岐はありません。")]
    listed = say.listed([say(f"{what} at {where}", f"{where} に{what}") for what, where in events])
    return [say(f"There is {listed}.", f"{listed}があります。")]
