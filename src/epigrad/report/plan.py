"""The page of a plan."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from epigrad.report.blocks import Block, Card, Chart, Section, Table
from epigrad.report.figures import plan as panels
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.plan import Panel
from epigrad.report.plan_units import plain_units, with_interval
from epigrad.report.plan_verdict import findings, limits, risk_in_words, title, verdict
from epigrad.results import Result

__all__ = ["findings", "limits", "sections", "title", "verdict"]


def sections(plan: Result, say: Say) -> list[Section]:
    found = [_policy, _compared, _frontier, _uncertainty, _sensitivity, _evidence]
    return [section for build in found if (section := build(plan, say)) is not None]


def _chart(panel: Panel, plan: Result, say: Say, text: str) -> Chart:
    return Chart(partial(panel, plan, say), text)


def _policy(plan: Result, say: Say) -> Section:
    summary = plan.summary
    best = summary["policies"]["optimal"]
    doubt = "" if plan.converged else say("not converged", "未収束")
    shown: dict[str, tuple[str, Callable[[float], str]]] = {
        "objective": (say("Welfare", "厚生") if summary["problem"]["welfare"] else say("Loss", "損失"), number),
        "deaths": (say("Deaths per 100,000", "死亡（10万人あたり）"), lambda share: number(share and 1e5 * share)),
        "peak_prevalence": (say("Peak share infectious", "感染中の割合のピーク"), percent),
        "lost_income": (say("Days of income lost", "失われる所得（日）"), number),
    }
    if units := plain_units(summary, say):
        shown = units | {name: shown[name] for name in ("peak_prevalence", "objective")}
    blocks: list[Block] = []
    for name, (label, show) in shown.items():
        if name in best:
            (value, interval), (without, _) = (
                with_interval(plan, each, name, show, say) for each in ("optimal", "no policy")
            )
            detail = say(f"{without} with no policy", f"対策なしでは{without}")
            blocks.append(Card(label, value, say("; ", "。").join(filter(None, [interval, detail])), doubt))
    banded = "prevalence_q05" in plan.tables["trajectory"]
    texts = {
        panels.control: say(
            "Each value is held for one step. Steps count from 0.", "各値は1期間一定です。期は0から数えます。"
        )
        + say(
            " A trigger acts at other times in each draw, and this is the mean.",
            "発動時期は標本ごとに異なり、図はその平均です。",
        )
        * (banded and panels.is_trigger(summary)),
        panels.prevalence: say("The median and 90% of the draws.", "事後標本の中央値と90%区間。")
        if banded
        else say("The epidemic under the policy, and left to itself.", "政策のもとでの流行と、対策なしの流行。"),
        panels.deaths: say("From the plan's fatality, undiscounted.", "計画の致死率による値（割引なし）。"),
        panels.series: say("Under the policy, and with none.", "政策のもとでの値と、対策なしの値。"),
        panels.infection_price: say(
            "The shadow price: the harm to that person, and to all whom the case goes on to infect or to spare.",
            "シャドープライス。本人の損失に、その後の感染の増減による影響を加えたものです。",
        ),
    }
    for panel in panels.overview(plan):
        text = texts[getattr(panel, "func", panel)]  # type: ignore[index]
        blocks.append(Chart(partial(panel, plan, say), text, main=True))
    blocks.append(Table(plan.tables["controls"], say("The policy, step by step", "各期の政策"), folded=True))
    return Section(say("The policy and what it buys", "政策とその効果"), blocks)


def _compared(plan: Result, say: Say) -> Section:
    table = plan.tables["policies"].assign(policy=lambda frame: [term(name, say) for name in frame["policy"]])
    caption = say(
        "The objective and its parts are discounted. Totals are not, and count people as shares of the population.",
        "目的関数とその内訳は割引後の値です。合計は割引前で、人数は人口に対する割合です。",
    )
    blocks: list[Block] = [Table(_in_words(table, say), caption)]
    if "varied" in plan.tables:
        varied = plan.tables["varied"]
        text = say(
            "Each point is the best policy at the value beside it.", "各点は、添えた値のもとでの最適な政策です。"
        )
        for name in varied["parameter"].unique():
            blocks.append(_chart(partial(panels.tradeoff, parameter=name), plan, say, text))
        blocks.append(Table(_in_words(varied, say), say("The optimum at each value", "各値での最適解"), folded=True))
    return Section(say("Beside other policies", "他の政策との比較"), blocks)


def _frontier(plan: Result, say: Say) -> Section | None:
    if "frontier" not in plan.tables:
        return None
    blocks: list[Block] = [
        say(
            "At one moment, the cheapest way to cut new infections makes every class pay the same for the last "
            "infection that it averts: the ICERs are equal. The “equal ICER” policy keeps to that rule each week. The "
            "full optimum does better, since it also counts that an active person who is infected infects more.",
            "ある時点で新規感染を最も安く減らすには、各階層のICERを等しくします。「ICER均等」は毎週この規則に従う政策です。"
            "完全な最適解は、活動的な人の感染がより多くの感染を生むことも考慮するため、さらに良い結果になります。",
        ),
        _chart(
            panels.frontier, plan, say, say("In the state at which new infections peak.", "新規感染のピーク時の状態。")
        ),
        _chart(
            panels.icers,
            plan,
            say,
            say("Equal, until a class reaches its bound.", "上限に達するまでは等しくなります。"),
        ),
        Table(plan.tables["frontier"], say("Points on the frontier", "フロンティア上の点"), folded=True),
    ]
    return Section(say("Who should give up activity", "誰が活動を減らすべきか"), blocks)


def _uncertainty(plan: Result, say: Say) -> Section | None:
    found = plan.summary.get("uncertainty")
    if not found or "unseen" not in found:
        return None
    risk, unit = risk_in_words(found["risk"], say), term(plan.summary["problem"]["unit"], say)
    blocks: list[Block] = [
        say(
            f"One policy was chosen, for {risk}. It is judged here on other draws of the same posterior.",
            f"{risk}を基準に1つの政策を選び、同じ事後分布の別の標本で評価しました。",
        ),
        Card(say("Mean on unseen draws", "未使用の標本での平均"), number(found["unseen"]["plan"]["mean"]), unit),
    ]
    if (held := found["unseen"]["plan"]["limits_hold"]) is not None:
        asked = say(f"{percent(found['chance'])} was asked", f"目標は{percent(found['chance'])}")
        blocks.append(Card(say("Limits hold on", "制約を守る割合"), percent(held), asked * (found["risk"] != "median")))
    if found.get("regret_of_median") is not None:
        detail = say("what planning at the median loses", "中央値で計画した場合の追加損失")
        if held is not None:
            detail = say("negative if it saves by breaking the limits", "制約を破って節約する場合は負")
        blocks.append(
            Card(say("Regret of the median's policy", "中央値の政策の後悔"), number(found["regret_of_median"]), detail)
        )
    if found.get("value_of_perfect_information") is not None:
        error, count = (number(found[f"value_of_perfect_information_{key}"], 2) for key in ("se", "draws"))
        detail = say(f"standard error {error}, from {count} draws", f"標準誤差{error}（標本{count}個）")
        value = number(found["value_of_perfect_information"])
        blocks.append(Card(say("Value of perfect information", "完全情報の価値"), value, detail))
    for name, worth in found.get("value_of_learning", {}).items():
        error = number(worth["se"], 2)
        detail = say(f"standard error {error}", f"標準誤差{error}")
        blocks.append(Card(say(f"Value of learning {name}", f"{name}を知る価値"), number(worth["value"]), detail))
    blocks.append(
        _chart(
            panels.unseen,
            plan,
            say,
            say("Each policy's results, in rising order.", "各政策の結果を小さい順に並べたものです。"),
        )
    )
    return Section(say("Under uncertainty", "不確実性のもとで"), blocks)


def _sensitivity(plan: Result, say: Say) -> Section | None:
    if "derivatives" not in plan.tables:
        return None
    table = plan.tables["derivatives"]
    columns = {
        say("parameter", "パラメータ"): table["parameter"],
        say("value", "値"): table["value"],
        say("derivative", "微分"): table["derivative"].round(10),
        say("change for +1%", "1%増での変化"): (table["value"] * table["derivative"] / 100).round(10) + 0.0,
    }
    caption = say(
        "How the best objective moves with each parameter, the policy adapting (the envelope theorem).",
        "各パラメータに対する最適値の変化（包絡線定理）。政策も最適に調整されます。",
    )
    return Section(say("What the answer depends on", "結果を左右するもの"), [Table(pd.DataFrame(columns), caption)])


def _evidence(plan: Result, say: Say) -> Section:
    evidence = plan.summary["evidence"]
    if "rule" in plan.summary:
        tried, gain = number(evidence["rules_tried"]), percent(evidence["last_gain"])
        text = say(
            f"{tried} rules were tried, and the last round gained {gain} of the costs. Every figure is of "
            "the rule as it stands, with hard switches. This does not prove that no better rule exists.",
            f"{tried}通りの規則を試し、最後の探索での改善は費用の{gain}でした。数値はすべて、平滑化していない規則そのものの値です。"
            "大域的な最適性の証明ではありません。",
        )
        best = Table(plan.tables["starts"], say("The best rules found", "上位の規則"), folded=True)
        return Section(say("Evidence of optimality", "最適性の根拠"), [text, best])
    rows = {
        say("Projected gradient", "射影勾配"): number(evidence["projected_gradient"], 2),
        say("Largest excess over a limit", "制約の最大超過"): percent(plan.summary["max_violation"]),
        say("Error of the fixed grid, against a tight solve", "固定刻みの誤差"): number(evidence["grid_error"], 2),
        say(
            "Starts that reached this optimum", "この解に達した初期値"
        ): f"{evidence['starts_agreeing']} / {evidence['starts']}",
        say("Spread of the objective over starts", "初期値による目的関数の幅"): number(evidence["spread"], 2),
    }
    blocks: list[Block] = [
        say(
            "These show a local optimum that several starts agree on. They do not prove that no better policy exists.",
            "複数の初期値が一致する局所最適解であることを示すもので、大域的な最適性の証明ではありません。",
        ),
        Table(pd.DataFrame({say("check", "確認項目"): list(rows), say("value", "値"): list(rows.values())})),
        Table(plan.tables["starts"], say("Where each start ended", "各初期値の結果"), folded=True),
    ]
    return Section(say("Evidence of optimality", "最適性の根拠"), blocks)


def _in_words(table: pd.DataFrame, say: Say) -> pd.DataFrame:
    return table.rename(columns=lambda name: term(name, say))
