"""The answer that opens a fit's page, and how far to trust it."""

from epigrad.report import fit_verdict
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say
from epigrad.report.figures.quantities import stated
from epigrad.report.figures.streams import first_stream
from epigrad.report.opening import Verdict
from epigrad.results import Result

_MOST_NAMES = 3


def verdict(result: Result, say: Say) -> Verdict:
    if result.summary["method"] == "prior":
        unfitted = say("No number here comes from the data.", "ここにある数値はどれもデータによるものではありません。")
        return Verdict(fit_verdict.findings(result, say), unfitted)
    explained = not fit_verdict.faults(result, say)
    return Verdict([_course(result, say), fit_verdict.heterogeneity(result, say) * explained], _trust(result, say))


def _course(result: Result, say: Say) -> str:
    growing = result.tables["daily"]["r_t_q50"] > 1
    if not result.tables["daily"]["r_t_q50"].any():
        return say(
            "The model marks no flow as an infection, so it has no reproduction number.",
            "このモデルには感染と指定された流れがないため、再生産数はありません。",
        )
    start = stated("r0", fit_verdict.first_reproduction(result), say)
    if not growing.any():
        end = say("stayed below 1", "期間を通じて 1 を下回りました")
    elif growing.iloc[-1]:
        end = say("was above 1 on the last day", "最終日には 1 を上回っていました")
    else:
        day = f"{fit_verdict.day_of_turn(result):%Y-%m-%d}"
        end = say(f"fell below 1 around {day}", f"{day} ごろに 1 を下回りました")
    return say(f"The reproduction number began at {start} and {end}.", f"再生産数は {start}で始まり、{end}。")


def _missed(result: Result, say: Say) -> str:
    """The streams that misfit, if the first figure shows another."""
    names = [entry.get("stream") for entry in result.warnings if entry["code"] == "misfit"]
    if not 0 < len(names) <= _MOST_NAMES or None in names or first_stream(result) in names:
        return say("these data", "データ")
    listed = say.listed([term(str(name), say) for name in names])
    return say(f"the stream{'s' * (len(names) > 1)} {listed}", f"系列「{listed}」")


def _trust(result: Result, say: Say) -> str:
    if fit_verdict.flagged(result, "prior_conflict") and not fit_verdict.misfits(result):
        return say(
            "With caution. The data and the priors disagree, so the estimates are a compromise.",
            "注意が必要です。データと事前分布が食い違っており、推定値は両者の妥協点です。",
        )
    if fit_verdict.misfits(result):
        missed = _missed(result, say)
        return say(
            f"Only roughly. The model does not describe {missed} well, so its intervals are too narrow and it does "
            "not show why the wave turned.",
            f"目安にとどめてください。モデルが{missed}を十分に説明できないため、区間は狭すぎ、流行が転換した理由もわかりません。",
        )
    if result.summary["method"] == "laplace":
        return say(
            "This is a quick approximation. Fit by the default method before you quote a number.",
            "これは簡易的な近似です。数値を引用する前に既定の方法で推定してください。",
        )
    passed = say("The fit converged and passes its checks.", "推定は収束し、診断にも合格しています。")
    if not (names := fit_verdict.flagged(result, "not_identified")):
        return passed
    more = len(names) - (shown := len(names) if len(names) <= _MOST_NAMES else _MOST_NAMES - 1)
    listed = say.listed([*names[:shown], *[say(f"{more} other quantities", f"ほか {more} 個の量")] * bool(more)])
    prior = say(
        f"But the priors, not the data, decide {listed}.", f"ただし {listed} はデータではなく事前分布で決まっています。"
    )
    return say.sentences(passed, prior)
