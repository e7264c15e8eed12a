"""The page of a backtest."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import prediction
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.opening import Verdict
from epigrad.report.subject import place, subject
from epigrad.results import Result

_MOST_REGIONS, _MOST_RIVALS = 12, 4


def title(result: Result, say: Say) -> str:
    data = result.summary["data"]
    count = len(data.get("series", ()))
    return say("Backtest of ") + (say("{count} series").format(count=count) if count else subject(data, say))


def verdict(result: Result, say: Say) -> Verdict:
    summary, answer = result.summary, []
    for rival in sorted(_rivals(result), key=lambda name: -summary["relative_log_wis"][name])[:1]:
        ratio, name = number(summary["relative_log_wis"][rival], 2), prediction.method(rival, say)
        answer.append(
            say("The model's error (log WIS) was {ratio} times that of its strongest rival, “{name}”.").format(
                ratio=ratio, name=name
            )
        )
    count = f"{summary['forecasts']:,}"
    trust = (
        say("It rests on {count} forecasts, and those from nearby dates are not independent.").format(count=count)
        if count != "1"
        else say("It rests on {count} forecast, and those from nearby dates are not independent.").format(count=count)
    )
    final = say("They saw final counts, not first reports.")
    return Verdict([*answer, findings(result, say)[-1]], say.sentences(trust, final * (not summary["vintages"])))


def findings(result: Result, say: Say) -> list[str]:
    summary = result.summary
    sentences = [_against_baselines(result, "relative_wis", say), _against_baselines(result, "relative_log_wis", say)]
    half, most = (percent(summary["scores"]["model"][f"coverage_{level}"]) for level in (50, 90))
    sentences.append(
        say("Its 90% intervals held {most} of the weeks, and its 50% intervals {half}.").format(most=most, half=half)
    )
    return [sentence for sentence in sentences if sentence]


def limits(result: Result, say: Say) -> list[str]:
    overlap = say("Forecasts from nearby dates overlap, so they count for fewer than their number.")
    seen = say("Each saw the counts as they stand today, and not as they were first reported.")
    return [say.sentences(overlap, "" if result.summary["vintages"] else seen)]


def breakdowns(result: Result, say: Say) -> list[pd.DataFrame]:
    """The model's scores by horizon, by place and by phase, with its log score over that of its strongest rival."""
    rival = next(iter(_rivals(result)), None)
    groups = {
        "by_horizon": (say("weeks ahead"), str),
        "by_place": (say("place"), partial(place, say=say)),
        "by_phase": (say("phase"), partial(prediction.phase, say=say)),
    }
    found = []
    for name, (heading, label) in groups.items():
        table = result.tables.get(name)
        if table is None or "targets" not in table or (name == "by_place" and table["region"].nunique() < 2):
            continue
        table = table.set_index(table.columns[0])
        own = table[table["method"] == "model"]
        shown = {heading: own.index.map(label), **_scores(own, result, say)}
        if rival is not None:
            over, theirs = prediction.method(rival, say), table.loc[table["method"] == rival, "relative_log_wis"]
            shown[say("log WIS ÷ {over}").format(over=over)] = theirs.reindex(own.index).round(3)
        found.append(pd.DataFrame(shown).reset_index(drop=True))
    return found


def _scores(table: pd.DataFrame, result: Result, say: Say) -> dict[str, pd.Series]:
    per_head = result.summary["wis_per_100k"]
    return {
        **({say("targets"): table["targets"]} if "targets" in table else {}),
        say("WIS per 100,000") if per_head else "WIS": table["wis"].map(lambda x: float(f"{x:.3g}")),
        say("log WIS"): table["log_wis"].round(3),
        say("in 50%"): table["coverage_50"].map(percent),
        say("in 90%"): table["coverage_90"].map(percent),
    }


def _rivals(result: Result) -> list[str]:
    """The other forecasters: models before baselines, and of each the hardest to beat first."""
    ratios = result.summary["relative_log_wis"]
    scored = [name for name in ratios if ratios[name] is not None]
    return sorted(scored, key=lambda name: (name in ("last_week", "last_growth"), -ratios[name]))


def sections(result: Result, say: Say) -> list[Section]:
    score = say(
        "The score grows with a forecast's width and with its misses, so lower is better. In logs, every week counts "
        "alike, whatever its size."
    )
    coverage = say("Below the grey line, a forecaster is too sure of itself.")
    table = pd.DataFrame.from_dict(result.summary["scores"], "index")
    shown = {say("forecaster"): table.index.map(partial(prediction.method, say=say))}
    shown |= _scores(table, result, say)
    for name, label in (("relative_wis", say("WIS")), ("relative_log_wis", say("log WIS"))):
        shown[say("{label} ratio").format(label=label)] = table.index.map(result.summary[name])
    paired = say(
        "WIS is the weighted interval score. A ratio is the model's score over that forecaster's, on the targets that "
        "both forecast."
    )
    scores: list[Block] = [
        Table(pd.DataFrame(shown), paired),
        Chart(partial(prediction.by_horizon, result, "log_wis", say), score, main=True),
        Chart(partial(prediction.by_horizon, result, "coverage_90", say), coverage, main=True),
    ]
    each = say("Each line is one forecast, made from the counts before it.")
    past: list[Block] = [
        Chart(
            partial(prediction.past_forecasts, result, region, say),
            f"{place(region, say)}: {each}".removeprefix(": "),
            main=position == 0,
        )
        for position, region in enumerate(result.tables["forecasts"]["region"].unique()[:_MOST_REGIONS])
    ]
    return [
        Section(say("The scores"), scores),
        *_broken_down(result, say),
        Section(say("The forecasts"), past),
        fit_checks.settings(result, say),
    ]


def _broken_down(result: Result, say: Say) -> list[Section]:
    """The scores by phase and by place, if they were recorded."""
    if "runs" not in result.tables:
        return []
    phases, places, runs = (result.tables[name] for name in ("by_phase", "by_place", "runs"))
    hindsight = say("The phase is told in hindsight, from the two weeks before each forecast and the two after.")
    labels = {name: prediction.phase(name, say) for name in phases["phase"]}
    title = say("Log WIS by phase of the wave")
    blocks: list[Block] = [Chart(partial(prediction.by_group, result, phases, labels, title, say), hindsight)]
    if places["region"].nunique() > 1:
        own = places[places["method"] == "model"].sort_values("log_wis")
        labels, title = {name: place(name, say) for name in own["region"]}, say("Log WIS by place")
        text = say("From the model's best place to its worst.")
        draw = partial(prediction.by_group, result, places, labels, title, say)
        blocks.append(Chart(draw, text, height=max(3.0, 0.8 + 0.19 * len(labels))))
    blocks += [Table(table) for table in breakdowns(result, say)]
    status = runs["status"].value_counts()
    made, doubtful = result.summary["forecasts"], status.get("not_converged", 0)
    usual, longest = (number(result.summary["seconds"][f"{name}_forecast"], 2) for name in ("median", "longest"))
    blocks.append(
        say(
            "Of {n_runs:,} forecasts, {made_n_runs:,} could not be made and {doubtful:,} did not converge. Once "
            "compiled, the median took {usual} s and the longest {longest} s. runs.csv lists each."
        ).format(n_runs=len(runs), made_n_runs=len(runs) - made, doubtful=doubtful, usual=usual, longest=longest)
    )
    return [Section(say("By horizon, place and phase"), blocks)]


def _against_baselines(result: Result, score: str, say: Say) -> str:
    named = {prediction.method(name, say): result.summary[score][name] for name in _rivals(result)[:_MOST_RIVALS]}
    if not named:
        return ""
    ratios = say.listed(
        [
            say("{ratio} times that of “{label}”").format(ratio=number(ratio, 2), label=label)
            for label, ratio in named.items()
        ]
    )
    if score == "relative_log_wis":
        return say("In logs, where small weeks count as much, it was {ratios}.").format(ratios=ratios)
    count = result.summary["forecasts"]
    return say("Over {count:,} forecasts, the model's error was {ratios}. Under 1, the model is the better.").format(
        count=count, ratios=ratios
    )
