"""What the fitted quantities are called in words, and how their values are written."""

import math
import re
from collections.abc import Mapping
from typing import Any

from epigrad.messages import Message
from epigrad.report.figures.language import Say, number, percent

_MEANINGS = {
    "r0": Message("reproduction number at the window's start"),
    "r_t": Message("reproduction number on the last day"),
    "growth_rate": Message("growth a day of new infections, on the last day"),
    "cv2": Message("unevenness of activity (CV²)"),
    "reporting": Message("share of infections reported"),
    "damping": Message("fall of log R_t per reported case a head"),
    "cv2_over_reporting": Message("CV² over the share reported"),
    "herd_immunity_threshold": Message("herd-immunity threshold"),
    "homogeneous_threshold": Message("threshold if all were equally active"),
    "final_size": Message("share infected by the wave's end"),
    "waning": Message("rate a day at which immunity is lost"),
    "reshuffle": Message("rate a day at which activity changes"),
    "protection_30": Message("fall of log R_t per share infected, 30 days on"),
    "protection_180": Message("fall of log R_t per share infected, 180 days on"),
    "fatality": Message("deaths for each infection"),
    "delta": Message("risk of infection when vaccinated, against 1"),
    "drift_scale": Message("size of a step in behaviour"),
    "first_count": Message("expected count on the first day, before any delay"),
    "coupling": Message("share of contacts made by travel"),
    "caution": Message("fall of log transmission at a usual peak of reports"),
    "caution_days": Message("days for which people remember reports"),
    "caution_bend": Message("reports, in usual peaks, where caution levels off"),
    "reporting_spread": Message("sd between regions of the logit of reporting"),
    "shared_scale": Message("size of a week's step in the shared path"),
    "local_level_scale": Message("sd between regions of log transmission"),
    "caution_lag": Message("days by which caution lags the reports"),
    "travel_decay": Message("power of the distance by which travel falls"),
    "drift_correlation": Message("correlation of the nearest regions' drifts"),
    "drift_km": Message("kilometres over which that correlation fades"),
    "drift_urban": Message("gap in log population potential over which it fades"),
    "drift_by_size": Message("rise in its log odds with log population"),
    "local_level_days": Message("days over which a region's level reverts"),
    "local_drift_scale": Message("sd of a region's own drift in log transmission"),
    "local_drift_days": Message("days over which that drift reverts"),
    "clustering": Message("noise in transmission when cases are few"),
    "local_reporting_scale": Message("sd of a region's own drift in log reporting"),
    "local_reporting_days": Message("days over which reporting's drift reverts"),
    "weekly_dispersion": Message("relative noise in a week's count"),
    "survey_bias": Message("log of the bias that the surveys share"),
    "ever_infected": Message("share infected within the window"),
    "dispersion": Message("relative noise in the counts"),
    "earlier_growth": Message("growth a day before the window"),
    "holiday": Message("log effect of a holiday on reports"),
    "after_holiday": Message("log effect on reports of the day after a holiday"),
    "delay_mean": Message("mean delay to a report, in days"),
    "delay_sd": Message("sd of the delay to a report, in days"),
    "stay_mean": Message("mean stay, in days"),
    "stay_sd": Message("sd of the stay, in days"),
    "stray": Message("share of days that are outliers"),
    "spline_scale": Message("size of a step of the spline"),
    "cycle_amplitude": Message("amplitude of the cycle"),
    "gamma": Message("rate a day at which the infected are removed"),
    "sigma": Message("rate a day at which the latent become infectious"),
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
    r"(.+)_centre": Message("{name} in a typical region"),
    r"(.+)_spread": Message("sd between regions of {name}, on the log or logit scale"),
    r"(.+)_local_scale": Message("sd of a region's own drift in {name}"),
    r"(.+)_local_days": Message("days over which a region's drift in {name} reverts"),
    r"(?:.+_)?effect_(.+)": Message("effect of one unit of {name}, on a log scale"),
    r"(?:.+_)?change\[\d+\]": Message("size of a step on a given date"),
    r"advantage_(.+)": Message("factor on transmission of the variant {name}"),
    r"escape_(.+)": Message("immune escape of the variant {name}"),
    r"(.+)_drift_scale": Message("size of a step in the random walk of {name}"),
    r"surveys?_before": Message("share infected before the window"),
    **{rf"(.+)_{name}": Message("{name}: {meaning}").format(meaning=_MEANINGS[name]) for name in _OF_A_PART},
    r"(.+)_scale": Message("scale factor of {name}"),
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
        return say.of(_MEANINGS[stem])
    for family, words in _FAMILIES.items():
        if match := re.fullmatch(family, name) or re.fullmatch(family, stem):
            return say.of(words.format(name=match[1]) if match.groups() else words)
    return ""


def labelled(name: str, say: Say) -> str:
    """A quantity's name with its meaning."""
    return (
        f"{name}: {meaning(name, say)}".removesuffix(": ") if name != "herd_immunity_threshold" else meaning(name, say)
    )


def outside_causes(summary: Mapping[str, Any], say: Say) -> str:
    """What the path of transmission stands for."""
    if any(process["kind"] == "variant" for process in summary.get("varying", {}).get("transmission", ())):
        return say("behaviour, measures and variants")
    return say("behaviour and measures")


def causes(summary: Mapping[str, Any], say: Say) -> dict[str, dict[str, float]]:
    """By how much each cause had lowered R_t at the peak of infections, as a share; none if the wave never grew."""
    turn = summary.get("turn") or {}
    if not turn or not turn["peak_day"]["q50"]:
        return {}
    names = {
        "depletion": say("fewer susceptible people"),
        "heterogeneity": say("immunity of the most active"),
        "drift": outside_causes(summary, say),
        "vaccination": say("vaccination"),
        "other": say("the rest of the model"),
    }
    known = {label: turn[name] for name, label in names.items() if name in turn and None not in turn[name].values()}
    lowered = {label: {end: -math.expm1(-fall) for end, fall in ends.items()} for label, ends in known.items()}
    return {label: ends for label, ends in lowered.items() if max(map(abs, ends.values())) > 2e-3}


def written(name: str, value: float | None) -> str:
    """A value of the quantity, as a percentage if it is a share."""
    return percent(value) if name in SHARES else number(value)


def interval(name: str, estimate: Mapping[str, Any], say: Say) -> str:
    """The 90% interval of an entry of a summary's `parameters`."""
    return written(name, estimate["q05"]) + say(" to ") + written(name, estimate["q95"])


def stated(name: str, estimate: Mapping[str, Any], say: Say) -> str:
    """The median with its interval, for a sentence."""
    ends = interval(name, estimate, say)
    return written(name, estimate["q50"]) + say(" (90% interval {ends})").format(ends=ends)
