"""The sections of a fit's page for the optional parts of its model, and for the causes of the turn."""

import math
from functools import partial

import pandas as pd

from epigrad.figures import fit as course
from epigrad.figures.language import Say, number, percent
from epigrad.figures.quantities import causes, interval, stated
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.fit_verdict import doubt, split_of_turn
from epigrad.results import Result


def turn(result: Result, say: Say) -> list[Block]:
    """The fall in R_t up to the peak, by cause."""
    if len(found := causes(result.summary, say)) < 2:
        return []
    text = split_of_turn(result, say)
    if "cv2" in result.summary["parameters"] and doubt(result, "cv2", say):
        text = say.sentences(text, say("This split is as doubtful as cv2.", "この内訳には cv2 と同じ注意が必要です。"))
    return [Chart(partial(course.turn, result, say), text, height=0.8 + 0.55 * len(found))]


def sections(result: Result, say: Say) -> list[Section]:
    return [
        Section(say("Deaths", "死亡数"), _deaths(result, say)),
        Section(say("What the antibody surveys add", "抗体調査が加える情報"), _surveys(result, say)),
        Section(say("Measures, the calendar and vaccination", "対策・暦・ワクチン"), _effects(result, say)),
    ]


def _estimate(result: Result, name: str, say: Say) -> str:
    reason = doubt(result, name, say)
    return stated(name, result.summary["parameters"][name], say) + (reason and say(f" [{reason}]", f"［{reason}］"))


def _deaths(result: Result, say: Say) -> list[Block]:
    if "deaths" not in result.tables:
        return []
    mean, spread = map(number, result.summary["settings"]["death_delay"])
    text = say(
        f"Deaths are taken to follow infection by {mean} days, give or take {spread}.",
        f"感染から死亡の報告までは平均 {mean} 日（標準偏差 {spread} 日）と仮定しています。",
    )
    if "fatality" in result.summary["parameters"]:
        value = _estimate(result, "fatality", say)
        text = say.sentences(
            text, say(f"The share of infections that end in one is {value}.", f"感染致死率は {value}です。")
        )
    return [Chart(partial(course.counts, result, say, series="deaths"), text)]


def _surveys(result: Result, say: Say) -> list[Block]:
    if "surveys" not in result.tables:
        return []
    settings, table = result.summary["settings"], result.tables["surveys"]
    adds = say(
        "Counts show how many infections were reported, and a survey how many there were. Together they give the "
        "share reported, which counts alone leave to the prior.",
        "報告数は報告された感染の数を、抗体調査は実際の感染の数を示します。両者を合わせると、"
        "報告数だけでは事前分布に委ねられる報告割合が求まります。",
    )
    if "reporting" in result.summary["parameters"]:
        value = _estimate(result, "reporting", say)
        adds = say.sentences(adds, say(f"Here it is {value}.", f"ここでは {value}です。"))
    margin = percent(settings["survey_margin"])
    assumes = say(
        "That rests on two assumptions. Cases outside the window, which a survey also counts, were reported at the "
        f"same rate as those inside it. And the people surveyed stand for everyone, to within a margin of {margin} of "
        "the share found, although antibodies wane and a second infection counts once. A survey is taken to see "
        "infections up to 14 days before it.",
        "これは2つの仮定に基づきます。調査が数える期間外の感染も期間内と同じ割合で報告されたこと、そして抗体の減衰や"
        f"再感染があっても、調査対象者が相対誤差 {margin} の範囲で全人口を代表することです。"
        "調査はその14日前までの感染を捉えるものとします。",
    )
    what = say("rise since the last", "前回からの増加") if settings["survey_rise"] else say("surveyed", "調査値")
    rows = [
        {
            say("survey", "調査"): pd.Timestamp(row["date"]),
            what: f"{percent(row['observed'], 3)} ± {percent(row['sd'])}",
            say("fitted (90%)", "推定値（90%区間）"): interval(
                "reporting", {end: row[f"expected_{end}"] for end in ("q05", "q95")}, say
            ),
        }
        for row in table.to_dict("records")
    ]
    caption = say("± is one standard deviation, the margin included.", "± は誤差幅を含む標準偏差です。")
    return [adds, *_narrowing(result, say), assumes, Table(pd.DataFrame(rows), caption)]


def _narrowing(result: Result, say: Say) -> list[Block]:
    before, after = result.summary.get("without_surveys") or {}, result.summary["parameters"]
    rows = [
        (
            name,
            interval(name, before[name], say),
            interval(name, after[name], say),
            percent(_width(after[name]) / _width(before[name])),
        )
        for name in ("reporting", "cv2", "herd_immunity_threshold", "damping", "r0")
        if name in before and name in after and _width(before[name])
    ]
    columns = [
        say("quantity", "量"),
        say("counts alone", "報告数のみ"),
        say("with the surveys", "抗体調査あり"),
        say("width left", "幅の比"),
    ]
    return (
        [
            Table(
                pd.DataFrame(rows, columns=columns),
                say("90% intervals, from two fits.", "2回の推定による90%区間です。"),
            )
        ]
        if rows
        else []
    )


def _width(estimate: dict[str, float]) -> float:
    return estimate["q95"] - estimate["q05"]


def _effects(result: Result, say: Say) -> list[Block]:
    parameters, settings = result.summary["parameters"], result.summary["settings"]
    labels = {
        f"effect_{name}": say(f"transmission, for each unit of {name}", f"伝播率（{name} 1 単位あたり）")
        for name in settings.get("covariates", ())
    }
    labels["holiday"] = say("reports on a holiday", "休日の報告数")
    labels["after_holiday"] = say("reports on the day after one", "休日翌日の報告数")
    rows = []
    for name in (name for name in labels if name in parameters):
        low, middle, high = (percent(math.expm1(min(parameters[name][end], 50))) for end in ("q05", "q50", "q95"))
        rows.append((labels[name], middle, low + say(" to ", "〜") + high, doubt(result, name, say)))
    blocks: list[Block] = []
    if rows:
        columns = [
            say("effect on", "対象"),
            say("change", "変化"),
            say("90% interval", "90%区間"),
            say("caution", "注意"),
        ]
        caption = say(
            "A measure is 1 while in force. Its effect takes in whatever else changed with it, so it is an "
            "association and not proof of a cause.",
            "対策は実施中を 1 とします。その効果には同時に起きた他の変化も含まれるため、因果関係の証明ではありません。",
        )
        blocks.append(Table(pd.DataFrame(rows, columns=columns), caption if settings.get("covariates") else ""))
    if "delta" in parameters:
        value = _estimate(result, "delta", say)
        blocks.append(
            say(
                f"Against the unvaccinated, a vaccinated person's risk of infection (delta) is {value}.",
                f"未接種者に対する接種者の感染リスク（delta）は {value}です。",
            )
        )
    return blocks
