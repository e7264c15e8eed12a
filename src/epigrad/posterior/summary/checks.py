"""A fit's checks: did the sampler converge, and does the model describe each stream?"""

from collections.abc import Mapping

import numpy as np
from scipy.special import bdtr

from epigrad.errors import option
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.processes import Cycle, TermTime
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Target
from epigrad.infer.run import Run
from epigrad.messages import CLAUSES, Message, joined
from epigrad.results import Json, message_of, warning

#: The p-value below which a check counts as misfit. It is small because each fit makes several such checks.
RARE = 0.004
#: How many of its own sds a survey may lie from the fit.
_SURVEY_SDS = 3
#: With more daily counts than this, a stock can be thinned to one a week and still be fitted.
_MANY_DAYS = 56
#: So many days hold two of each season.
_YEARS = 730


def convergence_warnings(run: Run[Target]) -> list[Json]:
    """`not_converged`, with the remedy that suits the failure; and a warning if the draws are not from MCMC."""
    found = []
    if run.settings.method == "laplace":
        message = Message(
            "These are draws from a normal approximation at the mode (Laplace), for a quick look. Skewed or weakly "
            "identified parameters can be well off; fit with the default method before you report a number."
        )
        found.append(warning("approximate", message))
    if run.settings.method == "prior":
        message = Message(
            "Nothing was fitted: these are draws of the priors alone. To fit, leave {method_option} out."
        ).format(method_option=option("method"))
        found.append(warning("prior_only", message))
    failures = run.convergence.failures()
    if not run.solved:
        coarse = Message("even the finest fixed steps change the log likelihood by {solver_error:.2g}").format(
            solver_error=run.solver_error
        )
        failures.append(coarse)
    if failures:
        failed, remedy = joined(failures, CLAUSES), _convergence_remedy(run)
        message = Message(
            "Do not use these estimates: {failed}. {remedy}, or try a window with one clear wave."
        ).format(failed=failed, remedy=remedy)
        found.append(warning("not_converged", message))
    return found


def _convergence_remedy(run: Run[Target]) -> Message:
    """The first half of a sentence that goes on to a second remedy."""
    if not run.solved:
        return Message("The model is too stiff to fit. Remove its fastest flows, check that its rates are per day")
    if run.modes > 1 and run.convergence.max_r_hat > 1.05:
        return Message("The posterior has several modes, which tell different stories. Add a survey or a firmer prior")
    if run.convergence.diverged:
        return Message("Raise {target_accept_option} towards 0.999").format(
            target_accept_option=option("target_accept")
        )
    return Message("Raise {draws_option} and {warmup_option}").format(
        draws_option=option("draws"), warmup_option=option("warmup")
    )


def in_regions(warnings: Mapping[str, list[Json]]) -> list[Json]:
    """The regions' own warnings, once for each code. Those about the sampler are left to the fit as a whole."""
    by_code: dict[str, dict[str, Message]] = {}
    for region, entries in warnings.items():
        for entry in entries:
            if entry["code"] not in ("not_converged", "approximate"):
                by_code.setdefault(entry["code"], {})[region] = message_of(entry)
    found = []
    for code, own in by_code.items():
        region, example = next(iter(own.items()))
        message = Message("In {n_own} of {n_warnings} regions. {region}, for one: {example}").format(
            n_own=len(own), n_warnings=len(warnings), region=region, example=example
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
        streaks = Message("its errors run in streaks (autocorrelation {residual_autocorrelation:.2f})").format(
            residual_autocorrelation=checks["residual_autocorrelation"]
        )
        reasons.append(streaks)
    if checks["coverage_p"] < RARE:
        outside = Message("its 90% band holds only {coverage_90:.0%} of them").format(coverage_90=checks["coverage_90"])
        reasons.append(outside)
    if not reasons:
        return []
    what, why = (
        _what_is_counted(name, joint.streams[name].about["signal"]),
        joined(reasons, Message("joined_other|{a} and {b}")),
    )
    finding = Message("The model does not describe the {what} well: {why}. So the intervals are too narrow.").format(
        what=what, why=why
    )
    return [
        warning(
            "misfit", joined([finding, *_misfit_remedies(joint, name, checks["autocorrelation_p"] < RARE)]), stream=name
        )
    ]


def _what_is_counted(stream: str, signal: str) -> Message:
    if stream == "deaths":
        return Message("deaths")
    if stream != "cases":
        return Message("stream {stream}").format(stream=stream)
    if signal != "infections":
        return Message("counts of {signal}").format(signal=signal)
    return Message("checks|cases")


def _misfit_remedies(joint: CompartmentalJoint, name: str, streaks: bool) -> list[Message]:
    """Errors in streaks come from the epidemic's course. Others come from the noise of single counts."""
    stream, moving = joint.streams[name], joint.processes.get(TRANSMISSION, ())
    walks = joint.reparameterisation.walk is not None
    if not streaks and stream.about["likelihood"] in ("poisson", "binomial"):
        remedy = Message("Its counts scatter more than its likelihood allows. Try the negative binomial.")
    elif not streaks and (walks or joint.stochastic):
        remedy = Message("Look for stray counts, or try the robust likelihood.")
    elif not walks and joint.timeline.days > _YEARS and not any(isinstance(each, Cycle | TermTime) for each in moving):
        remedy = Message("Over years, let transmission follow the seasons, by a yearly cycle or by the school terms.")
    elif not walks:
        remedy = Message("Try {drift_option}, which lets behaviour change.").format(drift_option=option("drift", True))
    elif name == joint.first:
        remedy = Message("Try a shorter {drift_days_option}, or in Japan {holidays_option}.").format(
            drift_days_option=option("drift_days"), holidays_option=option("holidays", True)
        )
        counts = stream.counts
        if "holiday" in stream.about["parameters"] or (counts and counts.region and not counts.in_japan):
            remedy = Message("Try a shorter {drift_days_option}, or a shorter window.").format(
                drift_days_option=option("drift_days")
            )
    elif stream.about["scale"] in joint.processes:
        remedy = Message("Try another delay for that stream, or the robust likelihood.")
    else:
        remedy = Message("Try another delay, or let {scale} vary in time.").format(scale=stream.about["scale"])
    by_day = stream.about["kind"] == "stock" and not joint.stochastic and "level" not in stream.about
    if not by_day or len(np.unique(np.isfinite(stream.values).nonzero()[0])) <= _MANY_DAYS:
        return [remedy]
    thin = Message(
        "A stock's errors are not independent from day to day, so fit one count a week: a stream's every = 7."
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
            reasons.append(Message("the prior puts it above {floor:.1%}").format(floor=floor))
        if fewer:
            reasons.append(Message("an antibody survey found far fewer"))
        if reasons:
            why = joined(reasons, Message("joined_other|{a} and {b}"))
            message = Message(
                "The fit has only {median:.1%} of infections reported, or {median2:.0f} infections for each case, "
                "although {why}. It explains the turn by infecting nearly everyone, so do not use its cv2 or "
                "threshold. Let behaviour turn the wave ({drift_option}), or give reporting a firmer prior."
            ).format(median=median, median2=1 / median, why=why, drift_option=option("drift", True))
            found.append(warning("implausible_reporting", message))
    sides = {
        Message("checks|more"): (survey_errors < -_SURVEY_SDS).any(),
        Message("checks|fewer"): fewer and reporting is None,
    }
    for side, far in sides.items():
        if far:
            message = Message(
                "An antibody survey found far {side} infections than the fit. Check its region and its margin."
            ).format(side=side)
            found.append(warning("misfit", message))
    return found
