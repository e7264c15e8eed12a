"""What a fit owes its reader: did the sampler converge, and does the model describe each stream?"""

from collections.abc import Mapping

import numpy as np
from scipy.special import bdtr

from epigrad.errors import option
from epigrad.inference.mcmc.posterior import Target
from epigrad.inference.mcmc.run import Run
from epigrad.inference.model.joint import Joint
from epigrad.inference.parameter import Values
from epigrad.results import Json, warning

#: How rare a discrepancy must be under the model to count as misfit. Each fit makes several such tests.
_RARE = 0.004
#: How many of its own sds a survey may lie from the fit.
_SURVEY_SDS = 3
#: With more days than this, a stock can spare six counts in seven.
_MANY_DAYS = 56


def convergence_warnings(run: Run[Target]) -> list[Json]:
    """`not_converged`, with the remedy that suits the failure; and the label of a method that is not NUTS."""
    found = []
    if run.settings.method == "laplace":
        message = (
            "These are draws from a normal approximation at the mode (Laplace), for a quick look. Skewed or weakly "
            "identified parameters can be well off; fit with the default method before you report a number."
        )
        found.append(warning("approximate", message))
    if run.settings.method == "prior":
        message = f"Nothing was fitted: these are draws of the priors alone. To fit, leave {option('method')} out."
        found.append(warning("prior_only", message))
    failures = run.convergence.failures()
    remedy = f"Raise {option('draws')} and {option('warmup')}"
    if run.convergence.diverged:
        remedy = f"Raise {option('target_accept')} towards 0.999"
    if run.modes > 1 and run.convergence.max_r_hat > 1.05:
        remedy = "The posterior has several modes, which tell different stories. Add a survey or a firmer prior"
    if not run.solved:
        failures.append(f"even the finest fixed steps change the log likelihood by {run.solver_error:.2g}")
        remedy = "The model is too stiff to fit. Remove its fastest flows, check that its rates are per day"
    if failures:
        message = f"Do not use these estimates: {'; '.join(failures)}. {remedy}, or try a window with one clear wave."
        found.append(warning("not_converged", message))
    return found


def in_regions(warnings: Mapping[str, list[Json]]) -> list[Json]:
    """The regions' own warnings, once for each code. Those about the sampler belong to the whole."""
    by_code: dict[str, dict[str, str]] = {}
    for region, entries in warnings.items():
        for entry in entries:
            if entry["code"] not in ("not_converged", "approximate"):
                by_code.setdefault(entry["code"], {})[region] = entry["message"]
    return [
        warning(
            code,
            f"In {len(found)} of {len(warnings)} regions. {next(iter(found))}, for one: {next(iter(found.values()))}",
            regions=list(found),
        )
        for code, found in by_code.items()
    ]


def predictive_checks(observed: np.ndarray, mean: np.ndarray, replicated: np.ndarray) -> dict[str, float]:
    """Coverage of the 90% band, and the residuals' autocorrelation beside that of counts simulated from the fit.

    Classes are laid end to end.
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
    """Of the residuals' ranks, so that one wild day can neither make a pattern nor hide one."""
    residuals = np.log((np.maximum(counts, 0) + 0.5) / (mean + 0.5)) * np.sqrt(mean / (mean + 10))
    ranks = residuals.argsort(axis=1).argsort(axis=1) - (residuals.shape[1] - 1) / 2
    products = np.mean([(ranks[:, lag:] * ranks[:, :-lag]).sum(axis=1) for lag in lags], axis=0)
    return products / np.maximum((ranks**2).sum(axis=1), 1e-9)


def misfit_warnings(joint: Joint, name: str, checks: Mapping[str, float]) -> list[Json]:
    """`misfit`, if either predictive check of a stream fails."""
    reasons = []
    if checks["autocorrelation_p"] < _RARE:
        reasons.append(f"its errors run in streaks (autocorrelation {checks['residual_autocorrelation']:.2f})")
    if checks["coverage_p"] < _RARE:
        reasons.append(f"its 90% band holds only {checks['coverage_90']:.0%} of them")
    if not reasons:
        return []
    about = joint.streams[name].about
    remedy = f"Try {option('full', True)}, which lets behaviour change and allows for holidays"
    if joint.offers.walk is not None:
        remedy = f"Try {option('holidays', True)}, or a shorter {option('drift_days')}"
        if name != joint.first:
            remedy = f"Try another delay, or let {about['scale']} vary in time"
    if about["kind"] == "stock" and len(np.unique(np.isfinite(joint.streams[name].values).nonzero()[0])) > _MANY_DAYS:
        remedy += (
            ". A stock's errors are not independent from day to day, so fit one count a week: a stream's every = 7"
        )
    what = name if name in ("cases", "deaths") else f"stream {name}"
    if name == "cases" and about["signal"] != "infections":
        what = f"counts of {about['signal']}"
    message = f"The model does not describe the {what} well: {' and '.join(reasons)}. So the intervals are too narrow."
    return [warning("misfit", f"{message} {remedy}.", stream=name)]


def reporting_warnings(reporting: str | None, run: Run[Target], prior: Values, survey_errors: np.ndarray) -> list[Json]:
    """`implausible_reporting`, and `misfit` for a survey that lies far from the fit in another way.

    `survey_errors` are the fit's shares less the surveyed ones, in standard deviations.
    """
    found, fewer = [], (survey_errors > _SURVEY_SDS).any()
    if reporting is not None:
        median, floor = np.median(run.values[reporting]), np.nanquantile(prior[reporting], 0.01)
        reasons = [f"the prior puts it above {floor:.1%}"] if median < floor else []
        if reasons := reasons + ["an antibody survey found far fewer"] * bool(fewer):
            message = (
                f"The fit has only {median:.1%} of infections reported, or {1 / median:.0f} infections for each case, "
                f"although {' and '.join(reasons)}. It explains the turn by infecting nearly everyone, so do not use "
                f"its cv2 or threshold. Try {option('full', True)}, which lets behaviour turn the wave."
            )
            found.append(warning("implausible_reporting", message))
    for side, far in (("more", (survey_errors < -_SURVEY_SDS).any()), ("fewer", fewer and reporting is None)):
        if far:
            message = f"An antibody survey found far {side} infections than the fit. Check its region and its margin."
            found.append(warning("misfit", message))
    return found
