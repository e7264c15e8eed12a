"""What the fitted quantities are called in words, and how their values are written."""

import math
import re
from collections.abc import Mapping
from typing import Any

from epigrad.report.figures.language import Say, number, percent

_MEANINGS = {
    "r0": ("reproduction number at the window's start", "期間初日の再生産数"),
    "cv2": ("unevenness of activity (CV²)", "活動量のばらつき（CV²）"),
    "reporting": ("share of infections reported", "感染のうち報告される割合"),
    "damping": ("fall of log R_t per reported case a head", "1人あたり報告数に対する log R_t の低下"),
    "cv2_over_reporting": ("CV² over the share reported", "CV² ÷ 報告割合"),
    "herd_immunity_threshold": ("herd-immunity threshold", "集団免疫閾値"),
    "homogeneous_threshold": ("threshold if all were equally active", "全員の活動量が同じ場合の閾値"),
    "final_size": ("share infected by the wave's end", "流行終息までに感染する割合"),
    "waning": ("rate a day at which immunity is lost", "免疫が失われる率（1日あたり）"),
    "reshuffle": ("rate a day at which activity changes", "活動量が入れ替わる率（1日あたり）"),
    "protection_30": ("fall of log R_t per share infected, 30 days on", "感染割合あたりの log R_t の低下（30日後）"),
    "protection_180": ("fall of log R_t per share infected, 180 days on", "感染割合あたりの log R_t の低下（180日後）"),
    "fatality": ("deaths for each infection", "感染致死率"),
    "delta": ("risk of infection when vaccinated, against 1", "接種者の相対的な感染リスク"),
    "drift_scale": ("size of a step in behaviour", "行動変化の1歩の大きさ"),
    "first_count": ("expected count on the first day", "初日の報告数の期待値"),
    "coupling": ("share of infections that come from all regions", "全地域から持ち込まれる感染の割合"),
    "caution": ("fall of log transmission at a usual peak of reports", "通常の流行ピーク時の伝播の低下（対数）"),
    "caution_days": ("days for which people remember reports", "報告数が人々の記憶に残る日数"),
    "caution_bend": ("reports, in usual peaks, where caution levels off", "警戒が頭打ちになる報告数（ピーク比）"),
    "reporting_spread": ("sd between regions of the logit of reporting", "報告割合の地域差（ロジットの標準偏差）"),
    "shared_scale": ("size of a week's step in the shared path", "共通の伝播の週ごとの変化の大きさ"),
    "local_level_scale": ("sd between regions of log transmission", "伝播の地域差（対数の標準偏差）"),
    "local_drift_scale": ("sd of a region's own drift in log transmission", "地域ごとの伝播の揺らぎ（対数の標準偏差）"),
    "local_drift_days": ("days over which that drift reverts", "伝播の揺らぎが元に戻る日数"),
    "clustering": ("noise in transmission when cases are few", "感染者が少ないときの伝播のばらつき"),
    "local_reporting_scale": ("sd of a region's own drift in log reporting", "地域ごとの報告割合の揺らぎ（対数）"),
    "local_reporting_days": ("days over which reporting's drift reverts", "報告割合の揺らぎが元に戻る日数"),
    "weekly_dispersion": ("relative noise in a week's count", "週ごとの報告数の相対的な誤差"),
    "survey_bias": ("log of the bias that the surveys share", "抗体調査に共通する偏り（対数）"),
    "ever_infected": ("share infected within the window", "期間内に感染した人の割合"),
    "dispersion": ("relative noise in the counts", "報告数の相対的な誤差"),
    "earlier_growth": ("growth a day before the window", "期間より前の1日あたり増加率"),
    "holiday": ("log effect of a holiday on reports", "休日が報告数に与える効果（対数）"),
    "after_holiday": ("log effect on reports of the day after a holiday", "休日翌日が報告数に与える効果（対数）"),
    "delay_mean": ("mean delay to a report, in days", "報告までの遅れの平均（日）"),
    "delay_sd": ("sd of the delay to a report, in days", "報告までの遅れの標準偏差（日）"),
    "stay_mean": ("mean stay, in days", "滞在日数の平均"),
    "stay_sd": ("sd of the stay, in days", "滞在日数の標準偏差"),
    "stray": ("share of days that are outliers", "外れ値となる日の割合"),
    "spline_scale": ("size of a step of the spline", "スプラインの1歩の大きさ"),
    "cycle_amplitude": ("amplitude of the cycle", "周期変動の振幅"),
    "gamma": ("rate a day at which the infected are removed", "感染者が感染性を失う率（1日あたり）"),
    "sigma": ("rate a day at which the latent become infectious", "潜伏期が終わる率（1日あたり）"),
}
_OF_A_PART = (
    "delay_mean",
    "delay_sd",
    "stay_mean",
    "stay_sd",
    "dispersion",
    "stray",
    "spline_scale",
    "cycle_amplitude",
)
# Names that are made from that of a stream, a covariate, a variant or another parameter. The first match counts.
_FAMILIES = {
    r"(.+)_centre": ("{} in a typical region", "典型的な地域の {}"),
    r"(.+)_spread": (
        "sd between regions of {}, on the log or logit scale",
        "{} の地域差（対数またはロジットの標準偏差）",
    ),
    r"(?:.+_)?effect_(.+)": ("effect of one unit of {}", "{} 1単位あたりの効果"),
    r"(?:.+_)?change\[\d+\]": ("size of a step on a given date", "指定した日の段階的変化の大きさ"),
    r"advantage_(.+)": ("factor on transmission of the variant {}", "変異株 {} の伝播率の倍率"),
    r"escape_(.+)": ("immune escape of the variant {}", "変異株 {} の免疫逃避"),
    r"(.+)_drift_scale": ("size of a step in the random walk of {}", "{} のランダムウォークの1歩の大きさ"),
    r"surveys?_before": ("share infected before the window", "期間より前に感染した人の割合"),
    **{rf"(.+)_{name}": tuple("{}: " + words for words in _MEANINGS[name]) for name in _OF_A_PART},
    r"(.+)_scale": ("scale factor of {}", "{} の倍率"),
}
SHARES = frozenset(
    {
        "reporting",
        "coupling",
        "ever_infected",
        "herd_immunity_threshold",
        "homogeneous_threshold",
        "final_size",
        "fatality",
    }
)


def meaning(name: str, say: Say) -> str:
    """A quantity in words, or nothing for one that only its model knows."""
    if (stem := name.partition("[")[0]) in _MEANINGS:
        return say(*_MEANINGS[stem])
    for family, words in _FAMILIES.items():
        if match := re.fullmatch(family, name) or re.fullmatch(family, stem):
            return say(*words).format(*match.groups())
    return ""


def labelled(name: str, say: Say) -> str:
    """A quantity's name with its meaning."""
    return (
        f"{name}: {meaning(name, say)}".removesuffix(": ") if name != "herd_immunity_threshold" else meaning(name, say)
    )


def outside_causes(summary: Mapping[str, Any], say: Say) -> str:
    """What the path of transmission stands for."""
    if any(process["kind"] == "variant" for process in summary.get("varying", {}).get("transmission", ())):
        return say("behaviour, measures and variants", "行動変化・対策・変異株")
    return say("behaviour and measures", "行動変化と対策")


def causes(summary: Mapping[str, Any], say: Say) -> dict[str, dict[str, float]]:
    """By how much each cause had lowered R_t at the peak of infections, as a share; none if the wave never grew."""
    turn = summary.get("turn") or {}
    if not turn or not turn["peak_day"]["q50"]:
        return {}
    names = {
        "depletion": say("fewer susceptible people", "感受性者の減少"),
        "heterogeneity": say("immunity of the most active", "活動的な人々の免疫"),
        "drift": outside_causes(summary, say),
        "vaccination": say("vaccination", "ワクチン接種"),
        "other": say("the rest of the model", "モデルのその他の要因"),
    }
    known = {label: turn[name] for name, label in names.items() if name in turn and None not in turn[name].values()}
    lowered = {label: {end: -math.expm1(-fall) for end, fall in ends.items()} for label, ends in known.items()}
    return {label: ends for label, ends in lowered.items() if max(map(abs, ends.values())) > 1e-4}


def written(name: str, value: float | None) -> str:
    """A value of the quantity, as a percentage if it is a share."""
    return percent(value) if name in SHARES else number(value)


def interval(name: str, estimate: Mapping[str, Any], say: Say) -> str:
    """The 90% interval of an entry of a summary's `parameters`."""
    return written(name, estimate["q05"]) + say(" to ", "〜") + written(name, estimate["q95"])


def stated(name: str, estimate: Mapping[str, Any], say: Say) -> str:
    """The median with its interval, for a sentence."""
    ends = interval(name, estimate, say)
    return written(name, estimate["q50"]) + say(f" (90% interval {ends})", f"（90%区間 {ends}）")
