"""The page of a forecast."""

from functools import partial
from pathlib import PurePath

import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import prediction
from epigrad.report.figures.language import Say, number
from epigrad.report.fit_verdict import misfits
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("Forecast: ", "予測：") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    name = PurePath(result.summary.get("model", {}).get("name") or "trend").name
    source = say(f"It runs the fitted {name} model on", f"推定した {name} モデルを延長した予測で")
    if name == "trend":
        source = say("It extends the recent trend", "最近の傾向を延長した予測で")
    trust = say(
        f"{source}, and foresees no new variant, measure or change in testing.",
        f"{source}、新しい変異株や対策、検査体制の変化は考慮していません。",
    )
    return Verdict(_expected(result, say), say.sentences(_misfit(result, say), trust))


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [
            say(
                "The sampler did not converge, so do not use this forecast.",
                "サンプラーが収束しなかったため、この予測は使わないでください。",
            )
        ]
    hub = [for_the_hub(result, say)] if "submission" in result.summary else []
    return [*filter(None, [_misfit(result, say)]), *_expected(result, say), *hub]


def _misfit(result: Result, say: Say) -> str:
    return misfits(result) * say(
        "The model does not describe the recent counts well, so its forecast is less sure than it looks.",
        "モデルが直近の報告数にうまく当てはまっていないため、予測は見かけより不確かです。",
    )


def _expected(result: Result, say: Say) -> list[str]:
    sentences = []
    weeks, what = result.summary["weeks"], prediction.counted(result, say)
    for week in weeks[:1] + weeks[1:][-1:]:
        low, middle, high = (_rounded(week[end]) for end in ("q05", "q50", "q95"))
        sentences.append(
            say(
                f"The week to {week['end']} is forecast to have about {middle} {what} (90% interval {low} to {high}).",
                f"{week['end']} までの1週間の{what}は約 {middle} 件（90%区間 {low}〜{high}）と予測されます。",
            )
        )
    if not weeks:
        last = result.tables["days"].iloc[-1]
        low, middle, high = (_rounded(last[f"predicted_{end}"]) for end in ("q05", "q50", "q95"))
        sentences.append(
            say(
                f"{last['date']:%Y-%m-%d} is forecast to have about {middle} {what} (90% interval {low} to {high}).",
                f"{last['date']:%Y-%m-%d} の{what}は約 {middle} 件（90%区間 {low}〜{high}）と予測されます。",
            )
        )
    return sentences


def for_the_hub(result: Result, say: Say) -> str:
    """Which file to submit."""
    about = result.summary["submission"]
    return say(
        f"The hub's table is {about['file']}, with {about['rows']:,} rows.",
        f"予測ハブに提出する表は {about['file']}（{about['rows']:,} 行）です。",
    )


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "A new variant, a new measure or a change in testing is not foreseen. “epigrad backtest” shows how often "
            "such intervals held in the past.",
            "新しい変異株や対策、検査体制の変化は考慮していません。過去にこの区間がどれだけ当たったかは "
            "“epigrad backtest” で確認できます。",
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    days = result.summary["horizon"]
    linear = say(
        f"The latest counts that were fitted, and the next {days} days. A very wide band runs off the top.",
        f"推定に使った直近の報告数と、その後 {days} 日間の予測です。非常に広い区間は上端で切れます。",
    )
    log = say("A log axis has room for the whole band.", "対数軸では区間の全体を示します。")
    blocks: list[Block] = [
        Chart(partial(prediction.fan, result, say), linear, main=True),
        Chart(partial(prediction.fan, result, say, log=True), log, main=True),
    ]
    if weeks := result.summary["weeks"]:
        rows = [(week["end"], *(round(week[end]) for end in ("q50", "q05", "q95"))) for week in weeks]
        table = pd.DataFrame(rows, columns=[say("week to", "週の最終日"), say("median", "中央値"), "5%", "95%"])
        caption = say("quantiles.csv has the layout of the forecast hubs.", "quantiles.csv は予測ハブの形式です。")
        blocks.append(Table(table, caption))
    return [
        Section(say("The forecast", "予測"), blocks),
        Section(say("Checks", "診断"), [fit_checks.checks(result, say)]),
        fit_checks.settings(result, say),
    ]


def _rounded(cases: float) -> str:
    """A forecast is never good to more than two digits."""
    return number(round(float(f"{cases:.2g}")))
