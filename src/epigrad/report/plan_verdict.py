"""A plan in plain words."""

from pathlib import PurePath

import numpy as np

from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.opening import Verdict, inherited_doubt
from epigrad.report.plan_rules import announced, applies_at_once, rule_in_words
from epigrad.report.plan_units import plain_units, with_interval
from epigrad.results import Result


def title(plan: Result, say: Say) -> str:
    name = PurePath(plan.summary["problem"]["name"]).name
    return say(f"The best policy: {name}", f"最適な政策：{name}")


def verdict(plan: Result, say: Say) -> Verdict:
    summary, codes = plan.summary, {entry["code"] for entry in plan.warnings}
    action = announced(summary, say, most_phases=2) if "rule" in summary else _policy(plan, say) or _by_class(plan, say)
    assumed = say(
        "The policy's effects and costs are assumed, not measured.",
        "政策の効果と費用は仮定であり、測定値ではありません。",
    )
    if summary["problem"]["name"] == "measure":
        assumed = _of_a_measure(say)
    doubts = [
        say("Its limits break in too many draws.", "制約を破る標本が多すぎます。") * ("chance_missed" in codes),
        inherited_doubt(plan, say),
        say("It ignores what follows the horizon.", "計画期間より後の影響は含みません。") * ("horizon" in codes),
    ]
    worth = _trade(plan, say) or _bought(plan, say) or _gain(plan, say)
    return Verdict(
        [action, say.sentences(applies_at_once(summary, say), worth)],
        say.sentences(assumed, *[doubt for doubt in doubts if doubt][:2]),
    )


def findings(plan: Result, say: Say) -> list[str]:
    sentences = [
        rule_in_words(plan.summary, say) if "rule" in plan.summary else _policy(plan, say),
        _by_class(plan, say),
        _bought(plan, say),
        _averted(plan, say),
        _gain(plan, say),
        *_rivals(plan, say),
        _unseen(plan, say),
        *_learning(plan, say),
    ]
    if not plan.converged:
        sentences.insert(
            0, say("This plan is not to be trusted: see the warning.", "この計画は信頼できません（警告を参照）。")
        )
    return [sentence for sentence in sentences if sentence]


def limits(plan: Result, say: Say) -> list[str]:
    uncertainty = plan.summary.get("uncertainty")
    assumed = say(
        "What a policy does to the epidemic, and what it costs, are the model's assumptions"
        + (": the fit did not measure them." if uncertainty else ", not measurements."),
        "政策の効果と費用はモデルの仮定であり、データから測定したものではありません。",
    )
    if plan.summary["problem"]["name"] == "measure":
        assumed = _of_a_measure(say)
    sentences = [assumed]
    if any(entry["code"] == "assumed_fatality" for entry in plan.warnings):
        sentences.append(
            say(
                "So is the share of infections that are fatal, on which the deaths and the advice rest.",
                "感染致死率も仮定であり、死亡数と提案はその値に左右されます。",
            )
        )
    if any(entry["code"] == "horizon" for entry in plan.warnings):
        sentences.append(
            say(
                "Nothing after the horizon counts, and that shapes this answer: do not act on its last steps.",
                "計画期間より後は考慮しておらず、それが結果を左右しています。最後の数期の値には従わないでください。",
            )
        )
    if uncertainty and plan.summary["horizon"]["first"]:
        sentences.append(
            say(
                "Behaviour starts as on the plan's first day, and does not react to the policy. “No policy” means no "
                "restriction beyond that.",
                "行動は計画初日の状態から始まり、政策には反応しないものとしています。「対策なし」は追加の対策がないことを指します。",
            )
        )
    if uncertainty and uncertainty["risk"] == "median":
        sentences.append(
            say(
                "It is best at the posterior's median alone, and takes no account of what the fit left uncertain.",
                "事後分布の中央値だけで最適化しており、推定の不確実性は考慮していません。",
            )
        )
    return sentences


def risk_in_words(risk: str, say: Say) -> str:
    """What was minimised over the draws."""
    if risk.startswith("cvar"):
        tail = percent(1 - float(risk.partition(":")[2]))
        return say(f"the mean of the worst {tail} of draws", f"悪い側{tail}の標本の平均")
    return say("the mean over draws", "標本の平均") if risk == "mean" else say("the median draw", "事後中央値")


def _of_a_measure(say: Say) -> str:
    return say(
        "The measure's effect is an association in the fit, and its cost is an assumption.",
        "対策の効果は推定された関連であり、費用は仮定です。",
    )


def _policy(plan: Result, say: Say) -> str:
    summary = plan.summary
    if "x" not in summary["controls"] or np.ndim(summary["controls"]["x"]) != 1:
        return ""
    x, horizon = np.array(summary["controls"]["x"], dtype=float), summary["horizon"]
    if not x.max() >= 0.005:
        return say("The best policy restricts next to nothing.", "最適な政策は、活動をほとんど制限しないことです。")
    step = say("week", "週") if (horizon["unit"], horizon["every"]) == ("day", 7) else say("step", "期")
    peak, firm = int(x.argmax()), int((x > x.max() / 2).sum())
    if summary["problem"]["name"] in ("measure", "planner"):
        x = x.round(3)
        what = term(summary["problem"]["controls"]["x"], say) or "x"
        return say(
            f"In the best policy, the {what} is {number(x[0], 2)} at first and {number(x[peak], 2)} at its highest, in "
            f"{step} {peak}; for {firm} of {len(x)} {step}s it is more than half of that.",
            f"最適な政策では、{what}は当初{number(x[0], 2)}、最も高い第{peak}{step}には{number(x[peak], 2)}です。"
            f"その半分を超えるのは{len(x)}{step}のうち{firm}{step}です。",
        )
    return say(
        f"The best policy cuts activity by {percent(x[0])} at first and by {percent(x[peak])} at its strictest, in "
        f"{step} {peak}; for {firm} of {len(x)} {step}s it is more than half as strict as that.",
        f"最適な政策は、活動を当初{percent(x[0])}、最も厳しい第{peak}{step}には{percent(x[peak])}削減します。"
        f"その半分を超える削減は{len(x)}{step}のうち{firm}{step}です。",
    )


def _by_class(plan: Result, say: Say) -> str:
    z, model = plan.summary["controls"].get("z"), plan.summary["model"]["parameters"]
    if "frontier" not in plan.tables or model.get("contacts") is not None:
        return ""
    z = np.array(z, dtype=float)
    # Bands are in rising order of activity, and their z is a share already.
    activity = np.array(model["activity"]) if "activity" in model else 1 + 1e-12 * np.arange(z.shape[1])
    week = int(z.sum(axis=1).argmax())
    most, least = (percent(z[week, k] / activity[k]) for k in (activity.argmax(), activity.argmin()))
    return say(
        f"At its strictest, in week {week}, the best policy has the most active class give up {most} of its activity, "
        f"and the least active {least}.",
        f"最も厳しい第{week}週には、最も活動的な階層が活動の{most}を、最も活動の少ない階層が{least}を減らします。",
    )


def _gain(plan: Result, say: Say) -> str:
    summary = plan.summary
    best, idle = number(summary["objective"], 4), number(summary["objective_no_policy"], 4)
    unit = term(summary["problem"]["unit"], say)
    if summary["problem"]["welfare"]:
        return say(f"Welfare is {best}, against {idle} with no policy.", f"厚生は{best}で、対策なしでは{idle}です。")
    broken = (summary["policies"]["no policy"].get("max_violation") or 0) > max(summary["max_violation"] or 0, 1e-3)
    return say(
        f"The loss is {f'{best} {unit}'.strip()}, against {idle} with no policy{', which breaks a limit' * broken}.",
        f"損失は{best}{f'（{unit}）' * bool(unit)}で、対策なし{'（制約を満たしません）' * broken}では{idle}です。",
    )


def _bought(plan: Result, say: Say) -> str:
    best, idle = (plan.summary["policies"][name] for name in ("optimal", "no policy"))
    if any(row.get(name) is None for row in (best, idle) for name in ("deaths", "lost_income", "peak_prevalence")):
        return ""
    if units := plain_units(plan.summary, say):
        (deaths, spread), (without, spread_without), (cost, _) = (
            with_interval(plan, policy, name, units[name][1], say)
            for policy, name in (("optimal", "deaths"), ("no policy", "deaths"), ("optimal", "lost_income"))
        )
        spread, spread_without = (say(f" ({each})", f"（{each}）") * bool(each) for each in (spread, spread_without))
        return say(
            f"It costs {cost} of a year's GDP. Deaths within the horizon are {deaths}{spread}, against "
            f"{without}{spread_without} with no policy.",
            f"費用は年間GDPの{cost}です。期間中の死亡は{deaths}人{spread}で、対策なしでは{without}人{spread_without}です。",
        )
    income = number(best["lost_income"])
    rates = [number(1e5 * row["deaths"]) for row in (idle, best)]
    peaks = [percent(row["peak_prevalence"]) for row in (idle, best)]
    return say(
        f"For {income} days of income, deaths within the horizon go from {rates[0]} to {rates[1]} per 100,000, and "
        f"the peak share infectious from {peaks[0]} to {peaks[1]}.",
        f"所得{income}日分と引き換えに、期間中の死亡は10万人あたり{rates[0]}人から{rates[1]}人に、"
        f"感染中の割合のピークは{peaks[0]}から{peaks[1]}になります。",
    )


def _deaths_averted(plan: Result, say: Say) -> list[str]:
    """The 5%, 50% and 95% quantiles, in people. Nothing, unless the plan is over draws of a known population."""
    ends, units = plan.summary.get("differences", {}).get("optimal", {}).get("deaths"), plain_units(plan.summary, say)
    return [units["deaths"][1](0 - ends[end]) for end in ("q95", "q50", "q05")] if ends and units else []


def _averted(plan: Result, say: Say) -> str:
    if not (ends := _deaths_averted(plan, say)):
        return ""
    low, middle, high = ends
    return say(
        f"Draw by draw, it averts {middle} deaths (90%: {low} to {high}).",
        f"標本ごとに比べると、回避される死亡は{middle}人（90%区間 {low}〜{high}）です。",
    )


def _trade(plan: Result, say: Say) -> str:
    if not (ends := _deaths_averted(plan, say)) or plan.summary["policies"]["optimal"].get("lost_income") is None:
        return ""
    low, middle, high = ends
    cost, _ = with_interval(plan, "optimal", "lost_income", plain_units(plan.summary, say)["lost_income"][1], say)
    return say(
        f"It averts {middle} deaths (90%: {low} to {high}) for {cost} of a year's GDP.",
        f"年間GDPの{cost}の費用で、{middle}人（90%区間 {low}〜{high}）の死亡を回避します。",
    )


def _rivals(plan: Result, say: Say) -> list[str]:
    sentences = []
    for name, row in plan.summary["policies"].items():
        if name == "best schedule" and (gap := plan.summary.get("cost_over_schedule")) is not None:
            sentences.append(_over_schedule(gap, row["objective"], say))
        elif name not in ("optimal", "no policy", "best at the median"):
            value, excess = number(row["objective"], 4), row.get("max_violation") or 0
            broken = say(f", and breaks a limit by {percent(excess)}", f"で、制約を{percent(excess)}超過") * (
                excess > 1e-3
            )
            sentences.append(
                say(f"The policy “{name}” scores {value}{broken}.", f"政策「{term(name, say)}」は{value}{broken}。")
            )
    return sentences


def _over_schedule(gap: float, objective: float, say: Say) -> str:
    size, best = number(abs(gap)), number(objective, 4)
    if gap < 0:
        return say(
            f"By watching the epidemic, the rule does better by {size} than the best schedule, at {best}.",
            f"流行の状況に応じて動くため、最適な固定の計画表（{best}）より{size}だけ良い結果になります。",
        )
    return say(
        f"So simple a rule does worse by {size} than the best step-by-step schedule, which scores {best}.",
        f"規則を単純にした分、各期の値を自由に選ぶ最適な計画表（{best}）より{size}だけ悪い結果になります。",
    )


def _learning(plan: Result, say: Say) -> list[str]:
    sentences = []
    for name, worth in (plan.summary.get("uncertainty") or {}).get("value_of_learning", {}).items():
        value, error = number(worth["value"], 2), number(worth["se"], 2)
        sentences.append(
            say(
                f"Learning {name} before choosing would save {value} on average (standard error {error}).",
                f"決める前に{name}が分かれば、損失は平均{value}減ります（標準誤差{error}）。",
            )
        )
    return sentences


def _unseen(plan: Result, say: Say) -> str:
    uncertainty = plan.summary.get("uncertainty") or {}
    unseen = uncertainty.get("unseen")
    if not unseen or unseen["plan"]["limits_hold"] is None:
        return ""
    count, held = number(uncertainty["unseen_draws"]), percent(unseen["plan"]["limits_hold"])
    text = say(
        f"The limits hold on {held} of {count} draws that the optimiser never saw.",
        f"最適化に使わなかった事後標本{count}個のうち{held}で制約が守られます。",
    )
    if "median" not in unseen:
        return text
    broken = percent(1 - unseen["median"]["limits_hold"])
    rival = say(
        f"The policy that is best at the median breaks them on {broken}.", f"中央値での最適政策は{broken}で破ります。"
    )
    return say.sentences(text, rival)
