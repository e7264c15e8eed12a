"""Warnings as a page shows them: a headline in the reader's language over the message, the gravest first."""

from dataclasses import dataclass
from typing import Any

from epigrad.figures.language import Say
from epigrad.results import UNTRUSTED, Result

_HEADLINES = {
    "plan_failed": ("The policy is not to be used", "この政策は使用できません"),
    "rough_survey": ("A survey's precision is assumed", "抗体調査の精度は仮定です"),
    "reinfections_in_survey": (
        "A survey is set against reinfections too",
        "抗体調査を再感染も含む感染数と比べています",
    ),
    "not_converged": ("Did not converge: do not use these numbers", "収束していません。この数値は使わないでください"),
    "some_not_converged": ("Some fits did not converge", "一部の推定が収束していません"),
    "jobs_skipped": ("Some jobs were skipped", "一部の計算を省略しました"),
    "jobs_failed": ("Some jobs failed", "一部の計算が失敗しました"),
    "misfit": ("The model does not fit the counts", "モデルが報告数に当てはまっていません"),
    "implausible_reporting": ("The fit implies implausibly many infections", "推定された感染者数が不自然に多すぎます"),
    "doubtful_fit": ("The fit behind this has warnings", "もとになった推定に警告があります"),
    "not_new_cases": ("These may not be new cases", "新規感染者数ではない可能性があります"),
    "sentinel": ("These are reports from sentinel clinics", "定点医療機関からの報告数です"),
    "too_smooth": ("These counts look smoothed", "報告数が平滑化されているようです"),
    "piled_up": ("Some counts hold several days", "数日分をまとめた報告数があります"),
    "false_zeros": ("Some zeros are taken as missing", "一部の 0 を欠測として扱いました"),
    "incomplete": ("The last days are not all in", "直近の報告数はまだ出そろっていません"),
    "delay_cut_off": ("The longest delays are not seen", "最も長い遅れは観測されていません"),
    "erratic_reports": (
        "The reports are too irregular to nowcast well",
        "報告が不規則なため、見込みは非常に不確かです",
    ),
    "counts_withdrawn": ("Counts are often corrected downwards", "下方修正が多くあります"),
    "cannot_choose": ("The data cannot choose", "データからは判断できません"),
    "dates_left_out": ("Some dates were left out", "一部の日付を除外しました"),
    "others_left_out": ("Some other models' forecasts are not scored", "他のモデルの予測の一部は評価していません"),
    "delay_on_final_counts": ("A delay is applied to final counts", "確定した報告数に報告の遅れを適用しています"),
    "after_the_round": ("The counts go on past the hub's round", "提出回より後の報告数を使っています"),
    "assumed_fatality": ("The fatality is assumed", "致死率は仮定です"),
    "hindsight": ("The plan knows what came later", "この計画は後のデータを使っています"),
    "association": ("A fitted effect is taken as a cause", "推定された関連を因果効果とみなしています"),
    "absurd_effect": ("The measure seems to raise transmission", "対策が感染を増やすという推定になっています"),
    "one_fatality": ("All ages have the same fatality", "致死率を全年齢で同じとしています"),
    "doubtful_schedule": ("The best schedule is in doubt", "比較対象の最適な計画表が収束していません"),
    "still_rising": ("The wave has not ended", "流行がまだ終わっていません"),
    "held_after_window": ("Something stops changing after the window", "推定期間の後は一定とした要素があります"),
    "not_as_fitted": ("No policy is not what was fitted", "「対策なし」は推定された状況と異なります"),
    "short_fits": ("Some refits had not settled", "一部の再推定が十分に収束していません"),
    "horizon": ("The horizon shapes the answer", "計画期間の長さが答えに影響しています"),
    "model_changed": ("The model has changed since the fit", "推定の後でモデルが変更されています"),
    "prior_only": ("Nothing was fitted", "推定は行っていません"),
    "prior_conflict": ("The data and a prior disagree", "データと事前分布が食い違っています"),
    "no_such_quantity": ("A quantity does not exist in this model", "このモデルには存在しない量があります"),
    "unreliable_score": ("Some scores are unreliable", "一部のスコアは信頼できません"),
    "streams_left_out": ("Some streams are not scored", "一部の系列は評価していません"),
    "approximate": ("A quick approximation", "簡易的な近似です"),
    "not_identified": ("Some estimates come from the prior", "一部の推定値は事前分布で決まっています"),
}
# These doubt what the counts are, so they too stand above every number.
_GRAVE = UNTRUSTED | {"not_new_cases", "sentinel", "too_smooth", "prior_only", "model_changed", "absurd_effect"}


@dataclass(frozen=True)
class Notice:
    code: str
    headline: str
    message: str
    grave: bool


def _headline(entry: dict[str, Any], say: Say) -> str:
    code = "some_not_converged" if entry["code"] == "not_converged" and "jobs" in entry else entry["code"]
    return say(*_HEADLINES[code]) if code in _HEADLINES else say("Note", "注意")


def notices(result: Result, say: Say) -> list[Notice]:
    found = [
        Notice(entry["code"], _headline(entry, say), entry["message"], entry["code"] in _GRAVE)
        for entry in result.warnings
    ]
    return sorted(found, key=lambda notice: not notice.grave)
