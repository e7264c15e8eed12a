"""The page of regions that share one epidemic."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks, fit_verdict
from epigrad.report.blocks import Block, Card, Chart, Section, Table
from epigrad.report.figures import together as panels
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.quantities import interval, meaning, stated, written
from epigrad.report.opening import Verdict
from epigrad.report.subject import place
from epigrad.results import Json, Result

_DAYS = {"protection_30": 30, "protection_180": 180}
#: The model allows no protection far below that of equals at first, so only one clearly above it is evidence.
_CLEARLY_MORE = 1.2


def title(result: Result, say: Say) -> str:
    count, window = len(result.summary["regions"]), result.summary["window"]
    return say(
        f"{count} regions together, {window['first']} to {window['last']}",
        f"{count} 地域の同時推定　{window['first']}〜{window['last']}",
    )


def verdict(result: Result, say: Say) -> Verdict:
    rows = result.summary["parameters"]
    if fit_verdict.misfits(result):
        trust = say(
            "With caution. The model misses some differences between regions, so its intervals are too narrow.",
            "注意が必要です。モデルは地域差の一部を説明できておらず、区間は狭すぎます。",
        )
    else:
        trust = say(
            "The fit passes its checks, but it cannot tell immunity from caution that outlasts a wave.",
            "診断には合格していますが、免疫と、流行後も続く人々の警戒とは区別できません。",
        )
    if "protection" not in result.tables or "protection_30" not in rows:
        none = say("This model gives no measure of protection.", "このモデルでは感染による防御は推定されません。")
        return Verdict([*_rivals(rows, say), none], trust)
    soon = stated("protection_30", rows["protection_30"], say)
    size = say(
        f"Infecting 1% of people lowers R_t by {soon} per cent a month later; equal activity would give 1.",
        f"人口の1%が感染すると、1か月後の R_t は {soon}% 下がります。活動量が全員同じなら 1% です。",
    )
    if _unscaled(result):
        return Verdict([size], _reading(result, say))
    prior = say("The size depends on the priors.", "この大きさは事前分布に依存します。")
    return Verdict(
        [_reading(result, say), size], say.sentences(trust, prior * (not rows["protection_30"]["identified"]))
    )


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return fit_verdict.findings(result, say)
    rows = result.summary["parameters"]
    if "protection" not in result.tables or "protection_30" not in rows:
        return _rivals(rows, say)
    soon, late = (stated(name, rows[name], say) for name in _DAYS)
    measured = say(
        f"Each 1% of people infected lowers R_t by {soon} per cent after 30 days, and by {late} after 180. Lasting "
        "immunity among equally active people would give 1.",
        f"人口の1%が感染すると、R_t は30日後に {soon}%、180日後に {late}% 下がります。"
        "活動量が全員同じで免疫が持続するなら、この値は 1 です。",
    )
    return [measured, _reading(result, say), *_rivals(rows, say)]


def _reading(result: Result, say: Say) -> str:
    soon, late = (result.summary["parameters"][name] for name in _DAYS)
    if _unscaled(result):
        return say(
            "Nothing here says how many infections went unreported, so the size of this effect comes from the prior.",
            "報告されなかった感染の数がわからないため、この大きさは事前分布で決まっています。",
        )
    hedge = say("If the model is right, ", "モデルが正しければ、") if fit_verdict.misfits(result) else ""
    # A shorter window only extrapolates the model to half a year.
    window = result.summary["window"]
    lasting_seen = late["identified"] and (pd.Timestamp(window["last"]) - pd.Timestamp(window["first"])).days >= 180
    if lasting_seen and late["q05"] > _CLEARLY_MORE:
        english, japanese = (
            "there is local herd immunity, and it lasts.",
            "局所的な集団免疫があり、半年後も続いています。",
        )
    elif lasting_seen and soon["q05"] > _CLEARLY_MORE and late["q95"] < _CLEARLY_MORE:
        english, japanese = (
            "there is local herd immunity, but it is gone within half a year.",
            "局所的な集団免疫はありますが、半年以内に消えます。",
        )
    elif soon["q05"] > _CLEARLY_MORE:
        english, japanese = (
            "there is local herd immunity for a month; whether it lasts is open.",
            "1か月後には局所的な集団免疫がありますが、続くかどうかはわかりません。",
        )
    elif lasting_seen and late["q95"] < panels.LASTING:
        english = "the counts do not establish local herd immunity, and rule out a lasting one as strong as cv2 = 1."
        japanese = "局所的な集団免疫があるとは言えず、cv2 = 1 ほど強く持続するものは否定されます。"
    else:
        english, japanese = (
            "the counts cannot tell whether there is local herd immunity.",
            "局所的な集団免疫の有無は判断できません。",
        )
    return hedge + say(english if hedge else english.capitalize(), japanese)


def _unscaled(result: Result) -> bool:
    rows = result.summary["parameters"]
    return "surveys" not in result.tables and "reporting" in rows and not rows["protection_30"]["identified"]


def _rivals(rows: Json, say: Say) -> list[str]:
    sentences = []
    if rows.get("coupling", {}).get("identified"):
        share = stated("coupling", rows["coupling"], say)
        sentences.append(
            say(f"Travel brings {share} of the force of infection.", f"感染力の {share}は地域間の移動によるものです。")
        )
    if rows.get("caution", {}).get("identified"):
        fall = stated("caution", rows["caution"], say)
        sentences.append(
            say(
                f"At a usual peak, caution lowers log transmission by {fall}.",
                f"通常の流行ピークでは、人々の警戒により伝播の対数が {fall}下がります。",
            )
        )
    return [say.sentences(*sentences)] if sentences else []


def limits(result: Result, say: Say) -> list[str]:
    sentences = [
        say(
            "Only the differences between regions speak here. Anything else that holds back a region that is ahead, "
            "such as caution that outlasts the wave, is taken for immunity.",
            "根拠は地域間の違いだけです。流行後も続く警戒など、先行した地域を抑える他の要因は免疫とみなされます。",
        )
    ]
    if fit_verdict.misfits(result):
        sentences.insert(
            0,
            say(
                "The model misses some of the ways in which these regions differ, so its intervals are too narrow.",
                "モデルは地域差の一部を説明できていないため、区間は実際より狭くなっています。",
            ),
        )
    if (gamma := result.summary["model"]["fixed"].get("gamma")) and "protection" in result.tables:
        days = number(1 / gamma, 2)
        sentences.append(
            say(
                f"People are taken to be infectious for {days} days. A shorter time would give less protection.",
                f"感染性の期間を {days} 日と仮定しています。これが短ければ防御の推定値は小さくなります。",
            )
        )
    return sentences


def sections(result: Result, say: Say) -> list[Section]:
    return [
        *_protection(result, say),
        Section(say("What the regions share, and how they differ", "地域の共通点と違い"), _comparison(result, say)),
        Section(say("Each region against its band", "各地域の報告数と予測区間"), _regions(result, say)),
        Section(say("Estimates", "推定値"), [_estimates(result, say)]),
        Section(say("Checks", "診断"), [fit_checks.checks(result, say)]),
        fit_checks.settings(result, say),
    ]


def _protection(result: Result, say: Say) -> list[Section]:
    if "protection" not in result.tables:
        return []
    rows = result.summary["parameters"]
    text = say(
        "Above 1, infection has taken the most active first. Changing activity and waning immunity lower it. "
        "In its first weeks it cannot be told from caution.",
        "1 を超える分は、活動的な人から先に感染したことによります。"
        "活動量の入れ替わりや免疫の減衰があれば曲線は下がります。"
        "最初の数週間は人々の警戒と区別できません。",
    )
    cards: list[Block] = [
        Card(
            say(f"protection after {days} days", f"{days}日後の防御"),
            written(name, rows[name]["q50"]),
            say("90% interval ", "90%区間 ") + interval(name, rows[name], say),
            fit_verdict.doubt(result, name, say),
        )
        for name, days in _DAYS.items()
        if name in rows
    ]
    curve = Chart(partial(panels.protection, result, say), text, height=3.3, main=True)
    return [
        Section(say("How much infection protects, and for how long", "感染による防御の大きさと持続"), [curve, *cards])
    ]


def _comparison(result: Result, say: Say) -> list[Block]:
    texts = {
        "shared": say(
            "Variants, seasons, national measures and holidays in reporting all fall into this path.",
            "変異株、季節、全国的な対策、休日による報告の増減は、すべてこの経路に含まれます。",
        ),
        "spread": say(
            "The simulated regions divide the same total among them. Dots below the band mean that the regions follow "
            "each other more closely than the model expects.",
            "模擬では同じ合計を地域に配分しています。点が帯より下なら、地域はモデルの予想以上に足並みがそろっています。",
        ),
        "surveys": say(
            "Surveys fix how many infections were reported, and so the height of the curve.",
            "抗体調査が報告割合を決め、それが曲線の高さを決めます。",
        ),
    }
    return [
        Chart(partial(getattr(panels, name), result, say), text, main=True)
        for name, text in texts.items()
        if name in result.tables
    ]


def _regions(result: Result, say: Say) -> list[Block]:
    regions = result.summary["regions"]
    band = say(
        "Weekly cases. The band is the 90% prediction from the weeks before and the shared path.",
        "週ごとの報告数です。帯は、前週までの報告数と共通の経路にもとづく90%予測区間です。",
    )
    if result.summary["approximation"] is None:
        band = say("Weekly cases, with the fit's 90% band.", "週ごとの報告数と、推定の90%予測区間です。")
    blocks: list[Block] = [band]
    for name, own in regions.items():
        infected, reported = (written(key, own["parameters"][key]["q50"]) for key in ("ever_infected", "reporting"))
        text = say(
            f"About {infected} were infected, and {reported} of infections reported.",
            f"感染した人は約 {infected}、報告割合は約 {reported} です。",
        )
        blocks.append(Chart(partial(panels.region, result, name, place(name, say), say), text, height=1.7))
    return blocks


def _estimates(result: Result, say: Say) -> Table:
    rows = [
        (name, meaning(name, say), row["q50"], row["q05"], row["q95"], row["identified"])
        for name, row in result.summary["parameters"].items()
    ]
    columns = [say("quantity", "量"), say("meaning", "意味"), say("median", "中央値"), "5%", "95%"]
    return Table(pd.DataFrame(rows, columns=[*columns, say("decided by the data", "データで決まる")]))
