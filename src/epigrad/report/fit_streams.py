"""Each of a fit's streams against its band."""

from functools import partial

from epigrad.report.blocks import Block, Chart
from epigrad.report.figures import fit as course
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.streams import has_cases, streams
from epigrad.report.fit_verdict import estimate
from epigrad.results import Json, Result


def charts(result: Result, say: Say) -> list[Block]:
    """One chart for each stream, or for each of its classes. A stream that is alone is drawn on a log axis too."""
    found: list[Block] = []
    for name, about in streams(result).items():
        if about["kind"] == "survey":
            text = say("The intervals of each pair should overlap.", "各組の区間は重なるはずです。")
            found.append(Chart(partial(course.surveyed, result, name, say), text, main=True))
            continue
        for place, label in enumerate(about.get("classes") or [None]):
            text = _described(result, name, label, say, brief=place > 0)
            found.append(Chart(partial(course.counts, result, say, stream=name, label=label), text, main=True))
    if "counts" in result.tables and "class" not in result.tables["counts"]:
        on_log_axis = partial(course.counts, result, say, log=True)
        found.insert(1, Chart(on_log_axis, _on_log_axis(result, say), main=len(found) == 1))
    return found


def _described(result: Result, name: str, label: str | None, say: Say, brief: bool) -> str:
    about, table = streams(result)[name], course.counts_table(result, name, label)
    total, most = (number(value) for value in (table["observed"].sum(), table["observed"].max()))
    noun = " cases" if about["table"] == "counts" and has_cases(result) else ""
    size = say(f"{total}{noun} in all.", f"合計 {total} 件。")
    if about["kind"] == "stock":
        size = say(f"At most {most} at one time.", f"最大 {most} 人。")
    if brief:
        return size
    missing = int(table["observed"].isna().sum()) * (about["kind"] != "stock")
    sentences = [
        size,
        say("About nine points in ten should lie in the band.", "点の約9割が帯に入るはずです。"),
        say(f"Missing counts ({missing}) are left out.", f"欠測（{missing} 件）は除いています。") * bool(missing),
        *_lags(result, name, about, say),
        _scale(result, name, about, say),
    ]
    if "homogeneous" in table and result.summary["method"] != "prior":
        peak = number(round(table["homogeneous"].max()))
        sentences.append(
            say(
                f"The dashed wave has the same start but equally active people, and reaches {peak}.",
                f"破線は、同じ初期条件で全員の活動量が同じ場合の流行で、{peak} 件に達します。",
            )
        )
    if any(entry["code"] == "misfit" and entry.get("stream") == name for entry in result.warnings):
        sentences.append(say("The model misses a pattern in these.", "モデルはこの系列の動きを一部捉えていません。"))
    return say.sentences(*sentences)


def _lags(result: Result, name: str, about: Json, say: Say) -> list[str]:
    sentences = []
    for kind in ("delay", "stay"):
        if not (lag := about[kind]):
            continue
        mean, spread = number(lag["mean"]), number(lag["sd"])
        if fitted := lag.get("fitted"):
            each = say.listed([f"{own} {estimate(result, own, say)}" for own in fitted])
            what = say("delay", "遅れ") if kind == "delay" else say("stay", "滞在日数")
            sentences.append(say(f"The {what} is fitted, in days: {each}.", f"{what}の推定値（日）：{each}。"))
        elif kind == "stay":
            sentences.append(
                say(
                    f"Each is taken to stay {mean} days, give or take {spread}.",
                    f"滞在は平均 {mean} 日（標準偏差 {spread} 日）と仮定しています。",
                )
            )
        elif about["scale"] == "fatality":
            sentences.append(
                say(
                    f"Deaths are taken to follow infection by {mean} days, give or take {spread}.",
                    f"感染から死亡の報告までは平均 {mean} 日（標準偏差 {spread} 日）と仮定しています。",
                )
            )
        else:
            cause = about["signal"]
            sentences.append(
                say(
                    f"Reports trail {cause} by {mean} days on average.",
                    f"報告は{'感染' if cause == 'infections' else f' {cause} '}より平均 {mean} 日遅れます。",
                )
            )
    return sentences


def _scale(result: Result, name: str, about: Json, say: Say) -> str:
    scale = about["scale"]
    if name == "cases" or scale not in result.summary["parameters"]:
        return ""
    value = estimate(result, scale, say)
    if scale == "fatality":
        return say(f"The share of infections that end in one is {value}.", f"感染致死率は {value}です。")
    return say(
        f"The share of {about['signal']} that these count, {scale}, is {value}.",
        f"{term(about['signal'], say)}のうちこの系列に数えられる割合（{scale}）は {value}です。",
    )


def _on_log_axis(result: Result, say: Say) -> str:
    text = say(
        "On a log axis, steady growth or decline is a straight line.",
        "対数軸では、一定の率での増減は直線になります。",
    )
    zeros = say("Counts of zero lie on the lower edge.", "0 件の点は下端に示します。")
    return say.sentences(text, zeros * bool((result.tables["counts"]["observed"] == 0).any()))
