"""A fit's checks: did the sampler converge, and does the model describe each stream?"""

from collections.abc import Mapping

import numpy as np
from scipy.special import bdtr

from epigrad.bilingual import Wording, joined
from epigrad.errors import option
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Target
from epigrad.infer.run import Run
from epigrad.results import Json, message_of, warning

#: The p-value below which a check counts as misfit. It is small because each fit makes several such checks.
RARE = 0.004
#: How many of its own sds a survey may lie from the fit.
_SURVEY_SDS = 3
#: With more daily counts than this, a stock can be thinned to one a week and still be fitted.
_MANY_DAYS = 56


def convergence_warnings(run: Run[Target]) -> list[Json]:
    """`not_converged`, with the remedy that suits the failure; and a warning if the draws are not from MCMC."""
    found = []
    if run.settings.method == "laplace":
        message = Wording(
            "These are draws from a normal approximation at the mode (Laplace), for a quick look. Skewed or weakly "
            "identified parameters can be well off; fit with the default method before you report a number.",
            "これは最頻値まわりの正規近似（ラプラス近似）からの抽出で、概略を見るためのものです。"
            "事後分布が歪んだパラメータやデータで決まりにくいパラメータは、大きくずれることがあります。"
            "数値を報告する前に、既定の方法で推定してください。",
        )
        found.append(warning("approximate", message))
    if run.settings.method == "prior":
        message = Wording(
            f"Nothing was fitted: these are draws of the priors alone. To fit, leave {option('method')} out.",
            "推定は行っていません。これは事前分布だけからの抽出です。"
            f"推定するには {option('method')} を外してください。",
        )
        found.append(warning("prior_only", message))
    failures = run.convergence.failures()
    if not run.solved:
        coarse = Wording(
            f"even the finest fixed steps change the log likelihood by {run.solver_error:.2g}",
            f"最も細かい刻み幅でも、数値積分の誤差で対数尤度が {run.solver_error:.2g} 変わります",
        )
        failures.append(coarse)
    if failures:
        failed, remedy = joined(failures, "; ", "。"), _convergence_remedy(run)
        message = Wording(
            f"Do not use these estimates: {failed}. {remedy}, or try a window with one clear wave.",
            f"この推定値は使わないでください。{failed.ja}。{remedy.ja}か、明確な波が1つだけの期間で試してください。",
        )
        found.append(warning("not_converged", message))
    return found


def _convergence_remedy(run: Run[Target]) -> Wording:
    """The first half of a sentence that goes on to a second remedy."""
    if not run.solved:
        return Wording(
            "The model is too stiff to fit. Remove its fastest flows, check that its rates are per day",
            "モデルに速すぎる流れがあり、推定できません。その流れを除くか、率が1日あたりであることを確かめる",
        )
    if run.modes > 1 and run.convergence.max_r_hat > 1.05:
        return Wording(
            "The posterior has several modes, which tell different stories. Add a survey or a firmer prior",
            "事後分布に峰が複数あり、峰ごとに流行の説明が異なります。抗体調査やより強い事前分布を加える",
        )
    if run.convergence.diverged:
        return Wording(
            f"Raise {option('target_accept')} towards 0.999", f"{option('target_accept')} を 0.999 に近づける"
        )
    return Wording(
        f"Raise {option('draws')} and {option('warmup')}", f"{option('draws')} と {option('warmup')} を増やす"
    )


def in_regions(warnings: Mapping[str, list[Json]]) -> list[Json]:
    """The regions' own warnings, once for each code. Those about the sampler are left to the fit as a whole."""
    by_code: dict[str, dict[str, Wording]] = {}
    for region, entries in warnings.items():
        for entry in entries:
            if entry["code"] not in ("not_converged", "approximate"):
                by_code.setdefault(entry["code"], {})[region] = message_of(entry)
    found = []
    for code, own in by_code.items():
        region, example = next(iter(own.items()))
        message = Wording(
            f"In {len(own)} of {len(warnings)} regions. {region}, for one: {example}",
            f"{len(warnings)} 地域のうち {len(own)} 地域に当てはまります。{region} の例：{example.ja}",
        )
        found.append(warning(code, message, regions=list(own)))
    return found


def predictive_checks(observed: np.ndarray, mean: np.ndarray, replicated: np.ndarray) -> dict[str, float]:
    """Coverage of the 90% band, and the residuals' autocorrelation beside that of counts simulated from the fit.

    Counts by class are joined into one long series, one class after another.
    """
    observed = observed.T.ravel()
    mean, replicated = (np.swapaxes(each, 1, -1).reshape(len(each), -1) for each in (mean, replicated))
    known = np.isfinite(observed)
    usable = np.isfinite(replicated).all(axis=1)
    observed, mean, replicated = observed[known], mean[usable][:, known], replicated[usable][:, known]
    low, high = np.quantile(replicated, [0.05, 0.95], axis=0)
    inside = int(((observed >= low) & (observed <= high)).sum())
    lags = (1, 2, 3) if len(observed) >= 40 else (1,)
    actual, simulated = (_autocorrelation(counts, mean, lags) for counts in (observed, replicated))
    return {
        "coverage_90": inside / len(observed),
        "coverage_p": float(bdtr(inside, len(observed), 0.9)),
        "residual_autocorrelation": float(np.median(actual)),
        "autocorrelation_p": float(np.mean(simulated[:, None] >= actual[None, :])),
    }


def _autocorrelation(counts: np.ndarray, mean: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """The autocorrelation of the residuals' ranks. With ranks, one outlier can neither make a pattern nor hide one."""
    residuals = np.log((np.maximum(counts, 0) + 0.5) / (mean + 0.5)) * np.sqrt(mean / (mean + 10))
    ranks = residuals.argsort(axis=1).argsort(axis=1) - (residuals.shape[1] - 1) / 2
    products = np.mean([(ranks[:, lag:] * ranks[:, :-lag]).sum(axis=1) for lag in lags], axis=0)
    return products / np.maximum((ranks**2).sum(axis=1), 1e-9)


def misfit_warnings(joint: CompartmentalJoint, name: str, checks: Mapping[str, float]) -> list[Json]:
    """`misfit`, if either posterior predictive check of a stream fails."""
    reasons = []
    if checks["autocorrelation_p"] < RARE:
        streaks = Wording(
            f"its errors run in streaks (autocorrelation {checks['residual_autocorrelation']:.2f})",
            f"誤差が同じ向きに続いています（自己相関 {checks['residual_autocorrelation']:.2f}）",
        )
        reasons.append(streaks)
    if checks["coverage_p"] < RARE:
        outside = Wording(
            f"its 90% band holds only {checks['coverage_90']:.0%} of them",
            f"90%予測区間に入る報告数は {checks['coverage_90']:.0%} だけです",
        )
        reasons.append(outside)
    if not reasons:
        return []
    what, why = _what_is_counted(name, joint.streams[name].about["signal"]), joined(reasons, " and ", "。また、")
    finding = Wording(
        f"The model does not describe the {what} well: {why}. So the intervals are too narrow.",
        f"モデルが{what.ja}に十分に当てはまっていません。{why.ja}。そのため区間は狭すぎます。",
    )
    return [warning("misfit", joined([finding, *_misfit_remedies(joint, name)]), stream=name)]


def _what_is_counted(stream: str, signal: str) -> Wording:
    if stream == "deaths":
        return Wording("deaths", "死亡数")
    if stream != "cases":
        return Wording(f"stream {stream}", f"系列「{stream}」")
    if signal != "infections":
        return Wording(f"counts of {signal}", f"「{signal}」の報告数")
    return Wording("cases", "報告数")


def _misfit_remedies(joint: CompartmentalJoint, name: str) -> list[Wording]:
    stream = joint.streams[name]
    if joint.reparameterisation.walk is None:
        remedy = Wording(
            f"Try {option('drift', True)}, which lets behaviour change.",
            f"行動変化を考慮する {option('drift', True)} を試してください。",
        )
    elif name == joint.first:
        remedy = Wording(
            f"Try a shorter {option('drift_days')}, or in Japan {option('holidays', True)}.",
            f"{option('drift_days')} を短くするか、日本のデータでは {option('holidays', True)} を付けてみてください。",
        )
        if "holiday" in stream.about["parameters"]:
            remedy = Wording(
                f"Try a shorter {option('drift_days')}, or a shorter window.",
                f"{option('drift_days')} か対象期間を短くしてみてください。",
            )
    elif stream.about["scale"] in joint.processes:
        remedy = Wording(
            "Try another delay for that stream, or the robust likelihood.",
            "その系列の遅れの分布を変えるか、尤度 robust を試してください。",
        )
    else:
        remedy = Wording(
            f"Try another delay, or let {stream.about['scale']} vary in time.",
            f"遅れの分布を変えるか、{stream.about['scale']} が時間とともに変わるようにしてみてください。",
        )
    if stream.about["kind"] != "stock" or len(np.unique(np.isfinite(stream.values).nonzero()[0])) <= _MANY_DAYS:
        return [remedy]
    thin = Wording(
        "A stock's errors are not independent from day to day, so fit one count a week: a stream's every = 7.",
        "現在数（ストック）の誤差は日ごとに独立ではないため、"
        "系列に every = 7 を指定して週1回の値だけを使ってください。",
    )
    return [remedy, thin]


def reporting_warnings(reporting: str | None, run: Run[Target], prior: Values, survey_errors: np.ndarray) -> list[Json]:
    """`implausible_reporting`, and `misfit` for a survey that lies far from the fit in another way.

    `survey_errors` are the fit's shares less the surveyed ones, in standard deviations.
    """
    found, fewer = [], (survey_errors > _SURVEY_SDS).any()
    if reporting is not None:
        median, floor = np.median(run.values[reporting]), np.nanquantile(prior[reporting], 0.01)
        reasons = []
        if median < floor:
            reasons.append(Wording(f"the prior puts it above {floor:.1%}", f"事前分布では {floor:.1%} を上回ります"))
        if fewer:
            reasons.append(Wording("an antibody survey found far fewer", "抗体調査の感染者ははるかに少数です"))
        if reasons:
            why = joined(reasons, " and ", "。また、")
            message = Wording(
                f"The fit has only {median:.1%} of infections reported, or {1 / median:.0f} infections for each case, "
                f"although {why}. It explains the turn by infecting nearly everyone, so do not use "
                f"its cv2 or threshold. Let behaviour turn the wave ({option('drift', True)}), or give reporting a "
                "firmer prior.",
                f"この推定では報告割合がわずか {median:.1%}（報告 1 件あたり {1 / median:.0f} 件の感染）ですが、"
                f"{why.ja}。ほぼ全員が感染したとして流行の転換を説明しているため、cv2 と集団免疫閾値は"
                f"使わないでください。行動変化による転換を考慮する（{option('drift', True)}）か、"
                "報告割合の事前分布を強めてください。",
            )
            found.append(warning("implausible_reporting", message))
    sides = {
        Wording("more", "多い"): (survey_errors < -_SURVEY_SDS).any(),
        Wording("fewer", "少ない"): fewer and reporting is None,
    }
    for side, far in sides.items():
        if far:
            message = Wording(
                f"An antibody survey found far {side} infections than the fit. Check its region and its margin.",
                f"抗体調査は推定よりはるかに{side.ja}感染を示しています。調査の地域と誤差幅を確認してください。",
            )
            found.append(warning("misfit", message))
    return found
