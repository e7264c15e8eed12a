"""What a fit found and what it cannot tell, in plain words that claim no more than its warnings allow."""

import pandas as pd

from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.quantities import causes, interval, stated, written
from epigrad.report.figures.streams import has_cases, has_surveys, streams
from epigrad.results import Json, Result


def findings(result: Result, say: Say) -> list[str]:
    """Faults first, then what the counts do fix."""
    if failed(result):
        return [
            say(
                "The sampler did not converge, so this fit has no finding. Its numbers and figures serve only to "
                "diagnose it.",
                "サンプラーが収束しなかったため、この推定から結論は得られません。数値と図は診断のためだけに示します。",
            )
        ]
    if result.summary["method"] == "prior":
        return _expected(result, say)
    doubts = faults(result, say)
    # A model that marks no flow as an infection has no reproduction number.
    found = [_start(result, say), _turn(result, say)] if result.tables["daily"]["r_t_q50"].any() else []
    if not doubts:
        found.insert(0, heterogeneity(result, say))
    if "implausible_reporting" not in _codes(result):
        found += [_damping(result, say), _protection(result, say)]
        if {"drift", "vaccination"} & (result.summary.get("turn") or {}).keys():
            found.append(split_of_turn(result, say))
        found.append(survey_gain(result, say))
    if result.summary["method"] == "laplace":
        doubts.append(
            say(
                "This is a quick normal approximation at the mode (Laplace). Fit by the default method before you "
                "quote a number.",
                "これは最頻値まわりの簡易的な正規近似（ラプラス近似）です。数値を引用する前に既定の方法で推定してください。",
            )
        )
    return [sentence for sentence in [*doubts, *found, _recovery(result, say)] if sentence]


def limits(result: Result, say: Say) -> list[str]:
    """What the data leave open."""
    if result.summary["method"] == "prior":
        return []
    return [*filter(None, [_ridge(result, say), _from_prior(result, say)]), *assumptions(result, say)]


def assumptions(result: Result, say: Say) -> list[str]:
    """What the model takes for granted."""
    parameters, sentences = result.summary["parameters"], []
    changing = result.summary["settings"].get("drift") or "transmission" in result.summary.get("varying", ())
    if "cv2" in parameters and not changing:
        sentences.append(
            say(
                "This fit holds behaviour constant, so it would mistake a fall in contacts for immunity among the "
                "most active. A fit with --full allows for both.",
                "この推定は行動を一定としているため、接触の減少があれば、活動的な人々の免疫と"
                "取り違えます。--full を付けると両方を考慮します。",
            )
        )
    if any(about["kind"] == "survey" and about["scale"] for about in streams(result).values()):
        sentences.append(
            say(
                "What the antibody surveys add rests on their standing for everyone, and on cases outside the window "
                "having been reported at the same rate.",
                "抗体調査から得た情報は、調査が全人口を代表し、期間外の報告割合も同じであるという仮定に基づきます。",
            )
        )
    if "r0" in parameters:
        sentences.append(
            say(
                "r0 is the reproduction number at the window's start, under the behaviour and immunity of that "
                "time, and not the virus's own R0. Any threshold refers to those conditions too.",
                "r0 はウイルス本来の R0 ではなく、当時の行動と免疫のもとでの期間初日の再生産数です。"
                "閾値も同じ条件での値です。",
            )
        )
    return sentences


def doubt(result: Result, name: str, say: Say) -> str:
    """Why a quantity is not to be read as a measurement, or nothing."""
    if failed(result):
        return say("not converged", "未収束")
    if result.summary["method"] == "prior":
        return say("the prior alone", "事前分布のみ")
    if name in result.summary.get("absent", ()):
        return say("does not exist", "存在しない")
    if name in flagged(result, "prior_conflict"):
        return say("in conflict with its prior", "事前分布と矛盾")
    if not _identified(result, name):
        return say("depends on the prior", "事前分布に依存")
    if result.summary["method"] == "laplace":
        return say("approximate", "近似値")
    if "implausible_reporting" in _codes(result):
        return say("implausible fit", "不自然な推定")
    return say("the model misfits", "当てはまりが不十分") if "misfit" in _codes(result) else ""


def estimate(result: Result, name: str, say: Say) -> str:
    """A quantity with its interval, and any doubt of it."""
    reason = doubt(result, name, say)
    value = stated(name, result.summary["parameters"][name], say) + first_day_only(result, name, say)
    return value + (reason and say(f" [{reason}]", f"［{reason}］"))


def first_day_only(result: Result, name: str, say: Say) -> str:
    """Words to follow the value of something that varies in time."""
    return say(" on the first day", "（初日の値）") if name in result.summary.get("varying", ()) else ""


def split_of_turn(result: Result, say: Say) -> str:
    """What each cause had taken off R_t by the peak of infections."""
    parts = [
        f"{label} {percent(ends['q05'])}{say(' to ', '〜')}{percent(ends['q95'])}"
        for label, ends in causes(result.summary, say).items()
    ]
    if not parts:
        return ""
    return say(
        f"By the peak of infections, each cause had lowered R_t by (90% intervals): {'; '.join(parts)}.",
        f"感染のピークまでに各要因が R_t を下げた割合（90%区間）は、{'、'.join(parts)} です。",
    )


def failed(result: Result) -> bool:
    """Whether the sampler did not converge. A sound fit is not `converged` either if the plan made from it failed."""
    return "not_converged" in _codes(result)


def misfits(result: Result) -> bool:
    """Whether the model misses its counts, or follows them only by implausible means."""
    return bool(_codes(result) & {"misfit", "implausible_reporting"})


def survey_gain(result: Result, say: Say) -> str:
    """How the surveys moved the interval of cv2, or else that of reporting."""
    before, after = result.summary.get("without_surveys") or {}, result.summary["parameters"]
    name = next((name for name in ("cv2", "reporting") if name in before and name in after), None)
    if name is None:
        return ""
    alone, both = interval(name, before[name], say), interval(name, after[name], say)
    return say(
        f"The 90% interval of {name} is {alone} from the counts alone, and {both} with the antibody surveys.",
        f"{name} の90%区間は、報告数だけでは {alone}、抗体調査を加えると {both} です。",
    )


def _codes(result: Result) -> set[str]:
    return {entry["code"] for entry in result.warnings}


def flagged(result: Result, code: str) -> list[str]:
    """The quantities that a warning names."""
    return [name for entry in result.warnings if entry["code"] == code for name in entry.get("quantities", ())]


def _expected(result: Result, say: Say) -> list[str]:
    """The findings of the method "prior"."""
    sentences = [
        say(
            "Nothing was fitted: this is what the priors expect, before the data are seen.",
            "推定は行っていません。これはデータを見る前に事前分布が予想する内容です。",
        )
    ]
    if "counts" in result.tables:
        table = result.tables["counts"].dropna(subset="observed")
        inside = percent(table["observed"].between(table["predicted_q05"], table["predicted_q95"]).mean())
        sentences.append(
            say(
                f"Their 90% band holds {inside} of the counts. If that is few, widen the priors before you fit.",
                f"その90%区間には報告数の {inside} が入ります。少なければ、推定の前に事前分布を広げてください。",
            )
        )
    return sentences


def _identified(result: Result, name: str) -> bool:
    return result.summary["parameters"].get(name, {}).get("identified") is not False


def faults(result: Result, say: Say) -> list[str]:
    """Why the model's account of the wave is in doubt."""
    sentences = []
    if "misfit" in _codes(result):
        sentences.append(
            say(
                "The model does not fit these data fully: it misses a pattern in them. So its intervals are too "
                "narrow, and its account of the wave is not established.",
                "モデルはこのデータに十分には当てはまらず、一部の動きを捉えていません。そのため区間は狭すぎ、"
                "モデルによる流行の説明も確かなものではありません。",
            )
        )
    if defiant := flagged(result, "prior_conflict"):
        sentences.append(
            say(
                f"The data and the priors disagree on {say.listed(defiant)}, so the estimates are a compromise.",
                f"{say.listed(defiant)} についてデータと事前分布が食い違っており、推定値は両者の妥協点です。",
            )
        )
    if "implausible_reporting" in _codes(result):
        reporting = result.summary["parameters"].get("reporting")
        share = written("reporting", reporting["q50"]) if reporting else ""
        sentences.append(
            say.sentences(
                say(
                    "The fit explains the wave only by implausibly many unreported infections.",
                    "この推定は、不自然に多い未報告の感染によってしか流行を説明できていません。",
                ),
                share and say(f"It has {share} of infections reported.", f"報告割合は {share} とされています。"),
                say(
                    "Something that the model lacks, such as changing behaviour, is the likelier cause.",
                    "行動変化など、モデルにない要因が原因である可能性が高いと考えられます。",
                ),
            )
        )
    return sentences


def heterogeneity(result: Result, say: Say) -> str:
    """What the fit says of local herd immunity."""
    parameters = result.summary["parameters"]
    if not {"cv2", "herd_immunity_threshold", "homogeneous_threshold"} <= parameters.keys():
        return ""
    if not (_identified(result, "cv2") and _identified(result, "herd_immunity_threshold")):
        return say(
            "These data do not settle how far the immunity of the most active people slowed the wave.",
            "活動的な人々の免疫が流行をどれだけ抑えたかは、このデータでは決まりません。",
        )
    cv2 = stated("cv2", parameters["cv2"], say)
    threshold = stated("herd_immunity_threshold", parameters["herd_immunity_threshold"], say)
    alike = written("homogeneous_threshold", parameters["homogeneous_threshold"]["q50"])
    return say(
        f"Under this model and its priors, the unevenness of activity CV² is {cv2}. That puts the herd-immunity "
        f"threshold at {threshold}, against {alike} if all were equally active.",
        f"このモデルと事前分布のもとで、活動量のばらつき CV² は {cv2}です。集団免疫閾値は {threshold}となり、"
        f"全員の活動量が同じなら {alike} です。",
    )


def first_reproduction(result: Result) -> Json:
    """The median and the interval of the reproduction number on the first day."""
    first = result.tables["daily"].iloc[0]
    ends = {end: first[f"r_t_{end}"] for end in ("q05", "q50", "q95")}
    # A known path may start anywhere, and r0 is then not the first day's reproduction number.
    if not any(process["kind"] == "known" for each in result.summary.get("varying", {}).values() for process in each):
        ends = result.summary["parameters"].get("r0") or ends
    return ends


def day_of_turn(result: Result) -> pd.Timestamp:
    """The day after the last on which the median R_t is above 1."""
    daily = result.tables["daily"]
    return pd.Timestamp(daily["date"].iloc[(daily["r_t_q50"] > 1).to_numpy().nonzero()[0][-1] + 1])


def _start(result: Result, say: Say) -> str:
    value = stated("r0", first_reproduction(result), say)
    return say(
        f"At the window's start the fitted reproduction number was {value}.",
        f"期間初日の再生産数の推定値は {value}でした。",
    )


def _turn(result: Result, say: Say) -> str:
    growing = result.tables["daily"]["r_t_q50"] > 1
    if not growing.any():
        return say(
            "It stayed below 1: the window holds no growing wave.", "期間中は 1 を下回り、拡大局面はありません。"
        )
    if growing.iloc[-1]:
        return say(
            "It was above 1 on the last day, so the end of this growth has not been seen.",
            "最終日にも 1 を上回っており、この拡大の終わりはまだ観測されていません。",
        )
    day = day_of_turn(result)
    if not has_cases(result):
        return say(f"It fell below 1 around {day:%Y-%m-%d}.", f"{day:%Y-%m-%d} ごろに 1 を下回りました。")
    counts = result.tables["counts"]
    so_far = counts.loc[pd.to_datetime(counts["date"]) <= day, "observed"]
    share = percent(so_far.sum() / result.summary["data"]["population"])
    least = say("at least ", "少なくとも ") if so_far.isna().any() else ""
    return say(
        f"It fell below 1 around {day:%Y-%m-%d}, when the window's reported cases had reached {least}{share} of the "
        "population.",
        f"{day:%Y-%m-%d} ごろに 1 を下回りました。その時点で、期間内の報告数は人口の {least}{share} でした。",
    )


def _damping(result: Result, say: Say) -> str:
    parameters = result.summary["parameters"]
    if not ({"damping", "cv2"} <= parameters.keys() and has_cases(result)) or not _identified(result, "damping"):
        return ""
    value, one_in = stated("damping", parameters["damping"], say), number(parameters["damping"]["q50"], 2)
    return say(
        f"The damping, which is how fast immunity lowered R_t as reported cases added up, is fitted at {value}. "
        f"Among equally active people that would take about {one_in} infections for each reported case.",
        f"damping（報告数の累積につれて免疫が R_t を下げる速さ）の推定値は {value}です。"
        f"全員の活動量が同じなら、報告 1 件あたり約 {one_in} 件の感染があったことになります。",
    )


def _protection(result: Result, say: Say) -> str:
    if "protection_30" not in result.summary["parameters"]:
        return ""
    soon, later = (estimate(result, f"protection_{days}", say) for days in (30, 180))
    return say(
        f"Infecting a small share of people lowers log R_t by that share times {soon} after 30 days, and times "
        f"{later} after 180. Lasting immunity among equally active people would give 1.",
        f"人口のわずかな割合が感染すると、log R_t は30日後にその割合の {soon}倍、180日後に {later}倍だけ下がります。"
        "全員の活動量が同じで免疫が続くなら 1 倍です。",
    )


def _recovery(result: Result, say: Say) -> str:
    parameters = result.summary["parameters"]
    truth = {name: value for name, value in (result.summary.get("truth") or {}).items() if name in parameters}
    if not truth:
        return ""
    inside = sum(parameters[name]["q05"] <= value <= parameters[name]["q95"] for name, value in truth.items())
    return say(
        f"The data are simulated, so the true values are known: {inside} of {len(truth)} lie in their 90% intervals.",
        f"模擬データなので真の値がわかっています。{len(truth)} 個のうち {inside} 個が90%区間に入っています。",
    )


def _on_ridge(result: Result) -> bool:
    return {"cv2", "reporting"} <= result.summary["parameters"].keys() and not has_surveys(result)


def _ridge(result: Result, say: Say) -> str:
    if not _on_ridge(result):
        return ""
    ridge = say(
        "Case counts can hardly tell uneven activity from unreported infections: both bring a wave's turn forward.",
        "活動量のばらつきと未報告の感染はどちらも流行の転換を早めるため、報告数だけではほとんど区別できません。",
    )
    remedy = say("An antibody survey would pin the share reported.", "抗体調査があれば報告割合を絞り込めます。")
    if _identified(result, "cv2") or failed(result):
        return say.sentences(ridge, remedy)
    ends = interval("cv2", result.summary["parameters"]["cv2"], say)
    prior = say(
        f"So the range of CV² ({ends}), and the herd-immunity threshold with it, rests on the priors and is not a "
        "measurement.",
        f"そのため CV² の範囲（{ends}）と集団免疫閾値は事前分布に依存しており、測定値ではありません。",
    )
    return say.sentences(ridge, prior, remedy)


def _from_prior(result: Result, say: Say) -> str:
    told = {"cv2", "reporting", "cv2_over_reporting", "herd_immunity_threshold", "final_size"}
    told = told if _on_ridge(result) and not _identified(result, "cv2") else set()
    names = [name for name in flagged(result, "not_identified") if name not in told]
    if not names:
        return ""
    return say(
        f"The data do not decide {say.listed(names)}: other priors would give other values.",
        f"{say.listed(names)} の値はデータだけでは決まらず、事前分布に大きく依存します。",
    )
