"""The page of a batch: how many of its fits can be trusted, and the atlas of their estimates."""

import pandas as pd

from epigrad.report.atlas import Job, atlas, flaws
from epigrad.report.blocks import Fragment, Section, Table
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.report.subject import place
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return result.summary["title"] or say("A batch of fits", "一括推定")


def verdict(result: Result, say: Say) -> Verdict:
    trust = say(
        "Rely only on unmarked cells. Each is a posterior median, and links to its fit.",
        "信頼できるのは無地のマスだけです。各マスは事後中央値で、選ぶとその推定のページが開きます。",
    )
    sound = {(job["region"], job["wave"]) for job in result.summary["jobs"] if not flaws(job)}
    described = say(
        f"{len(sound)} have one that also describes the counts.", f"当てはまりも妥当なのは {len(sound)} の期間です。"
    )
    return Verdict([say.sentences(findings(result, say)[0], described)], trust)


def findings(result: Result, say: Say) -> list[str]:
    jobs = result.summary["jobs"]
    tried = {(job["region"], job["wave"]) for job in jobs if job["status"] != "skipped"}
    settled = {(job["region"], job["wave"]) for job in _converged(jobs)}
    sentences = [
        say(
            f"Of {len(tried)} windows with enough cases, {len(settled)} have a fit that converged.",
            f"十分な報告数がある {len(tried)} の期間のうち、{len(settled)} で推定が収束しました。",
        )
    ]
    for variant in dict.fromkeys(job["variant"] for job in jobs):
        own = [job for job in jobs if job["variant"] == variant and job["status"] != "skipped"]
        converged = _converged(own)
        fitting = [job for job in converged if "misfit" not in flaws(job)]
        sentence = say(
            f"Under the variant {variant}, {len(converged)} of {len(own)} fits converged, and {len(fitting)} of those "
            "also describe their counts plausibly.",
            f"変種 {variant} では {len(own)} 件中 {len(converged)} 件が収束し、"
            f"うち {len(fitting)} 件は当てはまりも妥当です。",
        )
        if with_cv2 := [job for job in fitting if "cv2" in job["parameters"]]:
            decided = sum(not flaws(job, "cv2") for job in with_cv2)
            more = say(
                f"The data decide CV² in {decided} of them.", f"CV² がデータで決まるのはそのうち {decided} 件です。"
            )
            sentence = say.sentences(sentence, more)
        sentences.append(sentence)
    return sentences


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "Only an unmarked cell is an estimate to rely on. A hatched one comes from a model that misses its counts, "
            "and one with a dotted border would change with the prior.",
            "信頼できる推定値は無地のマスだけです。"
            "斜線のマスはモデルの当てはまりが悪く、点線枠のマスは事前分布しだいで変わります。",
        ),
        say(
            "Each window is fitted by itself, so r0 and any threshold refer to the behaviour and immunity at that "
            "window's start, and not to the virus alone.",
            "各期間は独立に推定しています。r0 と閾値はその期間初日の行動と免疫のもとでの値で、"
            "ウイルス固有の値ではありません。",
        ),
    ]


def sections(result: Result, say: Say) -> list[Section]:
    jobs = result.summary["jobs"]
    on_disk = say(
        "Every estimate, with its interval and warnings, is in `estimates.csv`.",
        "すべての推定値は、区間と警告とともに `estimates.csv` にあります。",
    )
    shown = [
        Section(say("The atlas", "推定値の一覧"), [Fragment("atlas.html", atlas(jobs, say), main=True)]),
        Section(say("The jobs", "計算の内訳"), [Table(overview(result, say), on_disk)]),
    ]
    if left := [job for job in jobs if job["status"] != "done"]:
        states = {"skipped": say("skipped", "省略"), "failed": say("failed", "失敗")}
        rows = [
            (
                place(job["region"] or "", say),
                job["wave"],
                job["variant"],
                states[job["status"]],
                say.saved(job, "reason"),
            )
            for job in sorted(left, key=lambda job: job["status"])
        ]
        columns = [
            say("region", "地域"),
            say("wave", "波"),
            say("variant", "変種"),
            say("status", "状態"),
            say("reason", "理由"),
        ]
        caption = say(f"The {len(left)} jobs without a fit", f"推定のない {len(left)} 件")
        shown.append(
            Section(
                say("Skipped and failed", "省略と失敗"), [Table(pd.DataFrame(rows, columns=columns), caption, True)]
            )
        )
    return shown


def overview(result: Result, say: Say) -> pd.DataFrame:
    """How the jobs of each variant and wave ended."""
    outcomes = pd.DataFrame(
        {
            say("variant", "変種"): job["variant"],
            say("wave", "波"): job["wave"] or 1,
            say("done", "完了"): job["status"] == "done",
            say("unconverged", "未収束"): "unconverged" in flaws(job),
            say("misfit", "当てはまり不良"): "misfit" in flaws(job),
            say("skipped", "省略"): job["status"] == "skipped",
            say("failed", "失敗"): job["status"] == "failed",
            say("reused", "再利用"): job["reused"],
        }
        for job in result.summary["jobs"]
    )
    return outcomes.groupby(list(outcomes.columns[:2]), as_index=False).sum()


def _converged(jobs: list[Job]) -> list[Job]:
    return [job for job in jobs if job["status"] == "done" and "unconverged" not in flaws(job)]
