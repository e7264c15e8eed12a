"""The page of a backtest."""

from functools import partial

import pandas as pd

from epigrad.figures import prediction
from epigrad.figures.language import Say, number, percent
from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.subject import place, subject
from epigrad.results import Result

_MOST_REGIONS = 12


def title(result: Result, say: Say) -> str:
    data = result.summary["data"]
    count = len(data.get("series", ()))
    return say("Backtest of ", "予測の検証：") + (
        say(f"{count} series", f"{count} 系列") if count else subject(data, say)
    )


def findings(result: Result, say: Say) -> list[str]:
    summary = result.summary
    sentences = [_against_baselines(result, "relative_wis", say), _against_baselines(result, "relative_log_wis", say)]
    half, most = (percent(summary["scores"]["model"][f"coverage_{level}"]) for level in (50, 90))
    sentences.append(
        say(
            f"Its 90% intervals held {most} of the weeks, and its 50% intervals {half}.",
            f"モデルの90%区間には {most}、50%区間には {half} の週が入りました。",
        )
    )
    return sentences


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "Forecasts from nearby dates overlap, so they count for fewer than their number. Each saw the counts as "
            "they stand today, and not as they were first reported.",
            "近い日付からの予測は互いに重なるため、実質的な回数はこれより少なくなります。"
            "また、当時の速報値ではなく現在の報告数を使っています。",
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    score = say(
        "The score grows with a forecast's width and with its misses, so lower is better. In logs, every week counts "
        "alike, whatever its size.",
        "スコアは予測の幅と外れの大きさとともに増えるので、小さいほど良好です。対数では規模によらず各週を同等に扱います。",
    )
    coverage = say(
        "Below the grey line, a forecaster is too sure of itself.", "灰色の線を下回る予測は、区間が狭すぎます。"
    )
    rows = [
        (
            prediction.method(name, say),
            row["wis"],
            row["log_wis"],
            percent(row["coverage_50"]),
            percent(row["coverage_90"]),
        )
        for name, row in result.summary["scores"].items()
    ]
    columns = [
        say("forecaster", "予測法"),
        say("score per 100,000", "10万人あたりスコア"),
        say("score in logs", "対数スコア"),
        say("in 50%", "50%区間内"),
        say("in 90%", "90%区間内"),
    ]
    scores: list[Block] = [
        Table(pd.DataFrame(rows, columns=columns)),
        Chart(partial(prediction.by_horizon, result, "log_wis", say), score),
        Chart(partial(prediction.by_horizon, result, "coverage_90", say), coverage),
    ]
    each = say(
        "Each line is one forecast, made from the counts before it.",
        "各線は、それ以前の報告数だけから行った1回の予測です。",
    )
    past: list[Block] = [
        Chart(
            partial(prediction.past_forecasts, result, region, say), f"{place(region, say)}: {each}".removeprefix(": ")
        )
        for region in result.tables["forecasts"]["region"].unique()[:_MOST_REGIONS]
    ]
    return [
        Section(say("The scores", "スコア"), scores),
        Section(say("The forecasts", "過去の予測"), past),
        fit_checks.settings(result, say),
    ]


def _against_baselines(result: Result, score: str, say: Say) -> str:
    ratios = say.listed(
        [
            say(f"{number(ratio, 2)} times that of “{label}”", f"「{label}」の {number(ratio, 2)} 倍")
            for label, ratio in ((prediction.method(name, say), ratio) for name, ratio in result.summary[score].items())
        ]
    )
    if score == "relative_log_wis":
        return say(
            f"In logs, where small weeks count as much, it was {ratios}.",
            f"規模の小さい週も同等に扱う対数では、{ratios}でした。",
        )
    count = result.summary["forecasts"]
    return say(
        f"Over {count} forecasts, the model's error was {ratios}. Under 1, the model is the better.",
        f"{count} 回の予測で、モデルの誤差は{ratios}でした。1 未満ならモデルが優れています。",
    )
