"""What a fit found and what it cannot tell, in plain words that claim no more than its warnings allow."""

import math

import pandas as pd

from epigrad.data.diseases import COVID
from epigrad.messages import SEMICOLONS, joined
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
                "diagnose it."
            )
        ]
    if result.summary["method"] == "prior":
        return _expected(result, say)
    doubts = faults(result, say)
    # A model that marks no flow as an infection has no reproduction number.
    found = (
        [_start(result, say), _turn(result, say), _latest(result, say)]
        if result.tables["daily"]["r_t_q50"].any()
        else []
    )
    if not doubts:
        found.insert(0, heterogeneity(result, say))
    found += [_attack_rate(result, say), *_effects(result, say)]
    if "implausible_reporting" not in _codes(result):
        found += [_damping(result, say), _protection(result, say)]
        turned = result.tables["daily"]["r_t_q50"].iloc[-1] <= 1
        told = not is_recurrent(result) and (speaks_of_activity(result) or "cv2" not in result.summary["parameters"])
        if (
            turned
            and told
            and result.summary["data"]["population"]
            and {"drift", "vaccination"} & (result.summary.get("turn") or {}).keys()
        ):
            found.append(split_of_turn(result, say))
        found.append(survey_gain(result, say))
    if result.summary["method"] == "laplace":
        doubts.append(
            say(
                "This is a quick normal approximation at the mode (Laplace). Fit by the default method before you "
                "quote a number."
            )
        )
    return [sentence for sentence in [*doubts, *found, _recovery(result, say)] if sentence]


def limits(result: Result, say: Say) -> list[str]:
    """What the data leave open."""
    if result.summary["method"] == "prior":
        return []
    return [*filter(None, [_ridge(result, say), _from_prior(result, say)]), *assumptions(result, say)]


def speaks_of_activity(result: Result) -> bool:
    """Whether local herd immunity is the fit's subject. It is not for another disease, or for a small outbreak."""
    disease = (result.summary.get("data") or {}).get("disease")
    return "cv2" in result.summary["parameters"] and disease in (None, COVID) and not result.summary.get("stochastic")


def assumptions(result: Result, say: Say) -> list[str]:
    """What the model takes for granted."""
    parameters, sentences = result.summary["parameters"], []
    changing = result.summary["settings"].get("drift") or "transmission" in result.summary.get("varying", ())
    if speaks_of_activity(result) and not changing:
        sentences.append(
            say(
                "This fit holds behaviour constant, so it would mistake a fall in contacts for immunity among the most "
                "active. A fit with --drift allows for both."
            )
        )
    if any(about["kind"] == "survey" and about["scale"] for about in streams(result).values()):
        sentences.append(
            say(
                "What the antibody surveys add rests on their standing for everyone, and on cases outside the window "
                "having been reported at the same rate."
            )
        )
    if result.summary.get("particle_filter"):
        sentences.append(
            say(
                "The epidemic moves by chance in this fit. Each count's band is its prediction from the earlier "
                "counts. The threshold and the final size are those expected of a large outbreak."
            )
        )
    if has_strata(result):
        sentences.append(
            say(
                "The reproduction number is that of all strata together, which follows the one that spreads fastest. "
                "Others may be declining while it is above 1. r0 is a stratum's own."
            )
        )
    elif "r0" in parameters and not result.summary["data"]["population"]:
        sentences.append(say("R_t is dated by the reports, unless the fit has their delay."))
    elif starts_at_r0(result):
        sentences.append(
            say(
                "r0 is the reproduction number at the window's start, under the behaviour and immunity of that time, "
                "and not the virus's own R0. Any threshold refers to those conditions too."
            )
        )
    return sentences


def doubt(result: Result, name: str, say: Say) -> str:
    """Why a quantity is not to be read as a measurement, or nothing."""
    if failed(result):
        return say("not converged")
    if result.summary["method"] == "prior":
        return say("the prior alone")
    if name in result.summary.get("absent", ()):
        return say("does not exist")
    if name in flagged(result, "prior_conflict"):
        return say("in conflict with its prior")
    if not _identified(result, name):
        return say("depends on the prior")
    if result.summary["method"] == "laplace":
        return say("approximate")
    if "implausible_reporting" in _codes(result):
        return say("implausible fit")
    return say("the model misfits") if "misfit" in _codes(result) else ""


def estimate(result: Result, name: str, say: Say) -> str:
    """A quantity with its interval, and any doubt of it."""
    reason = doubt(result, name, say)
    value = stated(name, result.summary["parameters"][name], say) + first_day_only(result, name, say)
    return value + (reason and say(" [{reason}]").format(reason=reason))


def first_day_only(result: Result, name: str, say: Say) -> str:
    """Words to follow the value of something that varies in time."""
    return say(" on the first day") if name in result.summary.get("varying", ()) else ""


def split_of_turn(result: Result, say: Say) -> str:
    """What each cause had taken off R_t by the peak of infections."""
    parts = [
        f"{label} {percent(ends['q05'])}" + say(" to ") + percent(ends["q95"])
        for label, ends in causes(result.summary, say).items()
    ]
    if not parts:
        return ""
    return say("By the peak of infections, each cause had lowered R_t by (90% intervals): {parts}.").format(
        parts=say.of(joined(parts, SEMICOLONS))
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
        "The 90% interval of {name} is {alone} from the counts alone, and {both} with the antibody surveys."
    ).format(name=name, alone=alone, both=both)


def _codes(result: Result) -> set[str]:
    return {entry["code"] for entry in result.warnings}


def flagged(result: Result, code: str) -> list[str]:
    """The quantities that a warning names."""
    return [name for entry in result.warnings if entry["code"] == code for name in entry.get("quantities", ())]


def _expected(result: Result, say: Say) -> list[str]:
    """The findings of the method "prior"."""
    sentences = [say("Nothing was fitted: this is what the priors expect, before the data are seen.")]
    if "counts" in result.tables:
        table = result.tables["counts"].dropna(subset="observed")
        inside = percent(table["observed"].between(table["predicted_q05"], table["predicted_q95"]).mean())
        sentences.append(
            say("Their 90% band holds {inside} of the counts. If that is few, widen the priors before you fit.").format(
                inside=inside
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
                "narrow, and its account of the wave is not established."
            )
        )
    if defiant := flagged(result, "prior_conflict"):
        sentences.append(
            say("The data and the priors disagree on {defiant}, so the estimates are a compromise.").format(
                defiant=say.listed(defiant)
            )
        )
    if "implausible_reporting" in _codes(result):
        reporting = result.summary["parameters"].get("reporting")
        share = written("reporting", reporting["q50"]) if reporting else ""
        sentences.append(
            say.sentences(
                say("The fit explains the wave only by implausibly many unreported infections."),
                share and say("It has {share} of infections reported.").format(share=share),
                say("Something that the model lacks, such as changing behaviour, is the likelier cause."),
            )
        )
    return sentences


def heterogeneity(result: Result, say: Say) -> str:
    """What the fit says of local herd immunity."""
    parameters = result.summary["parameters"]
    if not (speaks_of_activity(result) and {"herd_immunity_threshold", "homogeneous_threshold"} <= parameters.keys()):
        return ""
    if not (_identified(result, "cv2") and _identified(result, "herd_immunity_threshold")):
        return say("These data do not settle how far the immunity of the most active people slowed the wave.")
    cv2 = stated("cv2", parameters["cv2"], say)
    threshold = stated("herd_immunity_threshold", parameters["herd_immunity_threshold"], say)
    alike = written("homogeneous_threshold", parameters["homogeneous_threshold"]["q50"])
    return say(
        "Under this model and its priors, the unevenness of activity CV² is {cv2}. That puts the herd-immunity "
        "threshold at {threshold}, against {alike} if all were equally active."
    ).format(cv2=cv2, threshold=threshold, alike=alike)


def first_reproduction(result: Result) -> Json:
    """The median and the interval of the reproduction number on the first day."""
    if starts_at_r0(result):
        return result.summary["parameters"]["r0"]
    return {end: result.tables["daily"][f"r_t_{end}"].iloc[0] for end in ("q05", "q50", "q95")}


def starts_at_r0(result: Result) -> bool:
    """Whether r0 is the first day's reproduction number. It is not if many begin immune, or a known path acts."""
    kinds = {process["kind"] for each in result.summary.get("varying", {}).values() for process in each}
    if "r0" not in result.summary["parameters"] or kinds & {"known", "term-time"} or has_strata(result):
        return False
    r0 = result.summary["parameters"]["r0"]["q50"]
    return "daily" not in result.tables or math.isclose(
        result.tables["daily"]["r_t_q50"].iloc[0], r0 or 0, rel_tol=0.15
    )


def last_reproduction(result: Result) -> Json:
    """The median and the interval of the reproduction number on the last day."""
    return {end: result.tables["daily"][f"r_t_{end}"].iloc[-1] for end in ("q05", "q50", "q95")}


def day_of_turn(result: Result) -> pd.Timestamp:
    """The day after the last on which the median R_t is above 1."""
    daily = result.tables["daily"]
    return pd.Timestamp(daily["date"].iloc[(daily["r_t_q50"] > 1).to_numpy().nonzero()[0][-1] + 1])


def has_strata(result: Result) -> bool:
    """If so, r0 is one stratum's or a typical one's, and not that of the whole model."""
    return "strata" in result.summary.get("model", ())


def is_recurrent(result: Result) -> bool:
    """Whether the window holds years of waves, which have no one turn."""
    if "daily" not in result.tables:
        return False
    growing = result.tables["daily"]["r_t_q50"] > 1
    return len(growing) > 730 and growing.astype(int).diff().eq(-1).sum() > 2


def _start(result: Result, say: Say) -> str:
    value = stated("r0", first_reproduction(result), say)
    return say("At the window's start the fitted reproduction number was {value}.").format(value=value)


def _turn(result: Result, say: Say) -> str:
    growing = result.tables["daily"]["r_t_q50"] > 1
    if not growing.any():
        return say("It stayed below 1: the window holds no growing wave.")
    if growing.iloc[-1]:
        return say("It was {value} on the last day, so the end of this growth has not been seen.").format(
            value=stated("r0", last_reproduction(result), say)
        )
    day = day_of_turn(result)
    if is_recurrent(result):
        return say("It crossed 1 again and again, and last fell below it around {day:%Y-%m-%d}.").format(day=day)
    if not (has_cases(result) and result.summary["data"]["population"]):
        return say("It fell below 1 around {day:%Y-%m-%d}.").format(day=day)
    counts = result.tables["counts"]
    so_far = counts.loc[pd.to_datetime(counts["date"]) <= day, "observed"]
    share = percent(so_far.sum() / result.summary["data"]["population"])
    least = say("at least ") if so_far.isna().any() else ""
    return say(
        "It fell below 1 around {day:%Y-%m-%d}, when the window's reported cases had reached {least}{share} of the "
        "population."
    ).format(day=day, least=least, share=share)


def _latest(result: Result, say: Say) -> str:
    """`_turn` gives it while the wave grows."""
    ends = last_reproduction(result)
    return say("On the last day it was {value}.").format(value=stated("r0", ends, say)) if ends["q50"] <= 1 else ""


def _attack_rate(result: Result, say: Say) -> str:
    """In a small outbreak it is well known, where in a country it rests on the prior of `reporting`."""
    last = result.tables["daily"].iloc[-1]
    if not result.summary.get("particle_filter") or is_recurrent(result) or not last.get("infected_q95", 2) <= 1:
        return ""
    low, middle, high = (percent(last[f"infected_{end}"]) for end in ("q05", "q50", "q95"))
    return say("By the last day, {middle} of the people had been infected (90%: {low} to {high}).").format(
        middle=middle, low=low, high=high
    )


def _effects(result: Result, say: Say) -> list[str]:
    """The fitted effect of each measure or covariate on transmission."""
    processes, sentences = result.summary.get("varying", {}).get("transmission", ()), []
    for name in (name for each in processes for name in each.get("covariates", ())):
        if (ends := result.summary["parameters"].get(f"effect_{name}")) is not None:
            low, middle, high = (percent(math.expm1(min(ends[end], 50))) for end in ("q05", "q50", "q95"))
            when = say("Under the measure") if name == "in_force" else say("With {name} higher by 1").format(name=name)
            sentences.append(
                say("{when}, transmission differed by {middle} (90%: {low} to {high}).").format(
                    when=when, middle=middle, low=low, high=high
                )
            )
    return sentences


def _damping(result: Result, say: Say) -> str:
    parameters = result.summary["parameters"]
    if not (
        speaks_of_activity(result) and "damping" in parameters and has_cases(result) and _identified(result, "damping")
    ):
        return ""
    value, one_in = stated("damping", parameters["damping"], say), number(parameters["damping"]["q50"], 2)
    return say(
        "The damping, which is how fast immunity lowered R_t as reported cases added up, is fitted at {value}. Among "
        "equally active people that would take about {one_in} infections for each reported case."
    ).format(value=value, one_in=one_in)


def _protection(result: Result, say: Say) -> str:
    if "protection_30" not in result.summary["parameters"]:
        return ""
    soon, later = (estimate(result, f"protection_{days}", say) for days in (30, 180))
    return say(
        "Infecting a small share of people lowers log R_t by that share times {soon} after 30 days, and times {later} "
        "after 180. Lasting immunity among equally active people would give 1."
    ).format(soon=soon, later=later)


def _recovery(result: Result, say: Say) -> str:
    parameters = result.summary["parameters"]
    truth = {name: value for name, value in (result.summary.get("truth") or {}).items() if name in parameters}
    if not truth:
        return ""
    inside = sum(parameters[name]["q05"] <= value <= parameters[name]["q95"] for name, value in truth.items())
    return say(
        "The data are simulated, so the true values are known: {inside} of {n_truth} lie in their 90% intervals."
    ).format(inside=inside, n_truth=len(truth))


def _on_ridge(result: Result) -> bool:
    return speaks_of_activity(result) and "reporting" in result.summary["parameters"] and not has_surveys(result)


def _ridge(result: Result, say: Say) -> str:
    if not _on_ridge(result):
        return ""
    ridge = say(
        "Case counts can hardly tell uneven activity from unreported infections: both bring a wave's turn forward."
    )
    remedy = say("An antibody survey would pin the share reported.")
    if _identified(result, "cv2") or failed(result):
        return say.sentences(ridge, remedy)
    ends = interval("cv2", result.summary["parameters"]["cv2"], say)
    prior = say(
        "So the range of CV² ({ends}), and the herd-immunity threshold with it, rests on the priors and is not a "
        "measurement."
    ).format(ends=ends)
    return say.sentences(ridge, prior, remedy)


def _from_prior(result: Result, say: Say) -> str:
    told = {"cv2", "reporting", "cv2_over_reporting", "herd_immunity_threshold", "final_size"}
    told = told if _on_ridge(result) and not _identified(result, "cv2") else set()
    names = [name for name in flagged(result, "not_identified") if name not in told]
    if not names:
        return ""
    return say("The data do not decide {names}: other priors would give other values.").format(names=say.listed(names))
